"""Measures `stationary_states` and `branches` with particles, on tests/cases/diagrams.py.

    python scripts/studies/branches.py [states] [diagrams] [critical] [--seeds 10] [--cases ...]

A case's first seed includes its compilation.
"""

import argparse
import pathlib
import sys
import time

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import numpy as np
from cases.diagrams import DIAGRAMS, Tilted, mean, tilted_means

import mkvjax as mk


def timed(run, seeds):
    results, seconds = [], []
    for seed in range(seeds):
        began = time.perf_counter()
        results.append(run(jax.random.key(seed)))
        seconds.append(time.perf_counter() - began)
    work = np.mean([result.cost for result in results])
    return results, f"mean work {work:.3g}, at most {max(seconds):.0f} s"


def ratio(pairs):
    """The true RMSE over the stated one, and the worst error over its own rmse."""
    errors, stated = np.abs(np.reshape(pairs, (-1, 2))).T
    if not len(errors):
        return "none"
    return f"{np.sqrt(np.sum(errors**2) / np.sum(stated**2)):.2f}, {np.max(errors / stated):.1f}"


def search(options):
    return {"solver": "particles", **options.budget}


def states(options):
    def run(key):
        return mk.stationary_states(Tilted(), mean, tol=1e-3, x0=[0.0], key=key, **search(options))

    results, spent = timed(run, options.seeds)
    right = [r for r in results if [state.stable for state in r] == [True, False, True]]
    exact = tilted_means(0.05, 0.6)
    pairs = [(s.value - e, s.rmse) for r in right for s, e in zip(r, exact, strict=True)]
    print(
        f"Tilted: {sum(r.converged for r in right)} of {len(results)} right and converged; true "
        f"RMSE / stated, and worst: {ratio(pairs)}; {spent}"
    )


def diagrams(options):
    print(
        "| case | tol | converged | right points | values | special points | their rmse | spent |"
    )
    for name in options.cases:
        case = DIAGRAMS[name]

        def run(key, case=case):
            swept = {"parameter": case.parameter, "span": case.span}
            return mk.branches(
                case.model, case.f, **swept, tol=case.tol, x0=case.x0, key=key, **search(options)
            )

        results, spent = timed(run, options.seeds)
        if options.out:
            mk.plots.branches(results[0]).savefig(options.out / f"{name}.png", dpi=90)
        kinds = [kind for kind, _ in case.special]
        right = [r for r in results if [point.kind for point in r.special] == kinds]
        points = [
            (point.parameter - exact, point.rmse)
            for r in right
            for point, (_, exact) in zip(r.special, case.special, strict=True)
        ]
        values = [
            (np.abs(np.subtract(case.values_at(row.parameter), row.value)).min(), row.rmse)
            for r in results
            for row in r.table().itertuples()
        ]
        cells = [
            f"`{name}`",
            f"{case.tol:g}",
            f"{sum(r.converged for r in results)} of {len(results)}",
            f"{len(right)} of {len(results)}",
            ratio(values),
            ratio(points),
            f"{max((rmse for _, rmse in points), default=0):.1g}",
            spent,
        ]
        print(f"| {' | '.join(cells)} |", *{w for r in results for w in r.warnings}, flush=True)


def critical(options):
    def run(key):
        return mk.estimate(
            mk.models.Dawson(sigma=0.94),
            mean,
            mk.Adaptive(tol=3e-3, **options.budget),
            x0=[1.0],
            key=key,
        )

    results, spent = timed(run, options.seeds)
    worst = max(abs(float(r.value) - 0.235049) for r in results)
    print(
        f"Adaptive at sigma = 0.94: {sum(r.converged for r in results)} of {len(results)} "
        f"converged; worst error {worst:.1e}; {spent}"
    )


def main():
    studies = {study.__name__: study for study in (states, diagrams, critical)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--cases", nargs="+", default=list(DIAGRAMS), choices=list(DIAGRAMS))
    parser.add_argument("--out", type=pathlib.Path, help="a folder for the diagrams' pictures")
    parser.add_argument("--max-seconds", type=float, help="for each run, on a slow machine")
    options = parser.parse_args()
    options.budget = {"max_seconds": options.max_seconds} if options.max_seconds else {}
    for name in options.studies:
        studies[name](options)


if __name__ == "__main__":
    main()
