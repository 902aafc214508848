"""Measures Adaptive on the models of tests/cases/field.py.

    python scripts/studies/field.py [field] [variants] [work] [--release CHECKOUT] [--seeds 10]

A case's first seed includes its compilation. `work` compares the cases of tests/cases with a
checkout of a release, from `git worktree`.
"""

import argparse
import json
import os
import pathlib
import subprocess
import sys
import time

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import numpy as np
from cases.field import FIELD, VARIANTS

import mkvjax as mk

KNOWN_CASES = """
import json, sys, jax, numpy as np, mkvjax as mk
from cases import CASES
tol, seeds = float(sys.argv[1]), range(int(sys.argv[2]))
found = {}
for name, case in CASES.items():
    run = lambda key: mk.estimate(case.model, case.f, mk.Adaptive(tol=tol), x0=case.x0, key=key)
    results = [run(jax.random.key(seed)) for seed in seeds]
    errors = np.array([np.ravel(result.value) - case.exact for result in results]) / tol
    found[name] = np.mean([r.cost for r in results]), np.sqrt((errors**2).mean(0)).max()
print(json.dumps(found))
"""


def measure(cases, options):
    print("| case | scheme | converged | true RMSE / tol | worst / tol | work | most seconds |")
    for name in options.cases or cases:
        case, results, seconds = cases[name], [], []
        for seed in range(options.seeds):
            began, key = time.perf_counter(), jax.random.key(seed)
            method = mk.Adaptive(tol=options.tol)
            results.append(mk.estimate(case.model, case.f, method, x0=case.x0, key=key))
            seconds.append(time.perf_counter() - began)
        errors = [np.ravel(r.value) - case.exact for r in results if r.converged]
        errors = np.abs(errors or [[np.nan]]) / options.tol
        cells = [
            f"`{name}`",
            ", ".join(sorted({result.plan.scheme for result in results})),
            str(sum(result.converged for result in results)),
            f"{np.sqrt((errors**2).mean(0)).max():.2f}",
            f"{errors.max():.2f}",
            f"{np.mean([result.cost for result in results]):.1e}",
            f"{max(seconds):.0f}",
        ]
        reasons = {result.reason for result in results} - {None}
        print(f"| {' | '.join(cells)} |", *reasons, flush=True)


def field(options):
    measure(FIELD | {"stiff-10": VARIANTS["stiff-10"]}, options)


def variants(options):
    measure(VARIANTS, options)


def work(options):
    here = str(pathlib.Path(__file__).resolve().parents[2] / "tests")

    def in_checkout(checkout):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([checkout, here])}
        command = [sys.executable, "-P", "-c", KNOWN_CASES, str(options.tol), str(options.seeds)]
        return json.loads(subprocess.check_output(command, env=environment))

    now, before = in_checkout(os.path.dirname(here)), in_checkout(options.release)
    print("| case | work / the release's | true RMSE / tol | the release's |")
    for name, (cost, rmse) in now.items():
        print(f"| {name} | {cost / before[name][0]:.2f} | {rmse:.2f} | {before[name][1]:.2f} |")


def main():
    studies = {study.__name__: study for study in (field, variants, work)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["field"], help=", ".join(studies))
    parser.add_argument("--tol", type=float, default=3e-3)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--release", help="a checkout, for the study of work")
    options = parser.parse_args()
    if "work" in options.studies and not options.release:
        parser.error("work needs --release")
    for name in options.studies:
        studies[name](options)


if __name__ == "__main__":
    main()
