"""The CPU's and the accelerator's pair sums, against the whole N x N table."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mkvjax._laws.pairs import fused, pair_mean, split, tiled
from mkvjax._laws.pairs.batches import batch_mean
from mkvjax._laws.tick import Setting
from mkvjax._trace.kernel import Kernel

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


def pull_by_loops(a, targets, sources, weights):
    return np.array(
        [
            sum(
                w * (y - x) * np.exp(-a * (y - x) @ (y - x))
                for y, w in zip(sources, weights, strict=True)
            )
            for x in targets
        ]
    )


@functools.cache
def pull_and_derivatives(platform, is_weighted):
    def mean(a, targets, sources, weights):
        def pull(x, y):
            return (y - x) * jnp.exp(-a * jnp.sum((y - x) ** 2))

        weights = weights if is_weighted else None
        return pair_mean(pull, targets, sources, weights, setting=Setting(platform, 2))

    def all_three(point, direction, cotangent):
        return *jax.jvp(mean, point, direction), jax.vjp(mean, *point)[1](cotangent)

    return jax.jit(jax.vmap(all_three))


def assert_equal_to_loops(platform, targets, sources, is_weighted, dtype, seed):
    """Two clouds side by side. A complex step gives the loops' derivative to rounding."""
    random, shapes = np.random.default_rng(seed), [(), (targets, 2), (sources, 2), (sources,)]
    point, direction = (
        tuple(random.uniform(0.2, 1, (2, *shape)).astype(dtype) for shape in shapes)
        for _ in range(2)
    )
    cotangent = random.normal(size=(2, targets, 2)).astype(dtype)
    found = pull_and_derivatives(platform, is_weighted)(point, direction, cotangent)
    value, slope, pulled = jax.device_get(found)
    close = {"atol": 100 * np.finfo(dtype).eps * sources, "rtol": 100 * np.finfo(dtype).eps}
    for cloud in range(2):
        slopes = []
        for moving in range(4):
            there = [each[cloud].astype(complex) for each in point]
            there[moving] = there[moving] + 1e-20j * direction[moving][cloud].astype(float)
            exact = pull_by_loops(*there[:3], there[3] if is_weighted else [1 / sources] * sources)
            slopes.append(exact.imag * 1e20)
            transposed = np.vdot(pulled[moving][cloud], direction[moving][cloud])
            np.testing.assert_allclose(transposed, np.vdot(cotangent[cloud], slopes[-1]), **close)
        np.testing.assert_allclose(value[cloud], exact.real, **close)
        np.testing.assert_allclose(slope[cloud], sum(slopes), **close)


@pytest.mark.parametrize(("targets", "sources"), [(1, 1), (2, 1), (1, 2)])
def test_the_gpus_form_serves_one_source_and_one_target(dtype, targets, sources):
    assert_equal_to_loops("gpu", targets, sources, sources == 2, dtype, seed=0)


SIZES = st.integers(1, 3) | st.integers(1, 40)


@pytest.mark.long
@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
@settings(max_examples=16)
@given(SIZES, SIZES, st.booleans(), st.sampled_from([np.float32, np.float64]), st.integers(0, 99))
def test_every_form_equals_the_loops_at_any_size(platform, targets, sources, weighted, real, seed):
    with jax.enable_x64(True):
        assert_equal_to_loops(platform, targets, sources, weighted, real, seed)


@settings(max_examples=8)
@given(SIZES, SIZES, st.sampled_from([1, 2, 8192]), st.integers(1, 4))
def test_the_gpus_sums_equal_the_loops_however_rows_are_cut(targets, sources, row, rows):
    x, y = (np.cos(np.arange(2 * n, dtype=np.float32)).reshape(n, 2) for n in (targets, sources))
    with mock.patch.multiple(fused, _LONGEST_ROW=row, _MOST_ROWS_A_TURN=rows):
        found = jax.jit(lambda x, y: pair_mean(gaussian, x, y, setting=GPU))(x, y + 1)
    assert_close(found, -pull_by_loops(1, x, y + 1, [1 / sources] * sources), atol=1e-5)


@pytest.mark.parametrize("particles", [1, 2, 9])
def test_the_gpus_means_and_a_full_batch_serve_few_particles(particles):
    x = np.cos(np.arange(2 * particles, dtype=np.float32)).reshape(particles, 2)
    means, batch = jax.jit(
        lambda x: (GPU.means([x.T, x[:, 0] ** 2]), batch_mean(gaussian, x, 0, particles))
    )(x)
    assert_close(means, [x.mean(0), np.mean(x[:, 0] ** 2)], atol=1e-6)
    assert_close(batch, -pull_by_loops(1, x, x, [1 / particles] * particles), atol=1e-6)


def distance(gap):
    return jnp.linalg.norm(gap)


WRAPPED = {
    "cond": lambda gap: jax.lax.cond(gap[0] < 9, distance, jnp.sum, gap),
    "checkpoint": jax.checkpoint(distance),
    "scan": lambda gap: jax.lax.map(jax.jit(distance), gap[None])[0],
    "power": jax.checkpoint(lambda gap: jnp.cbrt(jnp.sum(gap**2) ** 0.75) ** 2),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_distance_has_a_finite_slope_within_branches_and_loops(x64, name):
    def total(points):
        return pair_mean(lambda x, y: WRAPPED[name](x - y), points, points).sum()

    gaps = TARGETS[:, None] - TARGETS[None]
    lengths = np.linalg.norm(gaps, axis=2, keepdims=True) + np.eye(11)[..., None]
    assert_close(jax.jit(jax.grad(total))(TARGETS), 2 * (gaps / lengths).mean(1))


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
