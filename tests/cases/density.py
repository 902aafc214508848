"""Cases for the density, whose values come from closed forms or from SciPy's quadrature.

`HARD` has what a grid finds difficult. `in_units` gives any such case in another unit of length.
"""

import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.special
from scipy.stats import cauchy, gamma, norm

import mkvjax as mk
from cases.in_time import Case
from mkvjax import models
from mkvjax.domains import Free, Periodic, Reflecting, Sphere


class Plain(mk.AbstractModel):
    """Without a law. Lengths are in the `unit`, and the functions see them without it."""

    drift_of: Callable
    noise_of: Callable = lambda x: 1.0
    space: Callable = lambda unit: None
    unit: float = 1.0

    def domain(self):
        return self.space(self.unit)

    def drift(self, x, law):
        return self.unit * jnp.asarray(self.drift_of(x / self.unit), x.dtype).reshape(x.shape)

    def diffusion(self, x, law):
        return self.unit * jnp.asarray(self.noise_of(x / self.unit), x.dtype)


def in_units(case, unit):
    model = eqx.tree_at(lambda m: m.unit, case.model, unit)
    return case._replace(model=model, f=lambda x: case.f(x / unit), x0=[unit * x for x in case.x0])


def average(log_density, f, *cuts):
    def integral(g):
        pieces = itertools.pairwise(cuts)
        options = {"epsabs": 0, "epsrel": 1e-12, "limit": 500}
        weighed = lambda x: g(x) * math.exp(log_density(x))  # noqa: E731
        return sum(scipy.integrate.quad(weighed, *ends, **options)[0] for ends in pieces)

    return integral(f) / integral(lambda x: 1)


def half_line(unit):
    return Reflecting(0, math.inf)


def pull(x):
    return -x


def _wells(noise, tilt):
    """The barrier is `1 / (2 noise^2)` e-folds high, and the start is in the lighter well."""
    exact = average(
        lambda x: (x**2 - x**4 / 2 + 2 * tilt * x) / noise**2, lambda x: x, -2, -1, 0, 1, 2
    )
    return Case(Plain(lambda x: x - x**3 + tilt, lambda x: noise), lambda x: x[0], [-1.0], [exact])


def _far_well():
    """A mixture of two normals, 14 of their widths apart."""
    score = jax.grad(lambda x: jnp.logaddexp(-(x[0] ** 2) / 2, -((x[0] - 14) ** 2) / 2 + 1))
    return Case(Plain(lambda x: score(x) / 2), lambda x: x[0], [0.0], [14 / (1 + math.exp(-1))])


def _narrow_push():
    """The drift has a bump that is a 200th of the law's width."""
    log_density = lambda x: -(x**2) + 0.5 * math.erf((x - 0.37) / 0.004)  # noqa: E731
    push = lambda x: jnp.exp(-(((x - 0.37) / 0.004) ** 2)) / (0.008 * math.sqrt(math.pi))  # noqa: E731
    exact = average(log_density, lambda x: x, -8, 0.3, 0.37, 0.44, 8)
    return Case(Plain(lambda x: push(x) - x), lambda x: x[0], [0.0], [exact])


def _rough_noise():
    x = np.linspace(-6, 6, 400_001)
    variance = (1 + 0.5 * np.cos(30 * x)) ** 2
    density = np.exp(scipy.integrate.cumulative_simpson(-2 * x / variance, x=x, initial=0) - 50)
    exact = x**2 @ (density / variance) / np.sum(density / variance)
    return Case(
        Plain(pull, lambda x: 1 + 0.5 * jnp.cos(30 * x)), lambda x: x[0] ** 2, [0.0], [exact]
    )


def _two_noises():
    log_density = lambda x: -(x**2 - 0.09) if x < 0.3 else -(x**2 - 0.09) / 4 - math.log(4)  # noqa: E731
    model = Plain(pull, lambda x: jnp.where(x < 0.3, 1.0, 2.0))
    return Case(
        model, lambda x: x[0] ** 2, [0.0], [average(log_density, lambda x: x**2, -9, 0.3, 20)]
    )


def _from_a_point():
    times = np.array([0, 0.01, 0.5, 3])
    spread = np.sqrt(-np.expm1(-2 * times) / 2) + 1e-300
    exact = norm.cdf((0.9 - np.exp(-times)) / spread)
    return Case(Plain(pull), lambda x: x[0] < 0.9, [1.0], exact, list(times))


_SD = 0.5**0.5
HARD = {
    "indicator": Case(Plain(pull), lambda x: x[0] < 0.3, [1.0], [norm.cdf(0.3 / _SD)]),
    "kink": Case(
        Plain(pull),
        lambda x: jnp.maximum(x[0] - 0.3, 0),
        [1.0],
        [_SD * norm.pdf(0.3 / _SD) - 0.3 * norm.sf(0.3 / _SD)],
    ),
    "narrow-bump": Case(
        Plain(pull),
        lambda x: jnp.exp(-(((x[0] - 0.41) / 0.002) ** 2) / 2) / 0.002,
        [1.0],
        [math.sqrt(2 * math.pi) * norm.pdf(0.41, 0, math.hypot(_SD, 0.002))],
    ),
    "exponential": Case(Plain(pull), lambda x: jnp.exp(3 * x[0]), [1.0], [math.exp(2.25)]),
    "far-and-narrow": Case(
        Plain(lambda x: 300 - x, lambda x: 0.01), lambda x: x[0] > 300.01, [0.0], [norm.sf(2**0.5)]
    ),
    "jumping-drift": Case(Plain(lambda x: -jnp.sign(x - 0.3)), lambda x: x[0] ** 2, [1.0], [0.59]),
    "jumping-noise": _two_noises(),
    "narrow-push": _narrow_push(),
    "rough-noise": _rough_noise(),
    "wall": Case(Plain(pull, space=half_line), lambda x: x[0], [1.0], [math.pi**-0.5]),
    "boundary-layer": Case(
        Plain(lambda x: [300.0], space=lambda unit: Reflecting(-unit, unit)),
        lambda x: 600 * (1 - x[0]),
        [-1.0],
        [1.0],
    ),
    "repelling-wall": Case(
        Plain(lambda x: 0.7 / x - x, space=half_line), lambda x: x[0] ** 2, [1.0], [1.2]
    ),
    "fading-noise": Case(
        Plain(lambda x: 0.1 - x, jnp.sqrt, half_line),
        lambda x: x[0] < 0.01,
        [1.0],
        [gamma.cdf(0.02, 0.2)],
    ),
    "logarithm": Case(
        Plain(lambda x: 1 - x, jnp.sqrt),
        lambda x: jnp.log(x[0]),
        [1.0],
        [scipy.special.digamma(2) - math.log(2)],
    ),
    "logistic": Case(Plain(lambda x: x - x**2, lambda x: 0.8 * x), lambda x: x[0], [1.0], [0.68]),
    "student": Case(Plain(lambda x: -2 * x / (3 + x**2)), lambda x: x[0] ** 2, [1.0], [3.0]),
    "cauchy": Case(Plain(lambda x: -x / (1 + x**2)), lambda x: x[0] < 5, [1.0], [cauchy.cdf(5)]),
    "two-wells": _wells(0.3, 0.03),
    "deep-wells": _wells(0.08, 0.002),
    "far-well": _far_well(),
    "from-a-point": _from_a_point(),
}

_CORRELATED = [[1, 0], [0.6, 0.8]]
HARD_IN_A_PLANE = {
    "disc": Case(Plain(pull), lambda x: x @ x < 0.8, [1.0, 0.0], [-math.expm1(-0.8)]),
    "half-plane": Case(Plain(pull), lambda x: x[0] + x[1] < 0.3, [1.0, 0.0], [norm.cdf(0.3)]),
    "cone": Case(Plain(pull), jnp.linalg.norm, [1.0, 0.0], [math.pi**0.5 / 2]),
    "jumping-drift-2": Case(
        Plain(lambda x: -jnp.sign(x - 0.3)), lambda x: x @ x, [1.0, 0.0], [1.18]
    ),
    # E[XY] is 0.6 E[g'(X)], where (1 - L) g = x and g'(0) = 0: the wall pushes along its normal.
    "aslant-at-a-wall": Case(
        Plain(lambda x: [-1, -x[1]], lambda x: _CORRELATED, lambda unit: [half_line(unit), Free()]),
        lambda x: x[0] * x[1],
        [1.0, 0.0],
        [0.6 * (2 - 3**0.5)],
    ),
    "student-2": Case(
        Plain(lambda x: -3.5 * x / (5 + x @ x)), lambda x: x @ x, [1.0, 0.0], [10 / 3]
    ),
    "torus": Case(
        Plain(
            lambda x: -jnp.sin(x - x[::-1]) - jnp.sin(x) * jnp.array([1, 0]),
            space=lambda unit: Periodic(0, 2 * math.pi * unit),
        ),
        lambda x: jnp.cos(x[1]),
        [1.0, 0.0],
        [(scipy.special.i1(2) / scipy.special.i0(2)) ** 2],
    ),
}


def _quartic(x):
    return (x @ x) ** 2 / 4 - 0.3 * x[0]


def _on_a_sphere(noise):
    return Plain(lambda x: jnp.array([1.0, 0.5, 0.0])[: len(x)], noise, lambda unit: Sphere())


_LENGTH = 2 * 1.25**0.5
OTHERS = {
    "plane-kernel": Case(
        models.Aggregation(confining=_quartic),
        lambda x: jnp.stack([x[0], x @ x]),
        [0.0, 0.0],
        [0.270518, 0.717891],
    ),
    "circle": Case(
        _on_a_sphere(lambda x: 1.0),
        lambda x: x[0],
        [0.0, 1.0],
        [2 / _LENGTH * scipy.special.i1(_LENGTH) / scipy.special.i0(_LENGTH)],
    ),
    # A rotation of the identity is the same noise, but takes the path of a matrix.
    "globe": Case(
        _on_a_sphere(lambda x: [[0, 0.6, 0.8], [1, 0, 0], [0, 0.8, -0.6]]),
        lambda x: x[0],
        [0.0, 0.0, -1.0],
        [2 / _LENGTH * (1 / math.tanh(_LENGTH) - 1 / _LENGTH)],
    ),
    "maier-saupe": Case(
        models.MaierSaupe(), models.MaierSaupe.nematic_order, [0.6, 0.0, 0.8], [0.675086]
    ),
}


class Waves(mk.AbstractModel):
    """On a ring, in the potential `sum of heights[k] cos((k + 1) x)`, pulled towards the mean."""

    heights: np.ndarray

    def domain(self):
        return Periodic(0, 2 * math.pi)

    def features(self, y):
        return jnp.cos(y[0])

    def drift(self, x, law):
        waves = jnp.arange(1.0, len(self.heights) + 1)
        return jnp.sum(self.heights * waves * jnp.sin(waves * x[0])) - law.features * jnp.sin(x) / 2

    def diffusion(self, x, law):
        return 1.0


def waves_gradient(heights):
    """That of m = E cos X, whose density is proportional to `exp(m cos x - 2 potential)`."""
    waves = np.cos(np.outer(np.arange(1, len(heights) + 1), np.arange(4096) * 2 * np.pi / 4096))
    mean = 0.0
    for _ in range(200):
        weights = scipy.special.softmax(mean * waves[0] - 2 * heights @ waves)
        mean = weights @ waves[0]
    covariances = waves @ (weights * (waves[0] - mean))
    return -2 * covariances / (1 - covariances[0])
