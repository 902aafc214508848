"""A score that both the kernel and the drift need is computed once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mkvjax as mk
from mkvjax._laws.pairs import pair_mean
from mkvjax._problem.law import Law
from mkvjax._problem.problem import prepare

DATA = np.random.default_rng(0).normal(size=(77, 12))


def log_density(data, x):
    return -jnp.sum(jax.nn.softplus(data @ x))


@pytest.mark.parametrize(
    "density",
    [lambda x: log_density(DATA, x), jax.tree_util.Partial(log_density, DATA)],
    ids=["constant", "parameter"],
)
def test_the_data_are_multiplied_once_each_way(density):
    def drifts(equation, columns):
        kernel = pair_mean(equation.kernel_under({}), columns.T, columns.T)
        each = jax.vmap(lambda x, mean: equation.drift(x, Law._of(kernel=mean)), (1, 0))
        return each(columns, kernel)

    equation = prepare(mk.models.Stein(density), jnp.sum, np.zeros(12, np.float32)).equation(16)
    compiled = jax.jit(drifts).lower(equation, np.zeros((12, 16), np.float32)).compile()
    # The other two products are those of the pair sum.
    assert len(re.findall(r" dot\(", compiled.as_text())) == 4
