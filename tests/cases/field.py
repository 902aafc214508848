"""Models of the kinds that people simulate, with averages that are known without simulation.

The values come from quadrature, continued fractions and closed forms. `VARIANTS` has other
equations of the same kinds, whose values are worked out here.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import mkvjax as mk
from cases import Case, moments
from mkvjax.domains import Free, Periodic, Reflecting, Sphere


class Features(mk.AbstractModel):
    """`drift_of(x, mean of features_of)`, with noise `noise_of(x)`."""

    drift_of: Callable
    noise_of: Callable
    features_of: Callable = lambda y: y
    space: object = None

    def domain(self):
        return self.space

    def features(self, y):
        return self.features_of(y)

    def drift(self, x, law):
        return jnp.asarray(self.drift_of(x, law.features))

    def diffusion(self, x, law):
        return self.noise_of(x)


class Pairs(mk.AbstractModel):
    kernel: Callable
    confinement: float
    sigma: float
    space: object = None

    def domain(self):
        return self.space

    def drift(self, x, law):
        return law.kernel - self.confinement * x

    def diffusion(self, x, law):
        return self.sigma


def fixed(*noise):
    return lambda x: jnp.array(noise if len(noise) > 1 else noise[0], x.dtype)


def phasor(y):
    return jnp.stack([jnp.cos(y[0]), jnp.sin(y[0])])


def pull(x, mean):
    """E sin(Y - X)."""
    return mean[1] * jnp.cos(x[0]) - mean[0] * jnp.sin(x[0])


def order(x, law):
    return jnp.linalg.norm(law.features)


def first(x):
    return x[0]


def square(x):
    return x[0] ** 2


def rotation(speed, space=None):
    model = Features(lambda x, m: [speed + 4 * pull(x, m)], fixed(2**0.5), phasor, space)
    return Case(model, order, [0.0], [0.831462])


def disorder(draw, exact):
    model = Features(lambda x, m: [x[1] + 4 * pull(x, m), 0], fixed(1, 0), phasor)
    return Case(model, order, lambda key: jnp.array([0, draw(key)]), [exact])


def clock(speed):
    model = Features(lambda x, m: [-x[0] + m[0] / 2 + 2 * jnp.cos(x[1]), speed], fixed(1, 0))
    return Case(model, square, [0.0, 0.0], [0.5 + 2 / (0.25 + speed**2)])


def limit_cycle(a, s, speed=2, x0=(1.0, 0.0)):
    def drift(x, m):
        return m - x + (a - m @ m) * m + speed * jnp.array([-m[1], m[0]])

    return Case(Features(drift, fixed(s)), lambda x: x @ x, list(x0), [a + s**2])


def feller(s, exact):
    model = Features(
        lambda x, m: 1 - x + (m - x) / 2, lambda x: s * jnp.sqrt(x), space=Reflecting(0, math.inf)
    )
    return Case(model, lambda x: x[0] < 0.1, [1.0], [exact])


def sampler(kind):
    model = kind(lambda x: -((x[0] - 0.5) ** 2) / 2, support=Reflecting(0, math.inf))
    return Case(model, first, lambda key: jax.random.uniform(key, (1,), maxval=2), [1.009160])


def well(x, m):
    return x[0] - x[0] ** 3 - (x[0] - m[0])


def kinetic(g):
    model = Features(lambda x, m: [x[1], well(x, m) - g * x[1]], fixed(0, (0.64 * g) ** 0.5))
    return Case(model, moments, [1.0, 0.0], [0.666138, 0.672245])


def stiff(k):
    def drift(x, m):
        return [well(x, m) - k * (x[0] - x[1]), k * (x[0] - x[1])]

    return Case(Features(drift, fixed(0.8)), moments, [1.0, 1.0], [0.666138, 0.672245])


def torus_order(x, law):
    angles = 2 * math.pi * law.particles[:, 0]
    return jnp.hypot(law.weights @ jnp.cos(angles), law.weights @ jnp.sin(angles))


def repulsion(power):
    def kernel(x, y):
        apart = jnp.any(x != y)
        return jnp.where(apart, (x - y) / jnp.where(apart, (x - y) @ (x - y), 1) ** (power / 2), 0)

    return kernel


def spread(dim):
    return lambda key: jax.random.normal(key, (dim,))


FIELD = {
    "rotation": rotation(10),
    "rotation-on-a-circle": rotation(10, Periodic(0, 2 * math.pi)),
    "running-phase": Case(
        Features(lambda x, m: 3 - jnp.sin(x), fixed(1)), lambda x: jnp.sin(x[0]), [0.0], [0.165613]
    ),
    "disorder": disorder(lambda key: 1.5 * jax.random.normal(key), 0.727766),
    "heavy-disorder": disorder(lambda key: 0.5 * jax.random.cauchy(key), 0.767895),
    "clock": clock(1.0),
    "limit-cycle": limit_cycle(1.0, 0.5),
    "torus": Case(
        Pairs(lambda x, y: (y - x) * (abs(x - y) < 0.25), 0.0, 0.1, Periodic(0, 1)),
        torus_order,
        [0.5],
        [0.870929],
    ),
    "wall": Case(
        Features(lambda x, m: m / 2 - x, fixed(1), space=Reflecting(0, math.inf)),
        first,
        [1.0],
        [0.715669],
    ),
    "positive-1": feller(1.0, 0.003599),
    "positive-2.5": feller(2.5, 0.258803),
    "support-aldi": sampler(mk.models.ALDI),
    "support-stein": sampler(mk.models.Stein),
    "sphere": Case(
        Features(lambda x, m: m, fixed(0.4**0.5), space=Sphere()), order, [0, 0, 1.0], [0.725882]
    ),
    "stratonovich": Case(
        Features(lambda x, m: 1 + 0.3 * m - x, lambda x: mk.Stratonovich(0.6 * x)),
        moments,
        [1.0],
        [1.923077, 4.738351],
    ),
    "kinetic-0.02": kinetic(0.02),
    "kinetic-1": kinetic(1.0),
    "kinetic-50": kinetic(50.0),
    "stiff-10000": stiff(1e4),
    "singular": Case(Pairs(repulsion(2), 1.0, 0.5), square, spread(1), [0.625]),
}


def _fast_variable(k):
    """The slow variable follows the square of a fast one, whose own variance is 1."""
    model = Features(
        lambda x, m: [x[1] ** 2 / 2 - x[0] + m[0] / 4, -k * x[1]], fixed(0.5, (2 * k) ** 0.5)
    )
    return Case(model, lambda x: jnp.array([x[0], x[1] ** 2]), [0.0, 0.0], [2 / 3, 1.0])


def _follower(k):
    model = Features(lambda x, m: [well(x, m), k * (x[0] ** 2 - x[1])], fixed(0.8))
    return Case(model, lambda x: x, [1.0, 0.0], [0.666138, 0.672245])


def _spinning(speed):
    model = Features(lambda x, m: m / 2 - x + speed * jnp.array([-x[1], x[0]]), fixed(1))
    return Case(model, square, [1.0, 0.0], [0.5])


def _box():
    """A kinetic gas under gravity, over a floor: its height is exponential."""
    model = Features(
        lambda x, m: [x[1], -1 - x[1]], fixed(0, 1), space=[Reflecting(0, math.inf), Free()]
    )
    return Case(model, lambda x: jnp.array([x[0], x[1] ** 2]), [1.0, 0.0], [0.5, 0.5])


def _wright_fisher():
    """Its law is beta(0.5, 1.5)."""
    model = Features(
        lambda x, m: 0.25 - x + (m - 0.25) / 4,
        lambda x: jnp.sqrt(x * (1 - x)),
        space=Reflecting(0, 1),
    )
    return Case(model, lambda x: x[0] < 0.1, [0.5], [scipy.stats.beta.cdf(0.1, 0.5, 1.5)])


def _cut_normal(kind):
    """Two correlated normals, of which the first is positive."""
    precision = np.linalg.inv([[1, 0.7], [0.7, 1]])
    model = kind(lambda x: -x @ precision @ x / 2, support=[Reflecting(0, math.inf), Free()])
    half = (2 / math.pi) ** 0.5
    return Case(model, lambda x: x, lambda key: abs(spread(2)(key)), [half, 0.7 * half])


def _disordered_rates():
    model = Features(lambda x, m: [m[0] / 2 - x[1] * x[0], 0], fixed(1, 0))
    start = lambda key: jnp.array([0, jax.random.uniform(key, minval=1, maxval=3)])  # noqa: E731
    return Case(model, square, start, [math.log(3) / 4])


VARIANTS = {
    "rotation-100": rotation(100, Periodic(0, 2 * math.pi)),
    "spinning-20": _spinning(20),
    "clock-0.1": clock(0.1),
    "clock-2pi": clock(2 * math.pi),
    "clock-30": clock(30.0),
    "limit-cycle-fast": limit_cycle(0.5, 0.3, 10, (0.0, 0.0)),
    "disordered-rates": _disordered_rates(),
    "stiff-10": stiff(10.0),
    "stiff-100": stiff(100.0),
    "stiff-1000": stiff(1000.0),
    "fast-variable": _fast_variable(1e4),
    "follower": _follower(1e3),
    "kinetic-box": _box(),
    "wright-fisher": _wright_fisher(),
    "sediment": Case(
        Features(lambda x, m: [-20.0], fixed(1), space=Reflecting(0, 1)),
        lambda x: 40 * x[0],
        [0.5],
        [1.0],
    ),
    "cut-normal-aldi": _cut_normal(mk.models.ALDI),
    "cut-normal-stein": _cut_normal(mk.models.Stein),
    "log-gas-in-a-plane": Case(Pairs(repulsion(2), 1.0, 0.5), lambda x: x @ x, spread(2), [0.75]),
}
