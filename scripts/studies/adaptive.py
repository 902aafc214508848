"""Measures Adaptive: its honesty, its cost exponent, its saving and its time from a cold start.

python scripts/studies/adaptive.py [honesty] [slope] [saving] [cold] [--tol 2e-3]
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
from cases import CASES

import mkvjax as mk

COLD_START = """
import jax, mkvjax as mk
model, method = mk.models.Dawson(sigma=1.2), mk.Adaptive(tol=1e-3)
result = mk.estimate(model, lambda x: x[0] ** 2, method, x0=[1.0], key=jax.random.key(0))
print(f"{result.value:.4f} (exactly 0.5736), converged: {result.converged}", end="")
"""


def second_moment(x):
    return x[0] ** 2


def solve(case, tol, seed, f=None):
    method = mk.Adaptive(tol=tol)
    return mk.estimate(case.model, f or case.f, method, x0=case.x0, key=jax.random.key(seed))


def honesty(options):
    print(f"| case, tol = {options.tol:g} | converged | true RMSE / tol | worst error / tol |")
    for name in options.cases:
        case = CASES[name]
        results = [solve(case, options.tol, seed) for seed in range(options.seeds)]
        errors = np.array([np.ravel(r.value) - case.exact for r in results]) / options.tol
        rmse, worst = np.sqrt((errors**2).mean(0)).max(), np.abs(errors).max()
        converged = sum(result.converged for result in results)
        print(f"| {name} | {converged}/{len(results)} | {rmse:.2f} | {worst:.2f} |", flush=True)


def slope(options):
    tolerances = np.array([1e-2, 3e-3, 1e-3, 3e-4, 1e-4])
    for name in ("dawson-1.2", "aggregation-attracting"):
        results = [solve(CASES[name], tol, 0, second_moment) for tol in tolerances]
        costs = np.array([result.cost for result in results], float)
        fit = -np.polyfit(np.log(tolerances), np.log(costs), 1)[0]
        last = math.log(costs[-1] / costs[-2]) / math.log(tolerances[-2] / tolerances[-1])
        errors = [
            (r.value - CASES[name].exact[1]) / t for r, t in zip(results, tolerances, strict=True)
        ]
        print(
            f"{name}: slope {fit:.2f}, last step {last:.2f}; costs {costs}, errors / tol "
            f"{np.round(errors, 2)}, all converged: {all(r.converged for r in results)}",
            flush=True,
        )


def saving(options):
    """C-AEA's error is (a / N + b dt)^2 + v / (N M T), and its work N^2 M T / dt."""
    case, tol = CASES["aggregation-attracting"], 1e-3

    def run(particles, dt):
        method = mk.CAEA(
            horizon=410, dt=dt, particles=particles, clouds=8192 // particles, burn_in=10
        )
        return mk.estimate(case.model, second_moment, method, x0=case.x0, key=jax.random.key(0))

    sizes = np.array([(16, 0.04), (16, 0.02), (32, 0.04), (32, 0.02), (64, 0.04), (64, 0.02)])
    results = [run(int(particles), dt) for particles, dt in sizes]
    biases = [float(result.value) - case.exact[1] for result in results]
    (a, b), *_ = np.linalg.lstsq(np.stack([1 / sizes[:, 0], sizes[:, 1]], 1), biases)
    v = np.mean([float(result.stderr) ** 2 * 8192 * 400 for result in results[2:]])
    # At the optimum each bias is tol / sqrt(8). The burn-in is counted as free.
    share = tol / math.sqrt(8)
    tuned = abs(a) / share * abs(b) / share * v / (tol**2 / 2)
    ours = np.mean([solve(case, tol, seed, second_moment).cost for seed in range(5)])
    print(f"a = {a:.3f}, b = {b:.3f}, v = {v:.3f}: tuned C-AEA {tuned:.2e}, Adaptive {ours:.2e}")
    print(f"saving: {tuned / ours:.0f} times")


def cold(options):
    for _ in range(3):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", COLD_START], check=True)
        print(f", in {time.perf_counter() - began:.1f} s", flush=True)


def main():
    studies = {study.__name__: study for study in (honesty, slope, saving, cold)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--tol", type=float, default=2e-3, help="of the honesty study")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    options = parser.parse_args()
    for name in options.studies:
        studies[name](options)


if __name__ == "__main__":
    main()
