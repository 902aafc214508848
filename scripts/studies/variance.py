"""Measures Adaptive at tight tolerances, where it takes control variates, and its slopes' honesty.

    python scripts/studies/variance.py [tight] [readme] [floor] [finest] [slopes] [--release DIR]

`tight` and `readme` run each case in a new process, and with `--release` also in that checkout,
from `git worktree`. Where `--seconds` stops a run, its work and time are lower bounds.
"""

import argparse
import json
import os
import pathlib
import re
import subprocess
import sys
import time

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import numpy as np
from cases import CASES

import mkvjax as mk

ROOT = pathlib.Path(__file__).resolve().parents[2]
ONE_CASE = """
import json, sys, time, jax, numpy as np, mkvjax as mk
from cases import CASES
case, method = CASES[sys.argv[1]], mk.Adaptive(tol=1e-4, max_seconds=float(sys.argv[2]))
began = time.perf_counter()
result = mk.estimate(case.model, case.f, method, x0=case.x0, key=jax.random.key(0))
error = float(np.abs(np.ravel(result.value) - case.exact).max())
print(json.dumps([result.cost, time.perf_counter() - began, result.converged, error]))
"""
# Dawson's sigma, the observable, and its slopes in sigma and theta by quadrature.
SLOPES = {
    "second moment, sigma = 0.5": (0.5, lambda x: x[0] ** 2, [-0.45764, 0.0503]),
    "second moment, sigma = 0.8": (0.8, lambda x: x[0] ** 2, [-1.14667, 0.2883]),
    "second moment, sigma = 1.2": (1.2, lambda x: x[0] ** 2, [0.47799, -0.27153]),
    "second moment, sigma = 1.6": (1.6, lambda x: x[0] ** 2, [0.47799, -0.27153]),
    "P(X > 1), sigma = 1.2": (1.2, lambda x: x[0] > 1, [0.124679]),
}


def in_checkout(checkout, program, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), str(ROOT / "tests")])}
    command = [sys.executable, "-P", "-c", program, *map(str, arguments)]
    return subprocess.check_output(command, env=environment)


def second_moment(name, tol, seed):
    case, method = CASES[name], mk.Adaptive(tol=tol)
    key = jax.random.key(seed)
    return mk.estimate(case.model, lambda x: x[0] ** 2, method, x0=case.x0, key=key)


def checkouts(options):
    return [ROOT, *filter(None, [options.release])]


def tight(options):
    print("| case |", "work | seconds | error / tol |" * len(checkouts(options)))
    for name in options.cases:
        cells = []
        for checkout in checkouts(options):
            found = in_checkout(checkout, ONE_CASE, name, options.seconds)
            work, seconds, converged, error = json.loads(found)
            over = "" if converged else "over "
            cells += [f"{over}{work:.1e}", f"{over}{seconds:.0f}", f"{error / 1e-4:.2f}"]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def readme(options):
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[0]

    def seconds(checkout):
        began = time.perf_counter()
        in_checkout(checkout, example)
        return time.perf_counter() - began

    rounds = [[*map(seconds, checkouts(options))] for _ in range(3)]
    for checkout, median in zip(checkouts(options), np.median(rounds, 0), strict=True):
        print(f"The README's example, in {checkout}: {median:.1f} s.")


def floor(options):
    for tol in (1e-2, 1e-4):
        costs = [second_moment("dawson-1.2", tol, seed).cost for seed in range(options.seeds)]
        print(f"Dawson at {tol:g}: mean work {np.mean(costs):.1e}, most {max(costs):.1e}")


def finest(options):
    began, name = time.perf_counter(), "aggregation-attracting"
    result = second_moment(name, 1e-5, 0)
    print(
        f"{name} at 1e-5: {result.value:.7f} for {CASES[name].exact[1]}, rmse {result.rmse:.1e}, "
        f"converged: {result.converged}, work {result.cost:.1e}, "
        f"{time.perf_counter() - began:.0f} s"
    )


def slopes(options):
    tol = 3e-3
    print("| slope | converged | true RMSE / tol | worst / tol | work |")
    for name, (sigma, f, exact) in SLOPES.items():
        names = ["sigma", "theta"][: len(exact)]
        model, method = mk.models.Dawson(sigma=sigma), mk.Adaptive(tol=tol)
        results = [
            mk.sensitivity(model, f, method, parameters=names, x0=[1.0], key=jax.random.key(seed))
            for seed in range(options.seeds)
        ]
        errors = np.abs(np.array([[r.value[n] for n in names] for r in results]) - exact) / tol
        print(
            f"| {name} | {sum(r.converged for r in results)} of {len(results)} | "
            f"{np.sqrt((errors**2).mean(0)).max():.2f} | {errors.max():.2f} | "
            f"{np.mean([r.cost for r in results]):.1e} |",
            flush=True,
        )


def main():
    studies = {study.__name__: study for study in (tight, readme, floor, finest, slopes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--release", help="a checkout of the release")
    parser.add_argument("--seconds", type=float, default=300, help="the budget of `tight`")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    options = parser.parse_args()
    for name in options.studies:
        studies[name](options)


if __name__ == "__main__":
    main()
