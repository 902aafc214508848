"""The CPU's and the accelerator's pair sums, against the whole N x N table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mkvjax._laws.pairs import batch_mean, fused, pair_mean, split, tiled
from mkvjax._laws.pairs.kernel import Kernel
from mkvjax._laws.tick import Setting

MATRIX = np.array([[1.0, 0.3, 0.0], [-0.2, 0.5, 0.1], [0.0, 0.4, 0.8]])
KERNELS = {
    "rational": lambda a, x, y: (x - y) / (a + jnp.sum((x - y) ** 2)),
    "indexing": lambda a, x, y: jnp.stack([x[0] * y[-1], a * x[::-1][1]]) + jnp.pad(y[1:2], (1, 0)),
    "products": lambda a, x, y: (jnp.outer(x, y).T @ (MATRIX @ x), jnp.tanh(a * x @ y)),
    "pytree": lambda a, x, y: {"max": jnp.max(x - y), "cross": jnp.cross(x, a * y), "own": x},
    "branches": lambda a, x, y: jnp.where(jnp.all(x > y), jax.nn.softplus(x), jnp.roll(y, 1) * a),
    "unsplittable": lambda a, x, y: jnp.cumsum(jnp.sort(x * y)) * y[jnp.argmax(x)] * a,
    "large": lambda a, x, y: jnp.tanh(a * jnp.outer(jnp.arange(20.0), x - y)).sum(0),
}
RANDOM = np.random.default_rng(0)
TARGETS, SOURCES = RANDOM.normal(size=(11, 3)), RANDOM.normal(size=(21, 3))
WEIGHTS = np.append(RANDOM.dirichlet(np.ones(13)), np.zeros(8))


def table_mean(kernel, a, targets, sources, weights):
    table = jax.vmap(jax.vmap(kernel, (None, None, 0)), (None, 0, None))(a, targets, sources)
    return jax.tree.map(lambda values: jnp.einsum("j,ij...->i...", weights, values), table)


def value_and_derivatives(mean):
    def all_three(*point):
        direction = jax.tree.map(jnp.cos, point)
        value, forward = jax.jvp(mean, point, direction)
        return value, forward, jax.vjp(mean, *point)[1](jax.tree.map(jnp.sin, value))

    return jax.jit(all_three)(np.float64(1.3), TARGETS, SOURCES)


def assert_close(found, expected, atol=1e-11):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=atol), found, expected)


@pytest.mark.parametrize("name", KERNELS)
def test_values_and_both_derivatives_match_the_table(x64, name):
    kernel = KERNELS[name]
    traced, _ = Kernel.trace(lambda x, y: kernel(1.3, x, y), TARGETS)
    assert split.CPU.suits(traced, len(TARGETS)) == (name != "large")
    found = value_and_derivatives(
        lambda a, t, s: pair_mean(lambda x, y: kernel(a, x, y), t, s, WEIGHTS, jnp.int32(13))
    )
    assert_close(found, value_and_derivatives(lambda *point: table_mean(kernel, *point, WEIGHTS)))


@pytest.mark.parametrize("tile", [100, tiled.ACCELERATOR_TILE])
def test_the_accelerators_form_matches_the_table(x64, tile):
    def by_tiles(a, targets, sources):
        kernel, constants = Kernel.trace(lambda x, y: KERNELS["rational"](a, x, y), targets)
        return tiled.pair_sum(kernel, constants, targets, sources, None, None, tile)[0]

    expected = value_and_derivatives(lambda *p: table_mean(KERNELS["rational"], *p, np.ones(21)))
    assert_close(value_and_derivatives(by_tiles), expected)


GPU = Setting("gpu", 1)


@pytest.mark.parametrize("name", KERNELS)
def test_the_gpus_form_and_both_its_derivatives_match_the_table(x64, name):
    kernel = KERNELS[name]
    traced, _ = Kernel.trace(lambda x, y: kernel(1.3, x, y), TARGETS)
    if name in ("rational", "indexing", "products", "branches", "unsplittable"):
        assert split.GPU.suits(traced, len(TARGETS)) == (name != "unsplittable")
    found = value_and_derivatives(
        lambda a, t, s: pair_mean(lambda x, y: kernel(a, x, y), t, s, WEIGHTS, jnp.int32(13), GPU)
    )
    assert_close(found, value_and_derivatives(lambda *point: table_mean(kernel, *point, WEIGHTS)))


@pytest.mark.parametrize(("row", "rows"), [(8, 16), (2, 4)], ids=["rows", "turns"])
def test_the_gpus_form_cuts_and_pads_many_sources(x64, monkeypatch, row, rows):
    monkeypatch.setattr(fused, "_LONGEST_ROW", row)
    monkeypatch.setattr(fused, "_MOST_ROWS_A_TURN", rows)
    kernel = KERNELS["rational"]
    found = value_and_derivatives(
        lambda a, t, s: pair_mean(lambda x, y: kernel(a, x, y), t, s[:19], setting=GPU)
    )
    weights = (np.arange(21) < 19) / 19
    assert_close(found, value_and_derivatives(lambda *point: table_mean(kernel, *point, weights)))


@given(st.integers(1, 10**7))
def test_padded_sources_are_cut_as_they_were_padded_for(sources):
    padded = sources + -sources % fused.multiple(sources, 1)
    turns, rows = fused._layout(padded)
    assert padded % (turns * rows) == 0 and padded / (turns * rows) <= fused._LONGEST_ROW


def test_second_derivatives_pass_through_the_fast_path(x64):
    def curvature(mean):
        return jax.jit(jax.hessian(lambda a: jnp.sum(mean(a, a * TARGETS[:, :1]) ** 2)))(1.3)

    kernel = KERNELS["rational"]
    found = curvature(lambda a, t: pair_mean(lambda x, y: kernel(a, x, y), t, t))
    assert_close(found, curvature(lambda a, t: table_mean(kernel, a, t, t, np.ones(11) / 11)))


def gaussian(x, y):
    return (x - y) * jnp.exp(-jnp.sum((x - y) ** 2))


force = jax.jit(lambda points: pair_mean(gaussian, points, points))


@given(st.integers(0, 2**32 - 1), st.floats(-3, 3))
def test_forces_cancel_and_follow_a_permutation_and_a_shift(seed, shift):
    random = np.random.default_rng(seed)
    points, order = random.normal(size=(37, 2)).astype(np.float32), random.permutation(37)
    np.testing.assert_allclose(np.sum(force(points), 0), 0, atol=1e-5)
    moved = force(points[order] + np.float32(shift))
    np.testing.assert_allclose(moved, np.asarray(force(points))[order], atol=1e-5)


def test_random_batches_are_unbiased_over_their_shifts(x64):
    batches = jax.jit(jax.vmap(lambda shift: batch_mean(gaussian, TARGETS, shift, 5)))(
        jnp.arange(11)
    )
    gaps = TARGETS[:, None] - TARGETS[None]
    table = gaps * np.exp(-(gaps**2).sum(-1, keepdims=True))
    assert_close(batches.mean(0), table.mean(1))
    assert_close(batches[9, 4], table[4, [2, 3, 4, 5, 6]].mean(0))


def test_no_buffer_is_quadratic_in_the_particles():
    points = jax.ShapeDtypeStruct((50_000, 3), np.float32)
    assert force.lower(points).compile().memory_analysis().temp_size_in_bytes < 50_000 * 200
