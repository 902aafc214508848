"""Problems whose invariant averages are known without simulation.

The nonlinear values come from quadrature of the stationary Fokker-Planck equation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import mkvjax as mk
from mkvjax import models


class Case(NamedTuple):
    model: mk.AbstractModel
    f: Callable
    x0: list[float]
    exact: list[float]


class LinearSystem(mk.AbstractModel):
    """`dX = (A X + beta E[Y]) dt + S dW`."""

    matrix: np.ndarray
    noise: np.ndarray
    beta: float

    def features(self, y):
        return y

    def drift(self, x, law):
        return self.matrix @ x + self.beta * law.features

    def diffusion(self, x, law):
        return self.noise


def moments(x):
    return jnp.stack([x[0], x[0] ** 2])


def products(x):
    return jnp.stack([x[0], x[0] ** 2, x[0] * x[1], x[1] ** 2])


def linear_system(matrix, noise, beta):
    matrix, noise = np.array(matrix, float), np.array(noise, float)
    covariance = scipy.linalg.solve_continuous_lyapunov(matrix, -noise @ noise.T)
    exact = [0, covariance[0, 0], covariance[0, 1], covariance[1, 1]]
    return Case(LinearSystem(matrix, noise, beta), products, [1.0, 1.0], exact)


def scalar(model, mean, second_moment, x0=1.0):
    return Case(model, moments, [x0], [mean, second_moment])


def kuramoto(ratio, order):
    return Case(
        models.Kuramoto(coupling=ratio / 2), models.Kuramoto.order_parameter, [1.0], [order]
    )


CASES = {
    "dawson-0.5": scalar(models.Dawson(sigma=0.5), 0.9224539, 0.9029737),
    "dawson-0.8": scalar(models.Dawson(sigma=0.8), 0.6661378, 0.6722453),
    "dawson-1.2": scalar(models.Dawson(sigma=1.2), 0, 0.5735866),
    "dawson-1.6": scalar(models.Dawson(sigma=1.6), 0, 0.7647821),
    "curie-weiss": scalar(models.CurieWeiss(), 0, 0.893465),
    "desai-zwanzig-1.5": scalar(models.DesaiZwanzig(sigma=1.5), 0.7121909, 0.7853358),
    "desai-zwanzig-2.5": scalar(models.DesaiZwanzig(sigma=2.5), 0, 0.7225078),
    "aggregation-attracting": scalar(models.GaussianAggregation(strength=1.0), 0, 0.344902),
    "aggregation-repelling": scalar(models.GaussianAggregation(strength=-2.0), 0, 0.8904498),
    "kuramoto-3": kuramoto(3, 0.724159),
    "kuramoto-4": kuramoto(4, 0.831462),
    "kuramoto-8": kuramoto(8, 0.930152),
    "linear-slow-far": scalar(models.Linear(alpha=1.0, beta=0.95), 0, 0.5, x0=20.0),
    "linear-non-gradient": linear_system([[-1, 2], [-1, -1.5]], [[1, 0], [0.5, 1]], 0.5),
    "linear-degenerate": linear_system([[0, 1], [-1, -1]], [[0], [1]], 0.2),
}
