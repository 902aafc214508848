"""What the H100's compiler reports beside plain JAX, and how Adaptive plans for such a device.

    python scripts/benchmarks/accelerator.py [programs] [plan]

No GPU is needed, and no time is measured. `programs` needs what tests/h100.py does.
"""

import argparse
import collections
import pathlib
import sys
from unittest import mock

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import h100
import jax
import numpy as np

import mkvjax as mk
from mkvjax._base.compile import Executable
from mkvjax._cli.launches import report
from mkvjax._cli.workloads import FULL
from mkvjax._loop import pace
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._problem.problem import prepare

# Assumed, so that a thousand clouds of 256 take about as long as one.
COSTS = pace.Costs(launch=2.5e-6, particle=2e-11, trip=5e-5)


def programs():
    if reason := h100.why_not():
        raise SystemExit(reason)
    print("| work | clouds x N | launches: jit, plain call, plain JAX | MiB: the same |")
    for workload in FULL:
        makers = workload.ours, workload.plain
        ours, plain = (report(make(h100.device()), workload.steps) for make in makers)
        problem = prepare(workload.model(1.0), lambda x: x[0] ** 2, np.ones(workload.dim))
        (term,) = workload.method._terms(problem, 1)
        found = ours, None if workload.work == "gradient" else h100.report_from_host(term), plain
        cells = [f"{each[field]:,.1f}" if each else "" for field in (0, 1) for each in found]
        size = f"{workload.clouds:,} x {workload.particles:,}"
        print(f"| {' | '.join([workload.work, size, *cells])} |", flush=True)


def counted(plan_pace):
    """The README's example, run on the CPU with an accelerator's forms and calls."""
    counts, run_stage, call = collections.Counter(), Run._run_stage, Executable.__call__

    def counting_stage(self, process, groups, step, last, monitor):
        counts[type(process).__name__] += len(groups) * (last - step) * process.substeps
        counts["trips"] += 1  # for its sums
        return run_stage(self, process, groups, step, last, monitor)

    def counting_call(self, *arguments):
        counts["trips"] += 1
        return call(self, *arguments)

    with (
        mock.patch.object(Placement, "platform", "gpu"),
        mock.patch.object(pace, "paced", lambda *_: plan_pace),
        mock.patch.object(Run, "_run_stage", counting_stage),
        mock.patch.object(Executable, "__call__", counting_call),
    ):
        model, method = mk.models.Dawson(sigma=1.2), mk.Adaptive(tol=1e-3, max_seconds=3000)
        result = mk.estimate(model, lambda x: x[0] ** 2, method, x0=[1.0], key=jax.random.key(0))
    trips = counts.pop("trips")
    print(
        f"{counts.total():,} steps in sequence ({counts['Surveyor']:,} the pilot's), {trips} trips"
    )
    print(f"  {result.value:.4f} +- {result.rmse:.4f}, cost {result.cost:.1e}, {result.plan}")


def plan():
    for name, each in {"the CPU's plan": pace.ON_A_CPU, str(COSTS): pace.paced(COSTS)}.items():
        print(f"With {name}:", end=" ", flush=True)
        counted(each)


def main():
    studies = {study.__name__: study for study in (programs, plan)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    for name in parser.parse_args().studies:
        studies[name]()


if __name__ == "__main__":
    main()
