"""Times `FokkerPlanck`, and the diagrams that are drawn with it.

    python scripts/benchmarks/density.py [lines] [planes] [diagrams] [particles] [peers] [gradient]

Each case of the first three runs in a new process, whose whole time counts. `peers` needs fplanck
and py-pde, which are in the extra "bench".
"""

import argparse
import contextlib
import json
import pathlib
import subprocess
import sys
import time

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from cases import CASES
from cases.density import OTHERS, Plain, Waves, average, waves_gradient
from cases.diagrams import DIAGRAMS, KERNEL_DIAGRAMS
from cases.field import FIELD, VARIANTS

import mkvjax as mk

KEY = jax.random.key(0)
# The child's first line of output marks the end of what a user would wait for.
AVERAGE = """
import jax, numpy as np, mkvjax as mk
from {module} import {table}
case = {table}[{name!r}]
run = lambda: mk.estimate(case.model, case.f, mk.FokkerPlanck(tol={tol}), x0=case.x0, key=jax.random.key(0))
try:
    result = run()
except ValueError as error:
    print(), print(json.dumps({{"note": error.cause}})), sys.exit()
print(flush=True)
warm = min(timeit.repeat(run, number=1, repeat=3)) if {tol} < 1e-5 else None
error = float(np.abs(np.ravel(result.value) - case.exact).max())
print(json.dumps({{"warm": warm, "error": error, "rmse": float(np.max(result.rmse)), "note": result.reason, "GB": peak()}}))
"""  # noqa: E501
DIAGRAM = """
import jax, mkvjax as mk
from cases.diagrams import DIAGRAMS, KERNEL_DIAGRAMS
case = (DIAGRAMS | KERNEL_DIAGRAMS)[{name!r}]
swept = {{"parameter": case.parameter, "span": case.span, "solver": {solver!r}}}
diagram = mk.branches(case.model, case.f, **swept, tol={tol}, x0=case.x0, key=jax.random.key(0))
print(flush=True)
misses = [abs(point.parameter - at) for point, (_, at) in zip(diagram.special, case.special)]
kinds = [point.kind for point in diagram.special]
print(json.dumps({{"tol": {tol}, "points": kinds, "worst": max(misses, default=0), "note": " ".join(diagram.warnings)}}))
"""  # noqa: E501
BEFORE = f"""
import json, re, sys, time, timeit
sys.path.append({str(pathlib.Path(__file__).parents[2] / "tests")!r})
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e6
"""


def in_a_new_process(name, program):
    began = time.perf_counter()
    command = [sys.executable, "-c", BEFORE + program]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        child.stdout.readline()
        seconds, found = time.perf_counter() - began, json.loads(child.stdout.read())
    shown = (f"{k} {v:.2g}" if isinstance(v, float) else f"{k} {v}" for k, v in found.items() if v)
    print(f"{name}: {seconds:.1f} s,", ", ".join(shown), flush=True)
    return seconds


def averages(is_scalar, options):
    tables = {"CASES": CASES, "FIELD": FIELD, "VARIANTS": VARIANTS, "OTHERS": OTHERS}
    modules = {"CASES": "cases", "OTHERS": "cases.density"}
    for table, cases in tables.items():
        for name, case in cases.items():
            start = case.x0(KEY) if callable(case.x0) else case.x0
            if (len(start) == 1) == is_scalar and name in (options.cases or [name]):
                where = {"module": modules.get(table, "cases.field"), "table": table, "name": name}
                in_a_new_process(name, AVERAGE.format(**where, tol=1e-6 if is_scalar else 1e-4))


def lines(options):
    averages(True, options)


def planes(options):
    averages(False, options)


def diagrams(options):
    for name, case in (DIAGRAMS | KERNEL_DIAGRAMS).items():
        if name in (options.cases or [name]):
            tol = 1e-5 if len(case.x0) == 1 else case.tol
            in_a_new_process(name, DIAGRAM.format(name=name, tol=tol, solver="density"))


def particles(_):
    ours, theirs = (
        in_a_new_process(solver, DIAGRAM.format(name="dawson", tol=tol, solver=solver))
        for solver, tol in (("density", 1e-5), ("particles", 1e-3))
    )
    print(f"Dawson's diagram comes {theirs / ours:.1f} times sooner from the density.")


def fastest(run):
    run()
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def by_fplanck(cells, dim, f, **given):
    np.product = np.prod  # Its last release still calls this.
    import fplanck

    hot = 0.5 / scipy.constants.k
    grid = {"extent": [7.0] * dim, "resolution": 7 / cells}
    solver = fplanck.fokker_planck(temperature=hot, drag=1, **grid, **given)
    return np.sum(solver.steady_state() * f(*solver.grid))


def by_py_pde(cells, dim, f, force):
    import pde

    grid = pde.CartesianGrid([[-3.5, 3.5]] * dim, cells)
    places = np.moveaxis(grid.cell_coords, -1, 0)
    drift = pde.VectorField(grid, np.reshape(force(*places), places.shape))
    terms = {"p": "0.5 * laplace(p) - divergence(p * drift)"}
    equation = pde.PDE(terms, consts={"drift": drift}, bc={"value": 0})
    start = pde.ScalarField(grid, np.exp(-4 * (places**2).sum(0)))
    ones = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(cells, cells))
    pattern = ones if dim == 1 else scipy.sparse.kronsum(ones, ones)
    options = {"method": "BDF", "jac_sparsity": pattern, "rtol": 1e-5, "atol": 1e-8}
    end = equation.solve(start, 60, solver="scipy", backend="numpy", tracker=None, **options).data
    return np.sum(end * f(*places)) / end.sum()


def peers(_):
    """A peer is given its box, and is timed on the first grid that is good enough."""

    def well(x):
        return x**4 / 4 - x**2 / 2 - 0.3 * x

    def known(f):
        return average(lambda x: -2 * well(x), f, -5, 0.3, 5)

    def turning(x, y):
        return [-x + 2 * y, -x - 1.5 * y]

    def stirred(x, y):
        """It turns along the level lines of its potential, so its law is Gibbs' all the same."""
        return [x - x**3 + 0.3 + y, x - x**3 + 0.3 - y]

    covariance = scipy.linalg.solve_continuous_lyapunov([[-1, 2], [-1, -1.5]], -np.eye(2))
    force = {"force": lambda x: [x - x**3 + 0.3]}
    for name, given, f, exact, tol in [
        ("a double well, by its force", force, lambda x: x, known(lambda x: x), 1e-6),
        ("the same, by its potential", {"potential": well}, lambda x: x, known(lambda x: x), 1e-6),
        ("the same, with a kink", {"potential": well}, abs, None, 1e-6),
        ("a rotation in a plane", {"force": turning}, lambda x, y: x * y, covariance[0, 1], 1e-4),
        ("a stirred double well", {"force": stirred}, lambda x, y: x, known(lambda x: x), 1e-4),
    ]:
        exact = exact or average(lambda x: -2 * well(x), abs, -5, 0, 5)
        dim, drift = 1 + (tol > 1e-5), given.get("force", force["force"])
        model, method = Plain(lambda x, drift=drift: drift(*x)), mk.FokkerPlanck(tol=tol)
        run = {"x0": [0.0] * dim, "key": KEY}

        def ours(model=model, f=f, method=method, run=run):
            return mk.estimate(model, lambda x: f(*x), method, **run).value

        report = (
            f"{name}, at {tol:g}: mkvjax {fastest(ours):.3f} s, off by {abs(ours() - exact):.0e}"
        )
        for peer, arguments in ((by_fplanck, given), (by_py_pde, {"force": drift})):
            with contextlib.suppress(RuntimeError):
                peer(18, dim, f, **arguments)  # It may compile in its first call.
            for cells in (2 * round(8 * 2 ** (n / 2)) for n in range(30)):
                began = time.perf_counter()
                try:
                    error = abs(peer(cells, dim, f, **arguments) - exact)
                except RuntimeError:  # On some grids fplanck's matrix is singular to the last bit.
                    continue
                if (seconds := time.perf_counter() - began) > 8 or error < tol:
                    break
            if error < tol:
                seconds = fastest(lambda: peer(cells, dim, f, **arguments))  # noqa: B023
            report += f"; {peer.__name__[3:]} {seconds:.3f} s on {cells} cells, off by {error:.0e}"
        print(report, flush=True)


def gradient(_):
    heights = np.random.default_rng(0).normal(size=100) / np.arange(1, 101) ** 2

    def estimate(heights, method):
        return mk.estimate(Waves(heights), lambda x: jnp.cos(x[0]), method, x0=[1.0], key=KEY)

    plan = estimate(heights, mk.FokkerPlanck(tol=1e-6)).plan
    value = jax.jit(lambda heights: estimate(heights, plan).value)
    slopes = jax.jit(jax.grad(value))
    first, second = (fastest(lambda f=f: f(heights).block_until_ready()) for f in (value, slopes))
    error = np.abs(slopes(heights) - waves_gradient(heights)).max()
    print(
        f"The value: {first:.2f} s. Its gradient: {second / first:.2f} times that, +-{error:.0e}."
    )


def main():
    parts = {each.__name__: each for each in (lines, planes, diagrams, particles, peers, gradient)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--cases", nargs="+", help="only those of these names")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
