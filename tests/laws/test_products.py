"""Pair sums as matrix products, against NumPy's loops in float64."""

import functools
import re

import h100
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from mkvjax._laws.pairs import pair_mean, products
from mkvjax._laws.tick import Setting
from mkvjax._trace import terms
from mkvjax._trace.kernel import Kernel
from mkvjax.domains import Reflecting
from mkvjax.models import Aggregation, Stein

DIM = 24
RANDOM = np.random.default_rng(0)
CLOUD = RANDOM.normal(size=(37, DIM))
SCALES = RANDOM.uniform(0.5, 2, DIM).astype(np.float32)
ROOT = (np.eye(DIM) + np.tril(RANDOM.normal(size=(DIM, DIM))) / 8).astype(np.float32)


def typed(array, x):
    return array.astype(x.dtype)


def square(gap):
    return (gap**2).sum()


def bump(xp, gap):
    return xp.exp(-square(gap) / 20)


def guarded(xp, gap):
    r2 = gap @ gap
    return xp.where(r2 > 0, gap / xp.where(r2 > 0, r2, 1) ** 1.5, 0)


def whitened(xp, x, y):
    linalg = (scipy if xp is np else jax.scipy).linalg
    return bump(xp, linalg.solve_triangular(typed(ROOT, x), x - y, lower=True))


# Each runs in NumPy too.
PROVED = {
    "stein": lambda xp, x, y: bump(xp, x - y) * ((x - y) / 10 - xp.tanh(y)),
    "multiquadric": lambda xp, x, y: (
        -y * (1 + square(x - y)) ** -0.5 + (x - y) * (1 + square(x - y)) ** -1.5
    ),
    "distance": lambda xp, x, y: (y - x) * xp.exp(-xp.linalg.norm(x - y)),
    "singular": lambda xp, x, y: guarded(xp, x - y),
    "softened": lambda xp, x, y: (x - y) / (square(x - y) + 1e-12),
    "equality": lambda xp, x, y: xp.where(xp.all(x == y), 0, (x - y) / square(x - y)),
    "mahalanobis": lambda xp, x, y: (
        xp.exp(-(x - y) @ typed(ROOT @ ROOT.T, x) @ (x - y) / 50) * (typed(ROOT, x) @ (x - y))
    ),
    "whitened": whitened,
    "solved": lambda xp, x, y: 1 / (1 + square(xp.linalg.solve(typed(ROOT, x), x - y))),
    "scales": lambda xp, x, y: bump(xp, (x - y) / typed(SCALES, x)) * (x - y) * typed(SCALES, x),
    "shifted": lambda xp, x, y: bump(xp, x - y - typed(SCALES, x)) * (y + 1),
    "attention": lambda xp, x, y: (xp.exp(x @ y / 24) * y, xp.exp(x @ y / 24)),
    "discrepancy": lambda xp, x, y: bump(xp, x - y) * ((x - y) @ (xp.sin(x) - xp.cos(y))),
    "flocking": lambda xp, x, y: xp.pad((y - x)[12:] / (1 + square((x - y)[:12])), (12, 0)),
    "few": lambda xp, x, y: xp.exp(-square(x - y) / typed(SCALES[:3], x) / 30) * (x - y)[:3],
    "tapered": lambda xp, x, y: bump(xp, x - y) * xp.cos(x) * (xp.sin(y) * (x - y) + y),
    "pytree": lambda xp, x, y: {"own": x, "gap": (x - y).reshape(4, 6), "one": 1.0, "y": y[0]},
}
UNPROVED = {
    "by coordinate": lambda x, y: jnp.tanh(x - y),
    "manhattan": lambda x, y: (x - y) * jnp.abs(x - y).sum(),
    "squares": lambda x, y: (x - y) ** 2,
    "outer": lambda x, y: jnp.outer(x - y, x - y),
    "periodic": lambda x, y: square(x - y - jnp.round(x - y)),
    "weighted by x": lambda x, y: jnp.sum(x * (x - y) ** 2),
    "a rounded element": lambda x, y: 1 / (ROOT @ (x - y))[0],
    "short vectors alone": lambda x, y: (x - y)[:3] / (1 + square(x[3:6] - y[3:6])),
    "nothing": lambda x, y: (),
    "complex": lambda x, y: jnp.exp(1j * x @ y),
    "half precision": lambda x, y: square((x - y).astype(jnp.float16)).astype(x.dtype),
}


def is_proved(kernel, cloud):
    traced, constants = Kernel.trace(kernel, cloud)
    return products.CPU.suits(traced, constants, cloud, cloud)


def assert_equal_to_loops(found, kernel, targets, sources, weights=None, roundings=100):
    """Each target's error is measured against the sum of the sizes of its own terms."""
    eps = np.finfo(targets.dtype).eps
    weights = np.full(len(sources), 1 / len(sources)) if weights is None else weights
    for place, x in enumerate(targets.astype(float)):
        with np.errstate(all="ignore"):
            values = [jax.tree.leaves(kernel(np, x, y)) for y in sources.astype(float)]
        for mean, column in zip(jax.tree.leaves(found), zip(*values, strict=True), strict=True):
            assert mean.dtype == targets.dtype
            size = np.tensordot(weights, np.abs(column), 1).max()
            error = np.abs(np.asarray(mean)[place] - np.tensordot(weights, column, 1)).max()
            assert error <= roundings * eps * size + 1e-30


@functools.cache
def mean_of(name):
    return jax.jit(lambda cloud: pair_mean(functools.partial(PROVED[name], jnp), cloud, cloud))


@pytest.mark.parametrize("name", PROVED)
def test_a_proved_kernel_equals_the_loops_without_summing_anything_again(monkeypatch, name):
    monkeypatch.setattr(products, "_mended", lambda form, sums, *_: sums)
    kernel, cloud = functools.partial(PROVED[name], jnp), CLOUD.astype(np.float32)
    assert is_proved(kernel, cloud)
    found = jax.jit(lambda cloud: pair_mean(kernel, cloud, cloud))(cloud)
    assert_equal_to_loops(found, PROVED[name], cloud, cloud)


@pytest.mark.parametrize("name", UNPROVED)
def test_other_kernels_are_declined(name):
    assert not is_proved(UNPROVED[name], CLOUD.astype(np.float32))


def test_ready_models_and_kernels_written_with_grad_are_proved():
    def svgd(k):
        return lambda x, y: k(x, y) * jax.grad(square)(y) + jax.grad(k, 1)(x, y)

    kernels = [
        svgd(lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2))),
        svgd(jax.jit(lambda x, y: (1 + jnp.dot(x - y, x - y)) ** -0.5)),
        svgd(jax.checkpoint(lambda x, y: jax.nn.softplus(-jnp.linalg.norm(x - y)))),
        Aggregation().kernel,
        Stein(square).kernel,
        Stein(square, support=Reflecting(-9.0, 9.0)).kernel,
    ]
    cloud = CLOUD.astype(np.float32)
    assert [is_proved(kernel, cloud) for kernel in kernels] == [True] * len(kernels)


ODD = np.arange(len(CLOUD))[:, None] % 2
HARD = {
    "far from the origin": CLOUD + 1e4,
    "tight clusters": CLOUD / 100 + 1e3 * ODD,
    "wide clusters": CLOUD + 30 * ODD,
    "clusters that are just not near": CLOUD + 7 * ODD,
    "an outlier": np.vstack([CLOUD[1:], np.full(DIM, 1e6)]),
    "one point": np.full_like(CLOUD, 0.3),
    "twins": np.vstack([CLOUD[:-3], CLOUD[:2], CLOUD[2] + 1e-4]),
    "a line": CLOUD[:, :1] * SCALES[None],
}


@pytest.mark.parametrize("name", ["stein", "singular", "softened", "equality"])
def test_hard_clouds_keep_their_digits(dtype, name):
    for cloud in HARD.values():
        cloud = cloud.astype(dtype)
        assert_equal_to_loops(mean_of(name)(cloud), PROVED[name], cloud, cloud)


def test_tight_clusters_would_lose_their_digits_without_the_test_for_near_pairs(monkeypatch):
    monkeypatch.setattr(terms, "_NEAR", -1.0)
    cloud = HARD["tight clusters"].astype(np.float32)
    found = mean_of.__wrapped__("stein")(cloud)
    with pytest.raises(AssertionError):
        assert_equal_to_loops(found, PROVED["stein"], cloud, cloud, roundings=10**4)


def test_a_cloud_does_not_feel_the_near_pairs_of_the_cloud_beside_it():
    clouds = np.float32([[CLOUD, CLOUD], [CLOUD, HARD["tight clusters"]]])
    alone, beside = map(jax.jit(jax.vmap(mean_of("singular"))), clouds)
    np.testing.assert_array_equal(alone[0], beside[0])
    assert_equal_to_loops(beside[1], PROVED["singular"], clouds[1, 1], clouds[1, 1])


@pytest.mark.parametrize(
    ("platform", "targets"), [("cpu", 37), ("cpu", 17), ("gpu", 37), ("tpu", 17)]
)
def test_weights_and_a_path_that_fills_up_are_served_in_ragged_tiles(
    x64, monkeypatch, platform, targets
):
    form = products.Form(1, (5, 1 if platform == "cpu" else 3), 0)
    monkeypatch.setattr(products, "CPU", form)
    monkeypatch.setattr(products, "on_an_accelerator", lambda clouds: form)
    monkeypatch.setattr(products, "_FEWEST_ROWS", 7)
    monkeypatch.setattr(products, "_PANEL", 1)
    kernel, sources = functools.partial(PROVED["singular"], jnp), HARD["twins"]
    mean = jax.jit(functools.partial(pair_mean, kernel, setting=Setting(platform, 1)))
    for filled in (1, 14, 37):
        weights = np.random.default_rng(filled).uniform(size=37) * (np.arange(37) < filled)
        found = mean(sources[:targets], sources, weights, np.int32(filled))
        assert_equal_to_loops(found, PROVED["singular"], sources[:targets], sources, weights)


def test_derivatives_are_finite_and_right_at_coincident_particles(x64):
    cloud = np.random.default_rng(0).normal(size=(16, 40))
    cloud[1] = cloud[0]
    direction = np.cos(cloud)

    def pull(xp, a, x, y):
        return (y - x) * xp.exp(-a * xp.sqrt(square(x - y)))

    def total(step):
        moved = cloud + step * direction
        return jnp.sum(pair_mean(functools.partial(pull, jnp, 0.3 + step), moved, moved) ** 2)

    def by_loops(step):
        moved = cloud + step * direction
        return sum(square(np.mean([pull(np, 0.3 + step, x, y) for y in moved], 0)) for x in moved)

    down, here, up = map(by_loops, (-1e-5, 0, 1e-5))
    slopes = jax.jit(lambda s: (jax.jacfwd(total)(s), *jax.jvp(jax.grad(total), (s,), (1.0,))))(0.0)
    slope, curvature = (up - down) / 2e-5, (up - 2 * here + down) / 1e-10
    np.testing.assert_allclose(slopes, [slope, slope, curvature], rtol=1e-5)


def test_a_loop_can_be_differentiated_after_a_derivative_that_the_sum_had_no_part_in():
    def total(scale, start):
        def step(carry, _):
            cloud, total = carry
            return (cloud + mean_of("stein")(cloud), total + scale * cloud.sum()), None

        return jax.lax.scan(step, (start, 0.0), length=2)[0][1]

    jax.eval_shape(jax.grad(lambda start: jax.grad(total)(1.0, start)), CLOUD.astype(np.float32))


VECTORS = st.recursive(
    st.sampled_from(["x", "y", "(x - y)", "(y - x)", "xp.sin(y)", "xp.cos(x)", "v"]),
    lambda vector: st.builds(
        str.format,
        st.sampled_from(
            [
                "({} + {})",
                "({} - {} / 3)",
                "({} * {})",
                "(A @ {})",
                "(-{})[::-1]",
                "({} / (1 + square({})))",
                "(xp.tanh({} @ {} / 24) * {})",
                "({}[3] * {})",
                "xp.where({}.sum() > 0.123, {}, {})",
                "xp.concatenate([{}[:10], {}[10:]])",
            ]
        ),
        vector,
        vector,
        vector,
    ),
    max_leaves=9,
)


def assert_generated_kernel_equals_the_loops(first, second, cloud):
    def kernel(xp, x, y):
        names = {"xp": xp, "x": x, "y": y, "A": typed(ROOT, x), "v": typed(SCALES, x)}
        return eval(f"{first} / (1 + square({second}))", globals(), names)

    cloud = HARD[cloud][-16:]
    with jax.enable_x64(True):
        found = jax.jit(lambda c: pair_mean(functools.partial(kernel, jnp), c, c))(cloud)
    exact = [np.mean([kernel(np, x, y) for y in cloud], 0) for x in cloud]
    np.testing.assert_allclose(found, exact, atol=1e-10 * (1 + np.abs(exact).max()))


GENERATED = given(VECTORS, VECTORS, st.sampled_from(["twins", "wide clusters"]))


@settings(max_examples=10)
@GENERATED
def test_generated_kernels_equal_the_loops(first, second, cloud):
    assert_generated_kernel_equals_the_loops(first, second, cloud)


@pytest.mark.long
@settings(max_examples=50)
@GENERATED
def test_many_generated_kernels_equal_the_loops(first, second, cloud):
    assert_generated_kernel_equals_the_loops(first, second, cloud)


def stein_total(platform):
    kernel = Stein(square, 3.0).kernel
    return lambda x: jnp.sum(pair_mean(kernel, x, x, setting=Setting(platform, 1)) ** 2)


@pytest.mark.parametrize("platform", ["cpu", pytest.param("gpu", marks=pytest.mark.long)])
def test_products_are_exact_and_no_buffer_is_quadratic(platform):
    if platform == "gpu" and (reason := h100.why_not()):
        pytest.skip(reason)
    total, points = stein_total(platform), jax.ShapeDtypeStruct((60_000, 50), np.float32)
    dots = re.findall("dot_general.*", jax.jit(total).lower(points).as_text())
    assert len(dots) >= 2 and all("HIGHEST" in dot for dot in dots)
    for function in (total, jax.grad(total)):
        if platform == "gpu":
            compiled = h100.compiled(function, points)
        else:
            compiled = jax.jit(function).lower(points).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 20 * 4 * points.size
