import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import mkvjax as mk
from mkvjax._laws.pairs import split, tiled
from mkvjax._loop.devices import Placement

KEY = jax.random.key(0)
# These runs take a few steps, so compiling is all of their time.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


class Neural(mk.AbstractModel):
    network: eqx.nn.MLP
    sigma: float

    def features(self, y):
        return jnp.sin(y)

    def drift(self, x, law):
        return self.network(x + law.features) - x

    def diffusion(self, x, law):
        return self.sigma * jnp.cos(x)


class Attracting(mk.AbstractModel):
    """The distance has no derivative where a particle meets itself."""

    reach: float = 0.9
    sigma: float = 0.7

    def kernel(self, x, y):
        return (y - x) * jnp.exp(-jnp.linalg.norm(y - x) / self.reach)

    def drift(self, x, law):
        return law.kernel - x

    def diffusion(self, x, law):
        return self.sigma


class Mixed(mk.AbstractModel):
    reach: float = 0.9

    def kernel(self, x, y):
        return jnp.tanh((y[0] - x[0]) / self.reach)

    def diffusion(self, x, law):
        return 0.7

    def features(self, y):
        return jnp.sin(y)

    def drift(self, x, law):
        return law.kernel + law.features / 2 - x


class Wave(eqx.Module):
    frequency: float

    def __call__(self, x):
        return jnp.sin(self.frequency * x[0] + x[-1])


class Scatter(eqx.Module):
    centre: jax.Array
    spread: float

    def __call__(self, key):
        return self.centre + self.spread * jax.random.normal(key, self.centre.shape)


def neural():
    return Neural(eqx.nn.MLP(2, 2, 3, 1, jnp.tanh, key=KEY), 0.7)


def dawson():
    return mk.models.Dawson(theta=1.0, sigma=0.7)


RUN = {"horizon": 1.0, "dt": 0.125}
LEIMKUHLER = {"scheme": "leimkuhler-matthews"}
CASES = {
    "mca, tamed, neural drift": (neural, mk.MCA(**RUN, particles=3, scheme="tamed-euler"), None),
    "ea, batches, two-point": (
        Attracting,
        mk.EA(**RUN, **LEIMKUHLER, particles=5, batch_size=2, increments="two-point"),
        None,
    ),
    "aea, tiled sum": (Attracting, mk.AEA(**RUN, particles=3, burn_in=0.25), "tiled"),
    "caea, fast sum": (Attracting, mk.CAEA(**RUN, particles=9, clouds=2), "fast"),
    "es-aea, shrinking": (dawson, mk.ESAEA(horizon=1.5, dt=0.5, shrink=True), None),
    "es-aea, exponential": (dawson, mk.ESAEA(**RUN, memory="exponential", memory_time=0.3), None),
    "cs-aea, window, stored path": (
        Mixed,
        mk.CSAEA(**RUN, particles=8, clouds=2, memory="window", memory_time=0.4),
        "fast",
    ),
    "multilevel": (
        dawson,
        mk.Multilevel(**RUN, particles=2, clouds=[2, 2], extrapolate=True),
        None,
    ),
    "richardson": (dawson, mk.Richardson(**RUN, **LEIMKUHLER, particles=4, clouds=2), None),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.long
def test_forward_reverse_and_finite_differences_agree(case, x64, monkeypatch):
    make_model, method, pair_sum = CASES[case]
    if pair_sum == "fast":
        monkeypatch.setattr(tiled, "CPU_TILE", None)
    elif pair_sum == "tiled":
        monkeypatch.setattr(split, "pair_sum", None)
    inputs = make_model(), Wave(1.3), Scatter(jnp.array([0.4, -0.2]), 0.3)
    reals, rest = eqx.partition(inputs, eqx.is_inexact_array_like)
    point, unravel = ravel_pytree(reals)

    def value(flat):
        model, f, x0 = eqx.combine(unravel(flat), rest)
        return mk.estimate(model, f, method, x0=x0, key=KEY).value

    reverse = np.asarray(quick_jit(jax.grad(value))(point))
    along = quick_jit(lambda flat, direction: jax.jvp(value, (flat,), (direction,)))
    point = np.asarray(point)
    for slope, unit in zip(reverse, np.eye(len(point)), strict=True):
        above, below = (along(point + step * unit, unit)[0].item() for step in (1e-6, -1e-6))
        assert abs(slope) > 1e-6
        assert slope == pytest.approx((above - below) / 2e-6, abs=1e-8)
        assert slope == pytest.approx(along(point, unit)[1].item(), abs=1e-13)


def test_linear_closed_forms(dtype):
    """The mean is `x0 (1 - (alpha - beta) dt)^k` plus noise, and the noise is linear in sigma."""
    method, steps = mk.MCA(horizon=2, dt=0.05, particles=8, clouds=2), 40

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def run(inputs):
        model, scale, x0 = inputs
        return mk.estimate(model, lambda x: scale * x[0], method, x0=x0, key=KEY).value

    def at(sigma):
        model = mk.models.Linear(*(np.array(v, dtype) for v in (1.0, 0.25, sigma)))
        return jax.device_get(run((model, np.array(3.0, dtype), np.array([2.0], dtype))))

    decay, close = 1 - 0.75 * 0.05, {"rel": 200 * float(np.finfo(dtype).eps)}
    calm, (by_model, by_scale, by_start) = at(0.0)
    assert by_model.alpha.dtype == dtype
    assert by_model.alpha == pytest.approx(-6 * steps * 0.05 * decay ** (steps - 1), **close)
    assert by_model.beta == pytest.approx(6 * steps * 0.05 * decay ** (steps - 1), **close)
    assert by_scale == pytest.approx(2 * decay**steps, **close)
    assert by_start[0] == pytest.approx(3 * decay**steps, **close)
    noisy, (by_model, _, _) = at(8.0)
    assert by_model.sigma == pytest.approx((noisy - calm) / 8, **close)


def test_reverse_mode_matches_quadrature_on_dawson():
    method = mk.AEA(horizon=80, dt=0.04, particles=1024, burn_in=20, **LEIMKUHLER)

    @jax.jit
    @jax.grad
    def gradient(parameters, key):
        model = mk.models.Dawson(*parameters)
        return mk.estimate(model, lambda x: x[0] ** 2, method, x0=[1.0], key=key).value

    found = np.array([gradient((1.0, 0.8), key) for key in jax.random.split(KEY, 16)])
    stderr = found.std(0, ddof=1) / 4
    assert np.all(abs(found.mean(0) - [0.2883, -1.14667]) < 4 * stderr)
    assert np.all(stderr < 0.025)


def distance(z):
    return jnp.linalg.norm(z)


@pytest.mark.parametrize(
    ("model", "particles"),
    [(Attracting(), 1), (Attracting(), 8), (mk.models.Aggregation(pair=distance), 2)],
    ids=["alone", "fast sum", "potential with a cusp"],
)
def test_gradients_are_finite_where_particles_coincide(model, particles):
    """Without noise they never part and feel no force, so that `x = x0 (1 - dt)^k`."""
    method = mk.MCA(horizon=0.5, dt=0.125, particles=particles)
    reals, rest = eqx.partition(dataclasses.replace(model, sigma=0.0), eqx.is_inexact_array_like)

    def value(reals, x0):
        return mk.estimate(eqx.combine(reals, rest), jnp.sum, method, x0=x0, key=KEY).value

    by_model, by_start = quick_jit(jax.grad(value, (0, 1)))(reals, np.ones(2, np.float32))
    assert np.isfinite(jax.tree.leaves(by_model)).all()
    np.testing.assert_allclose(by_start, 0.875**4, rtol=1e-5)


@pytest.mark.long
def test_reverse_memory_grows_as_the_root_of_the_steps_and_linearly_in_the_particles():
    def scratch_bytes(steps, particles):
        method = mk.AEA(horizon=steps / 100, dt=0.01, particles=particles)

        def value(strength):
            model = mk.models.GaussianAggregation(strength)
            return mk.estimate(model, lambda x: x[0] ** 2, method, x0=[0.0], key=KEY).value

        return quick_jit(jax.grad(value)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    base = scratch_bytes(2**14, 512)
    assert scratch_bytes(64 * 2**14, 512) < 8 * 1.1 * base
    assert scratch_bytes(2**14, 32 * 512) < 32 * 1.1 * base
    # Less than one array of all pairs, so that the ratios above are not those of an overhead.
    assert 32 * base < 4 * (32 * 512) ** 2


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["from the host", "compiled"])
def test_the_running_estimate_has_a_derivative(transform):
    method = mk.CAEA(horizon=2, dt=0.125, particles=4, clouds=2)

    def running(beta):
        model = mk.models.Linear(alpha=1.0, beta=beta, sigma=0.0)
        return mk.estimate(model, jnp.sum, method, x0=[2.0], key=KEY).running.value

    steps = np.arange(16)
    exact = np.cumsum(2 * 0.125 * steps * (1 - 0.5 * 0.125) ** (steps - 1.0)) / (steps + 1)
    np.testing.assert_allclose(transform(jax.jacrev(running))(0.5), exact, rtol=1e-5)


def with_rule(rule):
    """`scale * tanh(x)`, known to JAX only through a reverse-mode rule."""

    def function(scale, x):
        return scale * jax.lax.stop_gradient(jnp.tanh(x)), jnp.argmax(x)

    def backward(point, cotangents):
        scale, x = point
        return jnp.sum(cotangents[0] * jnp.tanh(x)), rule(cotangents[0] * scale / jnp.cosh(x) ** 2)

    ruled = jax.custom_vjp(function)
    ruled.defvjp(lambda *point: (function(*point), point), backward)
    return lambda scale, x: ruled(scale, x)[0]


def iterated(cotangent):
    return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, -s[1]), (0, -cotangent))[1]


def called_back(cotangent):
    like = jax.ShapeDtypeStruct(cotangent.shape, cotangent.dtype)
    return jax.pure_callback(np.array, like, cotangent, vmap_method="expand_dims")


class Saturating(mk.AbstractModel):
    force: object
    scale: float = 0.7

    def kernel(self, x, y):
        return self.force(self.scale, y - x)

    def drift(self, x, law):
        return law.kernel - self.force(self.scale, x)

    def diffusion(self, x, law):
        return 1.0


@pytest.mark.parametrize(
    ("force", "platform"),
    [
        (jax.checkpoint(with_rule(lambda cotangent: cotangent)), "cpu"),
        pytest.param(with_rule(lambda cotangent: cotangent), "gpu", marks=pytest.mark.long),
        pytest.param(with_rule(iterated), "cpu", marks=pytest.mark.long),
        pytest.param(with_rule(called_back), "cpu", marks=pytest.mark.long),
    ],
    ids=["plain", "on a gpu", "iterated", "called back"],
)
@pytest.mark.long
def test_a_reverse_mode_rule_serves_every_route(x64, monkeypatch, force, platform):
    monkeypatch.setattr(Placement, "platform", platform)
    method, f = mk.CAEA(horizon=0.5, dt=0.1, particles=3, clouds=2), lambda x: jnp.sum(x**2)
    run = {"x0": np.array([1.0, -0.5]), "key": KEY}

    def value(scale):
        return mk.estimate(Saturating(force, scale), f, method, **run).value

    exact = pytest.approx(float(value(0.7 + 1e-5) - value(0.7 - 1e-5)) / 2e-5, rel=1e-7)
    slopes = mk.sensitivity(Saturating(force), f, method, parameters="scale", **run)
    assert float(slopes.value["scale"]) == exact and float(jax.grad(value)(0.7)) == exact
    descent = {"loss": lambda average, _: average, "optimiser": optax.sgd(1.0), "steps": 2}
    fit = mk.calibrate(Saturating(force), f, method, parameters="scale", **descent, **run)
    assert fit.history.parameters["scale"][1] > 0.7
