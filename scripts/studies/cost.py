"""True error against cost, for the paper's estimators and for Adaptive.

    python scripts/studies/cost.py [--out docs/images]

Writes cost.png, and prints the table of claimed and measured exponents. Costs are kernel
evaluations, as in the paper, so the linear example is written with a kernel too.
"""

import argparse
import dataclasses
import math
import pathlib
import sys

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import matplotlib.pyplot as plt
import numpy as np
from cases.exact_linear import mean_and_variance

import mkvjax as mk

# Label: estimator, whether corrected, and the memory that replaces a corrected one's window.
VARIANTS = {
    "MCA": ("mca", False, None),
    "EA": ("ea", False, None),
    "AEA": ("aea", False, None),
    "C-AEA": ("c-aea", False, None),
    "C-AEA, burn-in": ("c-aea", True, None),
    "ES-AEA": ("es-aea", False, None),
    "ES-AEA, shrinking": ("es-aea-shrinking", False, None),
    "CS-AEA": ("cs-aea", False, None),
    "CS-AEA, window": ("cs-aea", True, None),
    "CS-AEA, exponential": ("cs-aea", True, "exponential"),
}
REPEATS, ADAPTIVE_SEEDS = 64, 8
AGGREGATION_SECOND_MOMENT = 0.344902


class LinearByKernel(mk.AbstractModel):
    def kernel(self, x, y):
        return y

    def drift(self, x, law):
        return -x + 0.5 * law.kernel

    def diffusion(self, x, law):
        return 1.0


def chosen(label, eps, rate):
    estimator, corrected, memory = VARIANTS[label]
    choice = mk.paper_choice(estimator, eps=eps, rate=rate, corrected=corrected)
    method, cost = choice.method(), choice.cost
    if memory:
        # Half the window's length gives the same mean age; the path is kept down to rounding.
        method = dataclasses.replace(method, memory=memory, memory_time=method.memory_time / 2)
        steps = method.horizon / eps
        reach = min(steps, -math.log(np.finfo(np.float32).eps) * method.memory_time / eps)
        cost = method.clouds * reach * (steps - reach / 2)
    return method, cost, choice.exponent


def simulated(model, f, method, exact):
    """The RMSE of `method` and its cost, from many independent copies run as extra clouds."""
    many = dataclasses.replace(method, clouds=method.clouds * REPEATS)
    result = mk.estimate(model, f, many, x0=[1.0], key=jax.random.key(0))
    error = math.sqrt((result.value - exact) ** 2 + (REPEATS - 1) * result.stderr**2)
    return result.cost / REPEATS, error


def linear_curve(label):
    # The recursion of a self-interacting run takes a Python step for each of its own.
    smallest = 3e-3 if VARIANTS[label][0] in ("cs-aea", "es-aea-shrinking") else 1e-3
    smallest = 1e-2 if label == "ES-AEA" else smallest
    points = []
    for eps in np.geomspace(0.1, smallest, 5):
        method, cost, _ = chosen(label, eps, rate=0.5)
        mean, variance = mean_and_variance(method)
        points.append((cost, math.sqrt(mean**2 + variance)))
    method, *_ = chosen(label, 0.1, rate=0.5)
    _, check = simulated(mk.models.Linear(), lambda x: x[0], method, 0.0)
    print(f"{label} at eps = 0.1: exact RMSE {points[0][1]:.3f}, simulated {check:.3f}", flush=True)
    return points


def nonlinear_curve(label):
    methods = [chosen(label, eps, rate=1.0) for eps in (0.2, 0.1, 0.05, 0.025)]
    model = mk.models.GaussianAggregation()
    return [
        simulated(model, lambda x: x[0] ** 2, method, AGGREGATION_SECOND_MOMENT)
        for method, cost, _ in methods
        if cost < 1.2e8
    ]


def adaptive_curve(model, f, exact, tolerances):
    points = []
    for tol in tolerances:
        results = [
            mk.estimate(model, f, mk.Adaptive(tol=tol), x0=[1.0], key=jax.random.key(seed))
            for seed in range(ADAPTIVE_SEEDS)
        ]
        error = math.sqrt(np.mean([(result.value - exact) ** 2 for result in results]))
        points.append((np.mean([result.cost for result in results]), error))
    return points


def exponent(points):
    """p in cost ~ error^-p. The error is the noisy one of the two, so it is the regressand."""
    cost, error = np.log(points).T
    return -1 / np.polyfit(cost, error, 1)[0]


def draw(studies, path):
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    for axis, (title, curves) in zip(axes, studies.items(), strict=True):
        for label, points in curves.items():
            printed = label in VARIANTS and not VARIANTS[label][1]
            style = {"color": "black", "linewidth": 2.5} if label == "Adaptive" else {}
            axis.loglog(*np.array(points).T, "o--" if printed else "o-", ms=4, label=label, **style)
        axis.set(title=title, xlabel="cost (kernel evaluations)", ylabel="true RMSE")
        axis.grid(alpha=0.3)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right center", title="dashed: as printed")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=pathlib.Path, default=pathlib.Path("out"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    linear = {label: linear_curve(label) for label in VARIANTS}
    nonlinear = {label: nonlinear_curve(label) for label in VARIANTS}
    linear["Adaptive"] = adaptive_curve(LinearByKernel(), lambda x: x[0], 0.0, (2e-3, 1e-3, 4e-4))
    nonlinear["Adaptive"] = adaptive_curve(
        mk.models.GaussianAggregation(),
        lambda x: x[0] ** 2,
        AGGREGATION_SECOND_MOMENT,
        (1e-3, 1e-4, 3e-5, 1e-5),
    )
    titles = "Linear example, mean", "Gaussian aggregation, second moment"
    draw(dict(zip(titles, (linear, nonlinear), strict=True)), out / "cost.png")
    rows = ["| method | claimed | linear | aggregation |", "|---|---|---|---|"]
    for label in linear:
        claimed = chosen(label, 0.1, 1.0)[2] if label in VARIANTS else 2
        measured = " | ".join(f"{exponent(study[label]):.1f}" for study in (linear, nonlinear))
        rows.append(f"| {label} | {claimed} | {measured} |")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
