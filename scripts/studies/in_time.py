"""Measures curves, common noise and events on the cases of tests/cases/in_time.py.

    python scripts/studies/in_time.py [honesty] [cold] [orders] [work] [--tol 3e-3] [--seeds 10]

`honesty` judges each time and output apart, and gives the worst. `cold` runs each case in a new
process. `orders` fits slopes to the bias of fixed steps, and `work` to the work of tolerances.
"""

import argparse
import math
import pathlib
import subprocess
import sys
import time

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import numpy as np
from cases.in_time import CASES, ORDERS, PhasesByPairs, bias_at, without_the_bridge

import mkvjax as mk


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def slope(xs, ys):
    return np.polyfit(np.log(xs), np.log(np.abs(ys)), 1)[0]


def honesty(options):
    row("case", "converged", "true RMSE / tol", "worst / tol", "work", "most seconds")
    for name in options.cases:
        case, results, seconds = CASES[name], [], []
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            began = time.perf_counter()
            results.append(case.solve(mk.Adaptive(tol=options.tol), jax.random.key(seed)))
            seconds.append(time.perf_counter() - began)
        errors = [np.asarray(result.value) - case.exact for result in results if result.converged]
        errors = np.abs(errors or [[math.nan]]) / options.tol
        rmse, work = np.sqrt((errors**2).mean(0)).max(), np.mean([r.cost for r in results])
        count = sum(result.converged for result in results)
        figures = f"{rmse:.2f}", f"{errors.max():.2f}", f"{work:.1e}", f"{max(seconds):.0f}"
        row(f"`{name}`", count, *figures)


def cold(options):
    row("case", "converged", "seconds, with imports and compilation")
    for name in options.cases:
        began = time.perf_counter()
        arguments = ["honesty", "--cases", name, "--seeds", "1", "--tol", str(options.tol)]
        printed = subprocess.check_output([sys.executable, __file__, *arguments], text=True)
        row(
            f"`{name}`",
            printed.splitlines()[-1].split(" | ")[1],
            f"{time.perf_counter() - began:.0f}",
        )


def orders(options):
    steps = 2.0 ** -np.arange(5, 9)

    def measure(name, case):
        biases = [bias_at(case, dt, clouds=2048) for dt in steps]
        row(name, *(f"{bias:.2e}" for bias in biases), f"{slope(steps, biases):.2f}")

    row("equation", *(f"bias at 1/{1 / dt:.0f}" for dt in steps), "slope")
    for name, case in ORDERS.items():
        measure(name, case)
    with without_the_bridge():
        measure("barrier, without the bridge", ORDERS["barrier"])


def work(options):
    tolerances, by_features = [1e-3, 3e-4, 1e-4, 3e-5], CASES["phases"]
    row(
        "interaction",
        *(f"work at {tol:g}" for tol in tolerances),
        "exponent",
        "in the last step",
        "worst / tol",
    )
    for name, model in {"features": by_features.model, "kernel": PhasesByPairs()}.items():
        case, costs, errors = by_features._replace(model=model), [], []
        for tol in tolerances:
            results = [case.solve(mk.Adaptive(tol=tol), jax.random.key(seed)) for seed in range(3)]
            assert all(result.converged for result in results)
            costs.append(np.mean([result.cost for result in results]))
            errors += [abs(float(result.value[0]) - case.exact[0]) / tol for result in results]
        exponents = (f"{slope(tolerances[n:], costs[n:]):.2f}" for n in (0, -2))
        row(name, *(f"{cost:.1e}" for cost in costs), *exponents, f"{max(errors):.2f}")


def main():
    studies = {study.__name__: study for study in (honesty, cold, orders, work)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*studies], help=", ".join(studies))
    parser.add_argument("--tol", type=float, default=3e-3)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", default=[*CASES])
    options = parser.parse_args()
    for name in options.studies:
        studies[name](options)


if __name__ == "__main__":
    main()
