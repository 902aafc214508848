"""Holds the errors that `FokkerPlanck` states against the true ones.

    python scripts/studies/density.py [lines] [planes] [drawn] [--draws 200] [--seed 0]

`lines` and `planes` run the hard cases of tests/cases/density.py, in units from 1e-3 to 1e3.
`drawn` makes models at random, with wells, rough noise, kinks, a wall, and a pull to the mean.
"""

import argparse
import itertools
import pathlib
import sys

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from cases.density import HARD, HARD_IN_A_PLANE, in_units
from cases.in_time import Case

import mkvjax as mk

ROUNDING = 1e-10  # of the known values


class Drawn(mk.AbstractModel):
    """In z = (x - origin) / unit, its log density is `log_density(z, mean) - log noise^2`."""

    numbers: np.ndarray
    unit: float
    origin: float
    has_wall: bool

    def domain(self):
        return mk.domains.Reflecting(self.origin - self.unit, np.inf) if self.has_wall else None

    def features(self, y):
        return (y[0] - self.origin) / self.unit

    def noise(self, z, xp):
        return 1 + self.numbers[5] / 2 * xp.cos(10 ** self.numbers[6] * 3 * z)

    def log_density(self, z, mean, xp):
        well, ripple, waves, kink, place, _, _, pull = self.numbers
        smooth = -(z**4) / 4 + 3 * well * z**2 + ripple * xp.cos(10**waves * 3 * z)
        return smooth + 2 * kink * xp.abs(z - place) + 0.1 * pull * mean * z

    def drift(self, x, law):
        z = self.features(x)
        slope = jax.grad(self.log_density)(z, law.features, jnp)
        return self.unit * jnp.stack([slope * self.noise(z, jnp) ** 2 / 2])

    def diffusion(self, x, law):
        return self.unit * self.noise(self.features(x), jnp)


OBSERVABLES = (
    lambda z, at, xp: z < at,
    lambda z, at, xp: xp.abs(z - at),
    lambda z, at, xp: xp.exp(-100 * (z - at) ** 2),
    lambda z, at, xp: z**4,
)


def drawn_case(random):
    numbers, unit = random.uniform(-1, 1, 8), 10 ** random.uniform(-3, 3)
    model = Drawn(numbers, unit, unit * random.choice([0, 100]), bool(random.integers(2)))
    at, observable = random.uniform(-1, 1), OBSERVABLES[random.integers(len(OBSERVABLES))]
    cuts = np.union1d(np.linspace(-1 if model.has_wall else -6, 6, 400), [at, numbers[4]])
    nodes, weights = np.polynomial.legendre.leggauss(16)
    z = (cuts[:-1, None] + np.outer(np.diff(cuts), (nodes + 1) / 2)).ravel()
    logs = np.log(np.outer(np.diff(cuts), weights).ravel() / model.noise(z, np) ** 2)

    def law(mean):
        return scipy.special.softmax(model.log_density(z, mean, np) + logs)

    # The pull is too weak for a second state.
    mean = scipy.optimize.brentq(lambda mean: law(mean) @ z - mean, -6, 6, xtol=1e-14)

    def f(x):
        return observable((x[0] - model.origin) / unit, at, jnp)

    start = model.origin + unit * random.uniform(-1, 2)
    return Case(model, f, [start], [law(mean) @ observable(z, at, np)])


def report(title, runs):
    ratios, declined = [], 0
    for name, case, tol in runs:
        result = case.solve(mk.FokkerPlanck(tol=tol, max_seconds=60), jax.random.key(0))
        errors = np.maximum(np.abs(np.ravel(result.value) - np.ravel(case.exact)) - ROUNDING, 0)
        ratio = np.max(errors / np.ravel(result.rmse + 1e-300)), errors.max() / tol
        if not result.converged or ratio[0] > 3 or ratio[1] > 1:
            print(
                f"  {name}, tol {tol:g}: off by {errors.max():.1e}.",
                result.reason or "WRONG",
                flush=True,
            )
        declined += not result.converged
        ratios += [ratio] * result.converged
    worst = "{:.2f} times its rmse, and {:.2f} times tol".format(*np.max(ratios, 0))
    print(f"{title}: {len(ratios)} converged and {declined} did not. The worst is off by {worst}.")


def in_all_units(cases, units, tolerances):
    for (name, case), unit, tol in itertools.product(cases.items(), units, tolerances):
        yield f"{name} in {unit:g}", in_units(case, unit), tol


def lines(_):
    report("Lines", in_all_units(HARD, (1e-3, 0.07, 1, 1e3), (1e-2, 1e-4, 1e-6, 1e-8)))


def planes(_):
    report("Planes", in_all_units(HARD_IN_A_PLANE, (1e-3, 1e3), (1e-2, 1e-4)))


def drawn(options):
    def run(number):
        random = np.random.default_rng([options.seed, number])
        return f"draw {number}", drawn_case(random), 10.0 ** -random.integers(2, 9)

    report("Drawn", map(run, range(options.draws)))


def main():
    studies = {study.__name__: study for study in (lines, planes, drawn)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.studies:
        studies[name](options)


if __name__ == "__main__":
    main()
