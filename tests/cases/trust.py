"""Problems on which levels that share a guess agree on a wrong number.

The values come from closed forms and from quadrature.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import mkvjax as mk
from cases.density import HARD, Plain
from cases.field import Features, fixed
from cases.traps import Trap
from mkvjax.domains import Periodic, Reflecting, Sphere


class Pulled(mk.AbstractModel):
    h: float
    sigma: float = 1.0

    def drift(self, x, law):
        return self.h - x

    def diffusion(self, x, law):
        return self.sigma


def wave(x):
    return jnp.cos(20 * math.pi * x[0])


def odd_bump(x):
    """Its average is zero at h = 300, and far to either side."""
    return (x[0] - 300) * jnp.exp(-((x[0] - 300) ** 2))


def _in_a_small_box():
    model = Plain(jnp.zeros_like, lambda x: 1 + wave(x) / 2, lambda unit: Reflecting(0, 0.1))
    return Trap(model, wave, [0.03], -0.5)


class SmallRing(mk.AbstractModel):
    """The density is the inverse square of the noise, so the wave's average is minus its height."""

    height: float = 0.5

    def domain(self):
        return Periodic(0, 0.1)

    def drift(self, x, law):
        return jnp.zeros_like(x)

    def diffusion(self, x, law):
        return 1 + self.height * wave(x)


class Shaken(SmallRing):
    def diffusion(self, x, law):
        return 0.3 * super().diffusion(x, law)

    def common_diffusion(self, x, law):
        return super().diffusion(x, law)


class Reset(SmallRing):
    """So seldom that the average moves by less than 1e-3."""

    def events(self):
        return [mk.events.Jump(lambda x, law: 0.5, lambda x, law, key: jnp.zeros_like(x))]


def _on_a_circle():
    """The density is the inverse square of the noise, as on a ring."""
    model = Plain(jnp.zeros_like, lambda x: 30 * (1 + x[0] / 2), lambda unit: Sphere())
    return Trap(model, lambda x: x[0], [0.0, 1.0], -0.5)


_FAST = Plain(
    lambda x: [-x[0] + 10 * (x[1] ** 2 - 1), -500 * x[1]], lambda x: jnp.array([0, 1000**0.5])
)
_FAST_NOISE = Plain(
    lambda x: [x[1] ** 2 - x[0], -200 * x[1]], lambda x: jnp.stack([0.5, 10 * jnp.hypot(1, x[1])])
)
_FAST_VELOCITY = Plain(
    lambda x: [x[1], -x[0] - 20 * x[1]], lambda x: jnp.stack([0, jnp.sqrt(25 + 7.5 * x[1] ** 2)])
)
AVERAGES = {
    "small-ring": Trap(SmallRing(), wave, [0.03], -0.5),
    "small-ring-in-time": Trap(SmallRing(), wave, [0.03], -0.5, times=[0.25]),
    "small-ring-shaken": Trap(Shaken(), wave, [0.03], -0.5, 0.04),
    "small-ring-reset": Trap(Reset(), wave, [0.03], -0.5),
    "small-box": _in_a_small_box(),
    "loud-circle": _on_a_circle(),
    "rough-noise": Trap(*HARD["rough-noise"][:3], HARD["rough-noise"].exact[0]),
    "fast-square": Trap(_FAST, lambda x: x[0] ** 2, [0.0, 0.0], 200 / 1001, 0.03),
    "fast-noise": Trap(_FAST_NOISE, lambda x: x[0], [0.0, 0.0], 1 / 3),
    "fast-velocity": Trap(_FAST_VELOCITY, lambda x: x[0] ** 2, [0.0, 0.0], 10 / 13, 0.02),
    "no-order": Trap(
        mk.models.Kuramoto(coupling=0.5), mk.models.Kuramoto.order_parameter, [0.0], 0.0
    ),
    "no-mean": Trap(mk.models.Dawson(sigma=1.3), lambda x, law: abs(law.features[0]), [1.0], 0.0),
}
SLOPES = {
    "large-parameter": Trap(
        Pulled(300.0), lambda x: jnp.exp(-((x[0] - 301) ** 2)), [300.0], 0.4289, 0.01, "h"
    ),
    "odd-feature": Trap(Pulled(300.0), odd_bump, [300.0], 8**-0.5, 0.01, "h"),
    "small-ring-slope": Trap(SmallRing(), wave, [0.03], -1.0, 0.03, "height"),
    "narrow-law": Trap(Pulled(0.0, 0.001), lambda x: x[0] > 0, [0.0], 564.2, 10, "h"),
    "no-noise": Trap(
        Pulled(300.0, 0.0), lambda x: jnp.exp(-((x[0] - 301) ** 2)), [300.0], 2 / math.e, 0.05, "h"
    ),
    "next-to-no-noise": Trap(Pulled(1.0, 2e-5), lambda x: x[0], [0.0], 1.0, 0.01, "h"),
    "tiny-parameter": Trap(Pulled(1e-7), lambda x: x[0], [0.0], 1.0, 0.01, "h"),
}


class Search(NamedTuple):
    model: mk.AbstractModel
    x0: list[float]
    states: list[tuple[float, bool]]  # the value and the stability of each
    tol: float = 3e-3
    f: Callable = lambda x: x[0]

    def solved(self, key, **options):
        run = {"tol": self.tol, "x0": self.x0, "key": key}
        return mk.stationary_states(self.model, self.f, **run | options)


class Column(mk.AbstractModel):
    """Jansen and Rit's, in seconds and mV: three potentials, and then their speeds."""

    input: float = 400.0

    def features(self, y):
        return 5 / (1 + jnp.exp(0.56 * (6 - jnp.stack([y[1] - y[2], 135 * y[0], 33.75 * y[0]]))))

    def drift(self, x, law):
        rates = jnp.array([100.0, 100.0, 50.0])
        sent = law.features * jnp.array([1, 108, 33.75]) + jnp.array([0, self.input, 0])
        push = jnp.array([3.25, 3.25, 22]) * rates * sent
        return jnp.concatenate([x[3:], push - 2 * rates * x[3:] - rates**2 * x[:3]])

    def diffusion(self, x, law):
        return jnp.array([0, 0, 0, 0, 2000.0, 0])


def column_state():
    """The potentials are normal, and the noise spreads only the second, by 1 mV."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)

    def rate(v):
        return 5 / (1 + np.exp(0.56 * (6 - v)))

    def gap(v):
        first = 0.0325 * rate(v + z) @ weights / weights.sum()
        return 0.0325 * (400 + 108 * rate(135 * first)) - 0.44 * 33.75 * rate(33.75 * first) - v

    return scipy.optimize.brentq(gap, 0, 20)


def _steep(y):
    """Its slope overflows."""
    return 1 / (1 + jnp.exp(-40 * y))


def _in_a_loop(gain):
    """It is unstable beyond a gain of 8."""
    return Features(lambda x, m: jnp.stack([-gain * m, x[0], x[1]]) - x, fixed(1), lambda y: y[2])


def _sharing(x, m):
    return (m[1] - 2 * m[0]) * jnp.array([1, -1]) - (x - m)


SEARCHES = {
    "steep-rate": Search(
        Features(lambda x, m: 2 * m - 1 - x, fixed(0.8), _steep),
        [-1.0],
        [(-0.8785, True), (0, False), (0.8785, True)],
    ),
    "past-a-hopf-point": Search(_in_a_loop(8.06), [0.0] * 3, [(0, False)]),
    "conserved-sum": Search(Features(_sharing, fixed(0.1)), [3.0, 0.0], [(1, True)]),
    "beyond-the-noise": Search(
        Features(lambda x, m: 3 * m**2 / (1 + m**2) - x, fixed(0.02)),
        [0.0],
        [(0, True), ((3 - 5**0.5) / 2, False), ((3 + 5**0.5) / 2, True)],
    ),
    "column": Search(Column(), [0.0] * 6, [(column_state(), True)], 0.01, lambda x: x[1] - x[2]),
    "slow-wells": Search(
        Features(lambda x, m: x - x**3 + 0.02 - 0.1 * (x - m), fixed(0.25)),
        [0.0],
        [(-0.9367, True), (-0.3222, False), (0.9840, True)],
    ),
}
