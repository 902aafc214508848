"""The halves of a coupled cloud that starts from given rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.field import Features, fixed
from hypothesis import given
from hypothesis import strategies as st

import mkvjax as mk
from mkvjax._steps.halves import dealt

WORDS = np.uint32([3, 4])
deal = jax.jit(dealt)


@given(st.integers(0, 2**16), st.sampled_from([6, 200]), st.sampled_from(["sign", "size", "pair"]))
def test_kinds_that_alternate_are_shared_out(seed, count, kind):
    random, is_odd = np.random.default_rng(seed), np.arange(count) % 2
    signs = random.choice([-1, 1], count) if count > 6 else 1
    second = {
        "sign": 1 - 2 * is_odd,
        "size": signs * (1 + is_odd),
        "pair": signs * (1 - 2 * is_odd),
    }
    order = np.asarray(deal(np.float32([signs + 0 * is_odd, second[kind]]), WORDS))
    assert sorted(order) == list(range(count))
    assert abs(is_odd[order[: count // 2]].sum() - count / 4) <= 2


def test_rows_in_no_order_are_dealt_in_turn():
    columns = np.random.default_rng(0).normal(size=(2, 200)).astype(np.float32)
    np.testing.assert_array_equal(deal(columns, WORDS), [*range(0, 200, 2), *range(1, 200, 2)])


@pytest.mark.parametrize("run", [1, 2, 128])
def test_richardson_is_right_in_any_order_of_the_rows(run):
    """E X = 0, so X has the mean c and the variance 1/2."""
    model = Features(lambda x, m: [x[1] - x[0] + m[0] / 2, 0], fixed(1, 0))
    rows = np.stack([np.zeros(256), (-1.0) ** (np.arange(256) // run)], 1)
    method = mk.Richardson(horizon=40, dt=0.02, particles=256, burn_in=10)
    result = mk.estimate(model, lambda x: jnp.square(x[0]), method, x0=rows, key=jax.random.key(0))
    assert abs(result.value - 1.5) < 4 * result.stderr < 0.04
