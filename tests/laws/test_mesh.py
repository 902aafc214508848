"""The mesh keeps its tolerance, says when it cannot, and refuses what is no convolution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pair_ways import Bell, assert_close, means_by, method_for, pushed, slopes_by, uniform
from reference import KEY

import mkvjax as mk
from mkvjax._adaptive.diagnosis import pilot
from mkvjax._adaptive.levels import rules
from mkvjax._adaptive.levels.hierarchy import Hierarchy
from mkvjax._problem.differences import coordinates_of_differences
from mkvjax._problem.problem import prepare

long = pytest.mark.long


@pytest.mark.parametrize(
    ("dim", "wraps", "platform"),
    [
        (1, 0, "cpu"),
        pytest.param(2, 2, "cpu", marks=long),
        pytest.param(2, 1, "gpu", marks=long),
        pytest.param(3, 2, "cpu", marks=long),
    ],
)
@given(
    seed=st.integers(0, 2**32 - 1),
    width=st.floats(0.06, 0.1),
    spread=st.sampled_from([0, 1e-6, 0.02, 0.15]),
    unit=st.sampled_from([1e-3, 1, 50]),
)
def test_it_keeps_its_tolerance(dim, wraps, platform, seed, width, spread, unit):
    random, model = np.random.default_rng(seed), Bell(width * unit, unit, wraps, dim)
    x = unit * (random.uniform(size=(1, dim)) + spread * random.normal(size=(300, dim)))
    x[:, :wraps] %= unit
    x = x.astype(np.float32)
    (found, account), exact = means_by(model, x, "mesh", platform), model.exact(x)
    assert account.miss <= 1
    for name, rounding in {"push": 1e-6 * width * unit, "count": 0}.items():
        assert np.abs(found[name] - exact[name]).max() < 1e-3 * np.abs(exact[name]).max() + rounding


@long
def test_a_finer_tolerance_takes_a_finer_mesh(x64):
    model, x = Bell(0.05), np.random.default_rng(0).uniform(size=(500, 2))
    found, account = means_by(model, x, "mesh", pairs_tol=1e-7)
    assert_close(found, model.exact(x), 1e-7)
    assert account.choice >= 4


@long
@pytest.mark.parametrize(("dim", "wraps"), [(2, 2), (1, 0)])
def test_slopes_are_those_of_all_pairs_also_at_a_point(dim, wraps):
    model, x = Bell(0.07, 1.0, wraps, dim), np.random.default_rng(0).uniform(size=(300, dim))
    for points in (np.float32(x), np.float32(0 * x + 0.3)):
        found, exact = (slopes_by(model, points, pairs) for pairs in ("mesh", "all"))
        assert_close(found[1], exact[1], 2e-3)
        np.testing.assert_allclose(*map(jax.tree.leaves, (found[0], exact[0])), 2e-3, 1e-5)


class Of(mk.AbstractModel):
    function: object = eqx.field(static=True)
    unit: float = 0.0

    def features(self, y):
        return y[0]

    def kernel(self, x, y, law):
        return self.function(x, y, self.unit, law)

    def drift(self, x, law):
        return jnp.sum(jnp.real(law.kernel)) - x

    def diffusion(self, x, law):
        return 1.0


@pytest.mark.parametrize(
    ("function", "read"),
    [
        (lambda x, y, a, law: jnp.tanh(x[:2] / a - y[:2] / a) * law.features, (0, 1)),
        (lambda x, y, a, law: jnp.where((x == y)[3], 0, jnp.sin(y - x)[3]), (3,)),
        (lambda x, y, a, law: jnp.linalg.norm((x - y) % a), (0, 1, 2, 3)),
        (lambda x, y, a, law: x[0] - y[0] + a * y[0], None),
        (lambda x, y, a, law: x[0] - y[1], None),
        (lambda x, y, a, law: y[2] * (x[0] - y[0]), None),
        (lambda x, y, a, law: jnp.where(x[0] > 1e3, 0, x - y), None),
        (lambda x, y, a, law: jnp.sin(x[0]) * (x - y), None),
    ],
)
def test_a_function_of_differences_is_proved_to_be_one(function, read):
    equation = prepare(Of(function), jnp.sum, np.zeros(4)).equation(8)
    assert coordinates_of_differences(equation) == read


@pytest.mark.parametrize(
    ("function", "why"),
    [(lambda x, y, *_: x * y, "x - y alone"), (lambda x, y, *_: x - y, "reads 4 coordinates")],
)
def test_any_other_kernel_is_refused(function, why):
    with pytest.raises(ValueError, match=why):
        mk.estimate(Of(function), jnp.sum, method_for(8, "mesh"), x0=np.zeros(4), key=KEY)


@long
def test_a_complex_kernel_of_one_coordinate_that_never_dies_away():
    x = np.random.default_rng(0).normal(size=(200, 4)).astype(np.float32)
    model, gaps = (
        Of(lambda x, y, *_: (x - y)[2] * jnp.exp(1j * (x - y)[2])),
        x[:, 2:3] - x[None, :, 2],
    )
    assert_close(means_by(model, x, "mesh")[0], np.mean(gaps * np.exp(1j * gaps), 1), 1e-3)


@long
def test_a_miss_is_a_warning():
    model, method = Of(lambda x, y, *_: jnp.sign(x - y)), method_for(4096, "mesh", pairs_tol=1e-5)
    run = {"x0": lambda key: uniform(key)[:1], "key": KEY}
    assert any("missed pairs_tol" in w for w in mk.estimate(model, jnp.sum, method, **run).warnings)
    with pytest.warns(UserWarning, match="missed pairs_tol"):
        mk.step(model, mk.init(model, method, **run))


@long
def test_a_run_and_its_gradient_on_shards_are_those_of_all_pairs():
    def of(pairs, **run):
        def value(width):
            model, method = Bell(width, wraps=1, dim=1), method_for(1001, pairs)
            result = mk.estimate(model, pushed, method, x0=lambda k: uniform(k)[:1], key=KEY, **run)
            return result.value, result

        return jax.jit(jax.grad(value, has_aux=True))(0.05)

    (found, result), (exact, whole) = of("mesh", devices=2, split="particles"), of("all")
    np.testing.assert_allclose([found, result.value], [exact, whole.value], rtol=2e-3)
    assert result.cost < whole.cost / 10 and not any("mesh" in w for w in result.warnings)


class Springs(mk.AbstractModel):
    """Its variance is 1 / 4."""

    def kernel(self, x, y):
        return y - x

    def drift(self, x, law):
        return law.kernel - x

    def diffusion(self, x, law):
        return 1.0


@long
def test_adaptive_takes_a_mesh_for_large_clouds_and_counts_its_bias(monkeypatch):
    monkeypatch.setattr(pilot, "_FOR_A_KERNEL", (128, 1024))
    monkeypatch.setattr(rules, "_MESH_PROGRAMS", 1)
    measured = Hierarchy._mesh_bias
    monkeypatch.setattr(Hierarchy, "_mesh_bias", lambda *given: measured(*given) + 0.0015)
    run = {"x0": [0.0], "key": KEY, "times": [1.0]}
    result = mk.evolve(Springs(), lambda x: x[0] ** 2, mk.Adaptive(tol=0.01), **run)
    assert result.converged and result.plan.pairs == "mesh", result.history
    assert abs(result.value[0] - (1 - np.exp(-4)) / 4) < 3 * result.rmse[0]
    assert 0.0015 < result.errors.particles[0] < 0.002
    assert result.rmse[0] > np.hypot(result.stderr[0], 0.0015)
