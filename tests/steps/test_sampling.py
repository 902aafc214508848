"""The CPU's quick forms of `jax.random`, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from mkvjax._base.threefry import threefry
from mkvjax._trace.sampling import _erf_inv, _log1p, with_quick_draws


def several(key, dtype):
    first, second = jax.random.split(key)
    normals = jax.random.normal(first, (2, 3), dtype).ravel()
    return jnp.append(normals, jax.random.exponential(second, dtype=dtype))


DRAWS = [
    several,
    pytest.param(
        lambda key, _: jax.random.key_data(jax.random.split(key, 9)) % 999, marks=pytest.mark.long
    ),
    pytest.param(lambda key, _: jax.random.randint(key, (2,), 0, 77), marks=pytest.mark.long),
    pytest.param(
        lambda key, dtype: jax.random.gamma(key, 2.5, dtype=dtype), marks=pytest.mark.long
    ),
]


@pytest.mark.parametrize("draw", DRAWS)
def test_the_draws_are_those_of_jax(draw, dtype):
    def both(key):
        return with_quick_draws(lambda: draw(key, dtype), threefry), draw(key, dtype)

    ours, theirs = jax.jit(jax.vmap(both))(jax.random.split(jax.random.key(3), 2000))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_the_elementary_functions_hold_up_to_their_ends():
    sizes = np.geomspace(1e-30, 1, 400, dtype=np.float32)
    x = np.concatenate([sizes, -sizes, 1 - sizes, np.float32([0, -2, np.inf, np.nan])])
    with np.errstate(all="ignore"):
        exact = np.log1p(x.astype(float)), scipy.special.erfinv(x.astype(float))
    np.testing.assert_allclose(jax.jit(lambda x: (_log1p(x), _erf_inv(x)))(x), exact, rtol=1e-6)
