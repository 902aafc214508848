"""Bifurcation diagrams whose special points and states are known, by quadrature or exactly."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.special

import mkvjax as mk
from mkvjax import models


class Tilted(mk.AbstractModel):
    """Dawson's model in a field h."""

    h: float = 0.05
    sigma: float = 0.6

    def features(self, y):
        return y

    def drift(self, x, law):
        return x - x**3 + self.h - (x - law.features)

    def diffusion(self, x, law):
        return self.sigma


class Cycle(mk.AbstractModel):
    """Its mean follows the normal form of a Hopf point at a = 0."""

    a: float = 1.0

    def features(self, y):
        return y

    def drift(self, x, law):
        m = law.features
        return m - x + (self.a - m @ m) * m + 2 * jnp.array([-m[1], m[0]])

    def diffusion(self, x, law):
        return 0.5


class Case(NamedTuple):
    model: mk.AbstractModel
    f: Callable
    x0: list[float]
    parameter: str
    span: tuple[float, float]
    special: list[tuple[str, float]]
    values_at: Callable  # all states' values, at a parameter
    tol: float = 1e-3


def roots(residual, low, high):
    grid = np.linspace(low, high, 300) + 1e-7
    signs = np.sign([residual(each) for each in grid])
    pairs = [grid[n : n + 2] for n in np.flatnonzero(signs[:-1] != signs[1:])]
    return [scipy.optimize.brentq(residual, *pair) for pair in pairs]


def means_of(drift, variance):
    """In one dimension, where `drift(x, mean)` and `variance(x)` give the density by quadrature."""
    x = np.linspace(-8, 8, 2001)

    def residual(mean):
        exponent = scipy.integrate.cumulative_simpson(
            2 * drift(x, mean) / variance(x), x=x, initial=0
        )
        density = np.exp(exponent - exponent.max()) / variance(x)
        return x @ density / density.sum() - mean

    return roots(residual, -2, 2)


def tilted_means(h, sigma):
    return means_of(lambda x, m: h + m - x**3, lambda x: sigma**2 + 0 * x)


def desai_zwanzig_means(sigma):
    return means_of(lambda x, m: 1.32 * x - x**3 - 4 * (x - m), lambda x: sigma**2 + 0.64 * x**2)


def kuramoto_orders(coupling):
    ratio = lambda r: scipy.special.i1(2 * coupling * r) / scipy.special.i0(2 * coupling * r)  # noqa: E731
    return [0, *roots(lambda r: ratio(r) - r, 1e-3, 1)]


def nematic_orders(strength):
    z, weights = np.polynomial.legendre.leggauss(200)

    def residual(order):
        density = weights * np.exp(strength * order * z**2)
        return (1.5 * z**2 - 0.5) @ density / density.sum() - order

    return np.abs(roots(residual, -0.5, 1))


def mean(x):
    return x[0]


DIAGRAMS = {
    "dawson": Case(
        models.Dawson(),
        mean,
        [1.0],
        "sigma",
        (0.6, 1.3),
        [("branch", 0.955978)],
        lambda sigma: tilted_means(0, sigma),
    ),
    "tilted": Case(
        Tilted(),
        mean,
        [1.0],
        "h",
        (-0.3, 0.3),
        [("fold", -0.144877), ("fold", 0.144877)],
        lambda h: tilted_means(h, 0.6),
    ),
    "none": Case(
        Tilted(sigma=1.2), mean, [1.0], "h", (-0.3, 0.3), [], lambda h: tilted_means(h, 1.2)
    ),
    "desai-zwanzig": Case(
        models.DesaiZwanzig(),
        mean,
        [1.0],
        "sigma",
        (1.4, 2.4),
        [("branch", 1.892639)],
        desai_zwanzig_means,
        3e-3,
    ),
    "kuramoto": Case(
        models.Kuramoto(),
        models.Kuramoto.order_parameter,
        [1.0],
        "coupling",
        (0.5, 2.0),
        [("branch", 1.0)],
        kuramoto_orders,
        3e-3,
    ),
    "maier-saupe": Case(
        models.MaierSaupe(sigma=math.sqrt(2)),
        models.MaierSaupe.nematic_order,
        [0.0, 0.0, 1.0],
        "strength",
        (6.0, 8.5),
        [("fold", 6.7315), ("branch", 7.5)],
        nematic_orders,
        1e-2,
    ),
    "cycle": Case(
        Cycle(), lambda x: x @ x, [1.0, 0.0], "a", (-0.5, 0.7), [("hopf", 0.0)], lambda a: [0.25]
    ),
}


class TwoModes(mk.AbstractModel):
    """On a ring, with the pair potential `-cos(2 pi r) - 0.8 cos(4 pi r)` written as a kernel."""

    sigma: float = 1.0

    def domain(self):
        return mk.domains.Periodic(0.0, 1.0)

    def kernel(self, x, y):
        angle = 2 * math.pi * (x - y)
        return 2 * math.pi * (jnp.sin(angle) + 1.6 * jnp.sin(2 * angle))

    def drift(self, x, law):
        return -law.kernel

    def diffusion(self, x, law):
        return self.sigma


def ring_orders(strengths, sigma):
    """`|E exp(2 pi i X)|` of the even states, for a potential with these Fourier coefficients."""
    angles = 2 * np.pi * (np.arange(512) + 0.5) / 512
    waves = np.cos(np.outer(np.arange(1, len(strengths) + 1), angles))

    def residual(means):
        density = scipy.special.softmax(2 / sigma**2 * (strengths * means) @ waves)
        return waves @ density - means

    cluster = np.ones(len(strengths))
    for _ in range(300):
        cluster += residual(cluster)

    starts = (size ** np.arange(1, len(strengths) + 1) ** 2 for size in np.linspace(0.02, 0.98, 13))
    found = (scipy.optimize.root(residual, start, tol=1e-13) for start in [cluster, *starts])
    return [0, *(abs(each.x[0]) for each in found if np.abs(each.fun).max() < 1e-11)]


def opinion_orders(sigma):
    waves = 2 * np.pi * np.arange(1, 61)
    return ring_orders(4 * (np.sin(waves / 4) - waves / 4 * np.cos(waves / 4)) / waves**3, sigma)


_ORDER = models.HegselmannKrause.order_parameter
KERNEL_DIAGRAMS = {
    "hegselmann-krause": Case(
        models.HegselmannKrause(),
        _ORDER,
        [0.5],
        "sigma",
        (0.09, 0.16),
        [("branch", 0.126987)],
        opinion_orders,
    ),
    "two-modes": Case(
        TwoModes(),
        _ORDER,
        [0.5],
        "sigma",
        (0.92, 1.15),
        [("branch", 1.0), ("fold", 1.036385)],
        lambda sigma: ring_orders(np.array([1, 0.8]), sigma),
    ),
}
