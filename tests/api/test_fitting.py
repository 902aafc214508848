import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import KEY, Mixed, mixed_step, model_of
from scipy.stats import multivariate_normal, norm

import mkvjax as mk
from mkvjax._loop.devices import Placement
from mkvjax.domains import Free, Periodic, Reflecting, Sphere

RANDOM = np.random.default_rng(0)
PATHS, TIMES = RANDOM.normal(size=(4, 5, 2)) / 2, np.array([0.0, 0.3, 0.35, 1.0])
SHARES = np.full(5, 0.2)


def mixed_coefficients(x):
    drift = mixed_step(x, x, SHARES, np.zeros((5, 3)), 1.0) - x
    columns = [mixed_step(x, x, SHARES, np.tile(e, (5, 1)), 1.0) - x - drift for e in np.eye(3)]
    return drift, np.stack(columns, -1)


def test_coefficients_under_every_view(dtype):
    found = mk.coefficients(Mixed(), PATHS[0].astype(dtype))
    for own, expected in zip(found, mixed_coefficients(PATHS[0]), strict=True):
        assert own.dtype == dtype
        np.testing.assert_allclose(own, expected, atol=50 * np.finfo(dtype).eps)


def test_coefficients_of_a_dict_are_itos():
    model = model_of(
        lambda x, law: {"u": -x["u"], "v": law.features["u"] * jnp.ones(2)},
        lambda x, law: mk.Stratonovich({"u": 2 * x["u"], "v": 0.5}),
        features=lambda y: y,
    )
    drift, noise = mk.coefficients(model, {"u": np.array([1.0, 2, 6]), "v": np.zeros((3, 2))})
    np.testing.assert_allclose(drift["u"], [1, 2, 6])
    np.testing.assert_allclose(drift["v"], np.full((3, 2), 3))
    np.testing.assert_allclose(noise["u"], [2, 4, 12])
    np.testing.assert_allclose(noise["v"], np.full((3, 2), 0.5))


def test_a_matrix_of_noise_gives_each_entry_its_rows():
    cloud = {"u": PATHS[0, :, 0], "v": PATHS[0, :, 1:]}
    _, root = mk.coefficients(mk.models.ALDI(lambda x: -(x["u"] ** 2)), cloud)
    rows = np.stack([root["u"][3], root["v"][3, 0]])
    np.testing.assert_allclose(rows @ rows.T, 2 * np.cov(PATHS[0].T, bias=True), rtol=1e-5)


def test_paths_without_any_noise_have_no_density():
    with pytest.raises(ValueError, match="no noise"):
        mk.log_likelihood(mk.models.Linear(sigma=0.0), PATHS, TIMES)


def mixed_likelihood(shift=0.0):
    total = 0
    for x, y, dt in zip(PATHS[:-1], PATHS[1:], np.diff(TIMES), strict=True):
        (drift, roots), gaps = mixed_coefficients(x), x[:, None] - x[None]
        drift -= shift * (gaps * np.exp(-(gaps**2).sum(-1, keepdims=True))).mean(1)
        for mean, root, end in zip(x + drift * dt, roots, y, strict=True):
            total += multivariate_normal(mean, root @ root.T * dt).logpdf(end)
    return total


def test_the_likelihood_of_uneven_times_and_its_gradient(dtype):
    def of(strength):
        return mk.log_likelihood(Mixed(strength), PATHS.astype(dtype), TIMES)

    value, slope = jax.jit(jax.value_and_grad(of))(dtype(0.7))
    assert value.dtype == dtype
    np.testing.assert_allclose(value, mixed_likelihood(), rtol=100 * np.finfo(dtype).eps)
    np.testing.assert_allclose(slope, (mixed_likelihood(1) - mixed_likelihood(-1)) / 2, rtol=1e-4)


class Driven(mk.AbstractModel):
    scale: jax.Array

    def drift(self, x, law):
        return -x

    def diffusion(self, x, law):
        return self.scale


ENDS = RANDOM.normal(size=(2, 3, 4))
WITH_SLOPE = eqx.filter_jit(
    eqx.filter_value_and_grad(lambda m: mk.log_likelihood(m, ENDS, [1, 1.5]))
)


@settings(max_examples=20)
@given(st.lists(st.sampled_from(["own", "none", "same"]), min_size=4, max_size=4), st.booleans())
def test_coordinates_without_noise_of_their_own_are_left_out(kinds, is_diagonal):
    root, kept = np.random.default_rng(1).normal(size=(4, 5)), []
    root = np.diag(root[:, 0]) if is_diagonal else root
    for place, kind in enumerate(kinds):
        if kind == "own":
            kept.append(place)
        else:
            root[place] = 0.3 * root[:place].sum(0) * (kind == "same" and not is_diagonal)
    law = kept and multivariate_normal(cov=(root @ root.T / 2)[np.ix_(kept, kept)])
    expected = law.logpdf((ENDS[1] - ENDS[0] / 2)[:, kept]).sum() if kept else 0
    value, slope = WITH_SLOPE(Driven(jnp.asarray(np.diag(root) if is_diagonal else root)))
    np.testing.assert_allclose(value, expected, rtol=1e-4)
    assert np.isfinite(slope.scale).all()


def densities(model, x, ends, dt):
    pairs = np.stack(np.broadcast_arrays(np.array(x), ends), 1)[:, :, None]
    return np.exp(jax.vmap(lambda pair: mk.log_likelihood(model, pair, [0, dt]))(pairs))


def stepped(model, x, dt):
    method = mk.MCA(horizon=dt, dt=dt, particles=40_000)
    return np.asarray(mk.step(model, mk.init(model, method, x0=x, key=KEY)).x[0], float)


def assert_is_the_law_of_a_step(model, x, ends, areas):
    weights, draws = densities(model, x, ends, 0.1) * areas, stepped(model, x, 0.1)
    assert weights.sum() == pytest.approx(1, abs=2e-3)
    for power in (1, 2):
        gap = abs(weights @ ends**power - (draws**power).mean(0))
        assert np.all(gap < 4 * (draws**power).std(0) / 200 + 1e-3)


GRID = (np.arange(80) + 0.5) / 80
SQUARE = np.stack(np.meshgrid(GRID, GRID), -1).reshape(-1, 2)


@pytest.mark.parametrize(
    ("domain", "noise", "x"),
    [
        ([Periodic(0, 1), Reflecting(0, 1)], [1.0, 0.8], [0.9, 0.1]),
        ([Reflecting(low=0.0), Free()], [[0.5, 0.1], [0.1, 0.2]], [0.05, 0.5]),
    ],
)
def test_on_a_torus_and_at_walls_it_is_the_law_of_a_step(domain, noise, x):
    model = model_of(lambda x, law: 0.5 - x, lambda x, law: jnp.array(noise), domain=lambda: domain)
    assert_is_the_law_of_a_step(model, x, SQUARE, 1 / 80**2)


def test_on_a_sphere_it_is_the_law_of_a_step():
    noise, pull = jnp.array([1.0, 0.6, 1.4]), jnp.array([2.0, -1, 0])
    model = model_of(lambda x, law: pull, lambda x, law: noise, domain=lambda: Sphere())
    polar, turn = SQUARE[:, 0] * np.pi / 2, SQUARE[:, 1] * 2 * np.pi
    ends = np.stack([np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar)], 1)
    tilt = np.array([[0.8, 0, 0.6], [0, 1, 0], [-0.6, 0, 0.8]])
    assert_is_the_law_of_a_step(model, tilt[:, 2], ends @ tilt.T, np.sin(polar) * np.pi**2 / 80**2)


def test_a_velocity_that_has_bounced_is_turned_back():
    model = model_of(
        lambda x, law: jnp.array([x[1], -x[1]]),
        lambda x, law: jnp.array([0, 1.0]),
        domain=lambda: [Reflecting(0, 1), Free()],
    )
    found = mk.log_likelihood(model, [[[0.95, 2.0]], [[0.85, -1.7]]], [0, 0.1])
    np.testing.assert_allclose(found, norm(1.8, 0.1**0.5).logpdf(1.7), rtol=1e-5)


def test_late_times_keep_their_intervals_in_float32():
    paths, model = PATHS.astype(np.float32), mk.models.Linear()
    early, late = (mk.log_likelihood(model, paths, TIMES + start) for start in (0, 1e7))
    np.testing.assert_allclose(late, early, rtol=1e-5)


def test_a_batch_needs_a_key_and_is_that_of_a_run():
    model = model_of(lambda x, law: law.batch - x, lambda x, law: 0.0, batch=jax.random.normal)
    with pytest.raises(TypeError, match="key="):
        mk.coefficients(model, PATHS[0])
    state = mk.init(model, mk.MCA(horizon=1, dt=1, particles=5), x0=PATHS[0], key=KEY)
    drift, _ = mk.coefficients(model, PATHS[0], key=KEY)
    np.testing.assert_allclose(PATHS[0] + drift, mk.step(model, state).x[0], atol=1e-6)


@pytest.mark.parametrize(
    ("paths", "times", "words"),
    [
        (PATHS[None], TIMES, "map over them"),
        (PATHS[..., 0], TIMES, "add a last axis"),
        (PATHS, TIMES[:3], "each of the 4 rows"),
        (PATHS[:1], TIMES[:1], "two at least"),
        (PATHS, [0, 1, 1, 2], "must increase"),
        (np.where(PATHS > 0, PATHS, np.nan), TIMES, "paths must be finite"),
        (PATHS, TIMES, "paths must lie in"),
        ({"u": PATHS, "v": PATHS[:, :3]}, TIMES, "must have the shapes"),
    ],
)
def test_bad_input(paths, times, words):
    model = mk.models.Feller() if "lie" in words else mk.models.Linear()
    with pytest.raises(ValueError, match=words):
        mk.log_likelihood(model, paths, times)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_a_gpus_forms(x64, monkeypatch, outer):
    def of(strength):
        return mk.log_likelihood(Mixed(strength), PATHS, TIMES)

    exact = mixed_likelihood(1) - 2 * mixed_likelihood() + mixed_likelihood(-1)
    monkeypatch.setattr(Placement, "platform", "gpu")
    np.testing.assert_allclose(jax.jit(outer(jax.grad(of)))(0.7), exact, rtol=1e-8)
