"""Counts the gradients that KineticALDI and BlackJAX's NUTS take for each effective sample.

All start from standard normal draws, with their default settings. KineticALDI's step is halved
while a burn-in warns that it is too long, and those burn-ins count as warm-up. A cloud's particles
interact, so a whole cloud counts as one chain. For every sampler, effective samples come from the
variance among the means of long batches of independent chains. The worst coordinate is shown.

Errors are against the pooled draws of both kinds of NUTS, or against posteriordb's reference.
FOLDER holds posteriordb's data, as `posteriors.py --help` describes.
"""

import argparse
import functools
import pathlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from cases.posteriors import POSTERIORS, Groups, Logistic, load, with_sigma
from jaxtyping import Array, Float, PRNGKeyArray

import mkvjax as mk

CHAINS, BATCHES = 8, 32
PARTICLES, FIRST_DT, BURN_IN, TIME_IN_A_BATCH = 256, 0.5, 60, 50
WARM_UP, DRAWS_IN_A_BATCH = 1000, 200
SAMPLES_WANTED = 10_000  # over which the warm-up of one chain is spread


class Target(NamedTuple):
    log_density: Callable[[Array], Array]
    dim: int
    shown: Callable[[Array], Array] = lambda x: x
    reference: tuple[Any, Any] | None = None  # the means and deviations of what is shown


class Chains(NamedTuple):
    warm_up: Float[np.ndarray, " chains"]  # in gradients
    gradients: Float[np.ndarray, "chains batches"]
    powers: Float[np.ndarray, "chains batches 4 d"]  # the means of four powers of x - origin
    origin: Float[np.ndarray, "chains d"]

    @property
    def means(self) -> Float[np.ndarray, "chains batches d"]:
        return self.origin[:, None] + self.powers[:, :, 0]

    def about(self, centre: Float[np.ndarray, " d"]) -> tuple[np.ndarray, np.ndarray]:
        """The batches' second and fourth moments."""
        shift, (one, two, three, four) = (
            (self.origin - centre)[:, None],
            np.moveaxis(self.powers, 2, 0),
        )
        fourth = four + 4 * shift * three + 6 * shift**2 * two + 4 * shift**3 * one + shift**4
        return two + 2 * shift * one + shift**2, fourth


def batches_of(step: Callable[[Any], Any], state: Any, origin: Array, length: int) -> Any:
    """`step` gives the next state, and its points and gradients."""

    def observed(state: Any, _: None) -> Any:
        state, points, gradients = step(state)
        powers = jnp.stack([((points - origin) ** n).mean(0) for n in (1, 2, 3, 4)])
        return state, (gradients, powers)

    def batch(state: Any, _: None) -> Any:
        state, (gradients, powers) = jax.lax.scan(observed, state, length=length)
        return state, (gradients.sum(), powers.mean(0))

    return *jax.lax.scan(batch, state, length=BATCHES)[1], origin


def burning_in(target: Target, dt: float, key: PRNGKeyArray) -> dict[str, Any]:
    return {
        "model": mk.models.KineticALDI(target.log_density),
        "method": mk.CAEA(horizon=BURN_IN, dt=dt, particles=PARTICLES, clouds=1, scheme="baoab"),
        "x0": lambda key: jax.random.normal(key, (target.dim,)),
        "key": key,
    }


def step_for(target: Target, key: PRNGKeyArray) -> tuple[float, int]:
    """The first that draws no warning, and the gradients that the longer ones took."""
    dt, spent = FIRST_DT, 0
    while True:
        result = mk.estimate(f=jnp.sum, **burning_in(target, dt, key))
        if not any("step is too long" in warning for warning in result.warnings):
            return dt, spent
        dt, spent = dt / 2, spent + result.cost


def kinetic(target: Target, key: PRNGKeyArray, dt: float, spent: int) -> Any:
    run = burning_in(target, dt, key)

    def step(state: Any, steps: int = 1) -> Any:
        state = mk.step(run["model"], state, steps=steps)
        return state, jax.vmap(target.shown)(state.x[0]), PARTICLES * steps

    state, points, warm_up = step(mk.init(**run), round(BURN_IN / dt))
    return spent + warm_up, *batches_of(step, state, points.mean(0), round(TIME_IN_A_BATCH / dt))


def nuts(target: Target, key: PRNGKeyArray, is_dense: bool) -> Any:
    start_key, warm_key, key = jax.random.split(key, 3)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, target.log_density, is_mass_matrix_diagonal=not is_dense
    )
    start = jax.random.normal(start_key, (target.dim,))
    (state, tuned), warming = adaptation.run(warm_key, start, WARM_UP)

    def step(carry: Any) -> Any:
        key, own = jax.random.split(carry[0])
        state, info = blackjax.nuts(target.log_density, **tuned).step(own, carry[1])
        return (key, state), target.shown(state.position)[None], info.num_integration_steps

    warm_up, origin = warming.info.num_integration_steps.sum(), target.shown(state.position)
    return warm_up, *batches_of(step, (key, state), origin, DRAWS_IN_A_BATCH)


def chains_of(sampler: Callable[..., Any], target: Target, seed: int) -> Chains:
    run = jax.jit(lambda key: sampler(target, key))
    found = [run(key) for key in jax.random.split(jax.random.key(seed), CHAINS)]
    return Chains(*(np.array(parts, float) for parts in zip(*found, strict=True)))


def row_of(chains: Chains, means: np.ndarray, sds: np.ndarray) -> dict[str, float]:
    own_means, over = chains.means.mean((0, 1)), (0, 1)
    second, fourth = chains.about(own_means)
    variances, batch = second.mean(over), chains.gradients.mean()
    for_a_mean = batch * (chains.means.var(over, ddof=1) / variances).max()
    for_a_variance = batch * (second.var(over, ddof=1) / (fourth.mean(over) - variances**2)).max()
    return {
        "for a mean": for_a_mean,
        "for a variance": for_a_variance,
        "warm-up": chains.warm_up.mean(),
        "with warm-up": for_a_mean + chains.warm_up.mean() / SAMPLES_WANTED,
        "mean error": abs((own_means - means) / sds).max(),
        "sd error": abs(np.sqrt(variances) / sds - 1).max(),
    }


def rows_for(target: Target, seed: int) -> dict[str, dict[str, float]]:
    dt, spent = step_for(target, jax.random.key(seed))
    samplers = {
        f"KineticALDI, dt {dt}": functools.partial(kinetic, dt=dt, spent=spent),
        "NUTS": functools.partial(nuts, is_dense=False),
        "NUTS, dense": functools.partial(nuts, is_dense=True),
    }
    found = {name: chains_of(sampler, target, seed) for name, sampler in samplers.items()}
    pooled = Chains(*map(np.concatenate, zip(found["NUTS"], found["NUTS, dense"], strict=True)))
    means = pooled.means.mean((0, 1))
    reference = target.reference or (means, np.sqrt(pooled.about(means)[0].mean((0, 1))))
    return {name: row_of(chains, *map(np.array, reference)) for name, chains in found.items()}


def targets_in(folder: pathlib.Path | None, dtype: Any) -> dict[str, Target]:
    targets = {
        "logistic": Target(Logistic.simulated(dtype), 50),
        "non-centred": Target(Groups.simulated(dtype, each=4, is_centred=False), 50),
        "centred": Target(Groups.simulated(dtype, each=10, is_centred=True), 50),
    }
    return targets | {
        name: Target(load(folder, name, dtype), 3, with_sigma, (known.means, known.sds))
        for name, known in POSTERIORS.items()
        if folder
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path, nargs="?", metavar="FOLDER")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.dtype == "float64")
    try:
        targets = targets_in(arguments.folder, arguments.dtype)
    except OSError as error:
        parser.error(str(error))
    rows = {
        (name, sampler): row
        for name, target in targets.items()
        for sampler, row in rows_for(target, arguments.seed).items()
    }
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3f}".format))
    print(
        "The first two columns are gradients for each effective sample, after warm-up. 'With "
        f"warm-up' spreads one chain's\nover {SAMPLES_WANTED:,} effective samples of a mean. The "
        "error of a mean is in deviations, and that of a deviation relative."
    )


if __name__ == "__main__":
    main()
