"""Posteriors for the samplers, and ALDI's run on two regressions of posteriordb.

Their data and reference moments: github.com/stan-dev/posteriordb, commit 28f8d3d.
"""

import pathlib
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

import mkvjax as mk

BURN_IN = 40


class Line(eqx.Module):
    """The log posterior of (intercept, slope, log sigma). An infinite scale is a flat prior."""

    x: Float[np.ndarray, " rows"]
    y: Float[np.ndarray, " rows"]
    prior_means: Float[np.ndarray, "2"]
    prior_scales: Float[np.ndarray, "2"]
    cauchy_scale: Float[np.ndarray, ""]

    def __call__(self, point: Float[Array, "3"]) -> Float[Array, ""]:
        intercept, slope, log_sigma = point
        sigma = jnp.exp(log_sigma)
        squares = jnp.sum((self.y - intercept - slope * self.x) ** 2) / sigma**2
        squares += jnp.sum(((point[:2] - self.prior_means) / self.prior_scales) ** 2)
        cauchy = -jnp.log1p((sigma / self.cauchy_scale) ** 2)
        # One log sigma is the Jacobian's.
        return cauchy - squares / 2 - (len(self.y) - 1) * log_sigma


class Posterior(NamedTuple):
    columns: tuple[str, str]
    priors: tuple[tuple[float, float], tuple[float, float], float]
    means: tuple[float, float, float]
    sds: tuple[float, float, float]


POSTERIORS = {
    "kidiq": Posterior(
        ("mom_iq", "kid_score"),
        ((0, 0), (np.inf, np.inf), 2.5),
        means=(25.9165, 0.608628, 18.2758),
        sds=(5.968, 0.05898, 0.6240),
    ),
    "kilpisjarvi_mod": Posterior(
        ("x", "y"),
        ((9.31290322580645, 0), (100, 1 / 30), np.inf),
        means=(-60.7123, 0.0175836, 1.13167),
        sds=(29.96, 0.007524, 0.1078),
    ),
}


class Moments(NamedTuple):
    means: Float[np.ndarray, "3"]
    sds: Float[np.ndarray, "3"]
    warnings: tuple[str, ...] = ()


def load(folder: pathlib.Path, name: str, dtype: type) -> Line:
    table, posterior = pd.read_csv(folder / f"{name}.csv"), POSTERIORS[name]
    fields = (*(table[column] for column in posterior.columns), *posterior.priors)
    return Line(*(np.asarray(field, dtype) for field in fields))


def scattered(key: PRNGKeyArray) -> Float[Array, "3"]:
    return jax.random.normal(key, (3,))


def with_sigma(x: Float[Array, " d"]) -> Float[Array, " d"]:
    return x.at[-1].set(jnp.exp(x[-1]))


def mean_and_variance(x: Float[Array, " d"], law: mk.Law) -> dict[str, Float[Array, " d"]]:
    """ALDI's particles are independent in equilibrium, so a cloud's sample variance is unbiased."""
    count, centre = len(law.particles), jax.vmap(with_sigma)(law.particles).mean(0)
    return {"mean": with_sigma(x), "variance": (with_sigma(x) - centre) ** 2 * count / (count - 1)}


def aldi(line: Line, duration: int, key: PRNGKeyArray) -> Moments:
    method = mk.CAEA(horizon=BURN_IN + duration, dt=0.025, particles=16, clouds=4, burn_in=BURN_IN)
    model = mk.models.ALDI(line, speed_limit=10)
    result = mk.estimate(model, mean_and_variance, method, x0=scattered, key=key)
    value = jax.device_get(result.value)
    return Moments(value["mean"], np.sqrt(value["variance"]), result.warnings)


def funnel(x: Float[Array, " d"]) -> Float[Array, ""]:
    """Neal's: x[0] has a deviation of 3, and is the log variance of each other coordinate."""
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


class Logistic(eqx.Module):
    """The log posterior of a logistic regression's coefficients, with standard normal priors."""

    predictors: Float[np.ndarray, "rows d"]
    outcomes: Float[np.ndarray, " rows"]

    @classmethod
    def simulated(cls, dtype: type, rows: int = 400, dim: int = 50) -> "Logistic":
        """Neighbouring predictors have a correlation of 0.7."""
        generator, places = np.random.default_rng(0), np.arange(dim)
        mixing = np.linalg.cholesky(0.7 ** abs(places[:, None] - places))
        predictors = generator.normal(size=(rows, dim)) @ mixing.T
        outcomes = generator.logistic(size=rows) < predictors @ generator.normal(0, 0.3, dim)
        return cls(predictors.astype(dtype), outcomes.astype(dtype))

    def __call__(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        odds = jnp.dot(self.predictors, point)
        return jnp.sum(self.outcomes * odds - jnp.logaddexp(0, odds)) - jnp.sum(point**2) / 2


class Groups(eqx.Module):
    """The log posterior of (mean, log spread of the groups, log noise, each group's effect).

    An effect is the group's own mean if the model `is_centred`, and else its standard score.
    """

    readings: Float[np.ndarray, "groups each"]
    is_centred: bool = eqx.field(static=True)

    @classmethod
    def simulated(cls, dtype: type, each: int, is_centred: bool, groups: int = 47) -> "Groups":
        generator = np.random.default_rng(0)
        readings = generator.normal(generator.normal(10, 2, (groups, 1)), 3, (groups, each))
        return cls(readings.astype(dtype), is_centred)

    def __call__(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        (mean, log_spread, log_noise), effects = point[:3], point[3:]
        scores = (effects - mean) * jnp.exp(-log_spread) if self.is_centred else effects
        means = effects if self.is_centred else mean + jnp.exp(log_spread) * effects
        squares = (mean / 20) ** 2 + (log_spread / 2) ** 2 + (log_noise / 2) ** 2
        squares += jnp.sum(scores**2)
        squares += jnp.sum((self.readings - means[:, None]) ** 2) * jnp.exp(-2 * log_noise)
        logs = self.readings.size * log_noise + self.is_centred * len(effects) * log_spread
        return -squares / 2 - logs
