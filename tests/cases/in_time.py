"""Equations with time, common noise and events, whose values are known.

The values come from closed forms, quadrature or a converged grid. The phases are those of Haji-Ali
and Tempone (arXiv:1610.09934), and the Burgers equation is Bossy and Talay's.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from scipy.stats import norm

import mkvjax as mk
from mkvjax._base import compile
from mkvjax._steps import events
from mkvjax.events import Barrier, Jump


class OfTheMean(mk.AbstractModel):
    def features(self, y):
        return y


class Cubic(OfTheMean):
    force: float | None = None
    sigma: float = 0.8

    def drift(self, x, law):
        return law.features - x**3 + (0 if self.force is None else self.force * jnp.cos(law.time))

    def diffusion(self, x, law):
        return self.sigma


class Phases(mk.AbstractModel):
    """The second coordinate is each particle's own speed."""

    def features(self, y):
        return jnp.stack([jnp.cos(y[0]), jnp.sin(y[0])])

    def pull(self, x, law):
        return law.features[1] * jnp.cos(x[0]) - law.features[0] * jnp.sin(x[0])

    def drift(self, x, law):
        return jnp.stack([x[1] + 0.4 * self.pull(x, law), jnp.zeros_like(x[1])])

    def diffusion(self, x, law):
        return jnp.array([[0.4], [0.0]], x.dtype)


class PhasesByPairs(Phases):
    def kernel(self, x, y):
        return jnp.sin(y[0] - x[0])

    def pull(self, x, law):
        return law.kernel


class Burgers(mk.AbstractModel):
    def kernel(self, x, y):
        return y < x

    def drift(self, x, law):
        return law.kernel

    def diffusion(self, x, law):
        return 0.2**0.5


class Shaken(OfTheMean):
    common: float = 0.5

    def drift(self, x, law):
        return law.features - 2 * x

    def diffusion(self, x, law):
        return 1.0

    def common_diffusion(self, x, law):
        return self.common


class Jumping(OfTheMean):
    rate: float = 2.0
    size: float = 0.25

    def drift(self, x, law):
        return law.features / 2 - x

    def diffusion(self, x, law):
        return 1.0

    def events(self):
        def up(x, law, key):
            return x + self.size * jax.random.exponential(key, dtype=x.dtype)

        return [Jump(rate=lambda x, law: self.rate, to=up)]


class Absorbed(mk.AbstractModel):
    """The second coordinate is 1 until the first has reached 0."""

    sigma: float = 1.0

    def drift(self, x, law):
        return jnp.zeros_like(x)

    def diffusion(self, x, law):
        return jnp.stack([self.sigma * x[1], jnp.zeros_like(x[1])])

    def events(self):
        return [Barrier(level=lambda x, law: x[0], to=lambda x, law, key: x.at[1].set(0))]


class FlemingViot(mk.AbstractModel):
    def drift(self, x, law):
        return jnp.zeros_like(x)

    def diffusion(self, x, law):
        return 1.0

    def events(self):
        def respawn(x, law, key):
            return jax.random.choice(key, law.particles)

        return [Barrier(level=lambda x, law: jnp.minimum(x[0], 1 - x[0]), to=respawn)]


class Firing(mk.AbstractModel):
    """The mean of the second coordinate, a trace of the spikes, is the firing rate."""

    current: float = 0.8

    def features(self, y):
        return y[1]

    def drift(self, x, law):
        return jnp.stack([self.current + 0.3 * law.features - x[0], -x[1]])

    def diffusion(self, x, law):
        return jnp.array([0.5, 0.0], x.dtype)

    def events(self):
        def reset(x, law, key):
            return jnp.stack([jnp.zeros_like(x[0]), x[1] + 1])

        return [Barrier(level=lambda x, law: 1 - x[0], to=reset)]


class Case(NamedTuple):
    model: mk.AbstractModel
    f: Callable
    x0: Any
    exact: list
    times: list | None = None  # for a stationary value

    def solve(self, method, key, **options):
        if self.times is None:
            return mk.estimate(self.model, self.f, method, x0=self.x0, key=key, **options)
        run = {"times": self.times, "x0": self.x0, "key": key}
        return mk.evolve(self.model, self.f, method, **run, **options)


def near_a_fifth(key):
    return 0.2 + 0.3 * jax.random.normal(key, (1,))


def phase_and_speed(key):
    first, second = jax.random.split(key)
    speed = jax.random.uniform(second, minval=-0.2, maxval=0.2)
    return jnp.stack([0.2 * jax.random.normal(first), speed])


def first(x):
    return x[0]


CASES = {
    "relaxation": Case(
        Cubic(), first, near_a_fifth, [0.272024, 0.311720, 0.390960, 0.538138], [1, 2, 4, 8]
    ),
    "forcing": Case(Cubic(0.5), first, near_a_fifth, [0.677045, -0.046721, 0.162165], [2, 4, 6]),
    "phases": Case(Phases(), lambda x: jnp.cos(x[0]), phase_and_speed, [0.930965], [1]),
    "burgers": Case(
        Burgers(),
        lambda x: x < jnp.array([0, 0.25, 1], x.dtype),
        [0.0],
        [[0.235938, 0.361685, 0.764062]],
        [1],
    ),
    "common-noise": Case(
        Shaken(), lambda x, law: jnp.concatenate([x, law.features]) ** 2, [0.0], [0.375, 0.125]
    ),
    "jumps": Case(Jumping(), lambda x: jnp.concatenate([x, x**2]), [0.0], [1.0, 1.625]),
    "default": Case(Absorbed(), lambda x: 1 - x[1], [0.5, 1.0], [0.617075], [1]),
    "fleming-viot": Case(FlemingViot(), lambda x: x**2, [0.5], [0.297358]),
    "firing": Case(Firing(), lambda x: x[1:], [0.0, 0.0], [0.546888]),
}


class Geometric(Absorbed):
    """Stopped at 0.4. Its logarithm is a Brownian motion with a drift."""

    def diffusion(self, x, law):
        return jnp.stack([x[0] * x[1], jnp.zeros_like(x[1])])

    def events(self):
        return [Barrier(level=lambda x, law: x[0] - 0.4, to=lambda x, law, key: x.at[1].set(0))]


class SelfExciting(mk.AbstractModel):
    """Its mean follows `m' = -3 m + (1 + m)`."""

    def drift(self, x, law):
        return -3 * x

    def diffusion(self, x, law):
        return 0.0

    def events(self):
        return [Jump(lambda x, law: 1 + x[0], lambda x, law, key: x + 2 * jax.random.uniform(key))]


def passed(distance, speed=0.0, variance=1.0):
    """The chance that a Brownian motion, moving away at this speed, has come back by time 1."""
    direct, mirrored = (norm.cdf((sign * speed - distance) / variance**0.5) for sign in (-1, 1))
    return direct + math.exp(-2 * speed * distance / variance) * mirrored


ORDERS = {
    "barrier": Case(
        Geometric(), lambda x: 1 - x[1], [1.0, 1.0], [passed(math.log(2.5), -0.5)], [1]
    ),
    "jumps": Case(SelfExciting(), first, [0.0], [-math.expm1(-2) / 2], [1]),
}


def bias_at(case, dt, clouds):
    method = mk.MCA(horizon=1, dt=dt, particles=4096, clouds=clouds)
    return float(case.solve(method, jax.random.key(7)).value[0]) - case.exact[0]


@contextlib.contextmanager
def without_the_bridge():
    """A deliberately wrong step, which sees a barrier only where steps end."""
    bridged = events.crossing_of

    def at_the_ends(*arguments):
        crossing = bridged(*arguments)
        return crossing._replace(chance=jnp.floor(crossing.chance))

    with mock.patch.object(events, "crossing_of", at_the_ends):
        compile._entry.cache_clear()
        try:
            yield
        finally:
            compile._entry.cache_clear()
