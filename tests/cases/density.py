"""More cases for the density, with values from quadrature or closed forms."""

import jax.numpy as jnp

from cases import Case
from cases.field import Pairs
from mkvjax import models


def _quartic(x):
    return (x @ x) ** 2 / 4 - 0.3 * x[0]


MORE = {
    "plane-kernel": Case(
        models.Aggregation(confining=_quartic),
        lambda x: jnp.stack([x[0], x @ x]),
        [0.0, 0.0],
        [0.270518, 0.717891],
    ),
}
