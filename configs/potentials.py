"""The functions that the configs beside this file refer to."""

import jax.numpy as jnp


def quartic(x):
    return jnp.sum(x**2) ** 2 / 4


def log_gaussian(x):
    """Mean (1, -1) and covariance [[1, 0.5], [0.5, 2]], up to a constant."""
    a, b = x[0] - 1, x[1] + 1
    return -(2 * a**2 - a * b + b**2) / 3.5
