from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mkvjax as mk
from mkvjax._api.sensitivity import variance_grows
from mkvjax._problem.discontinuities import jumps_in, may_jump
from mkvjax._problem.problem import prepare

KEY = jax.random.key(0)


def moments(x):
    return {"mean": x[0], "second": x[0] ** 2}


def linear_second_moment(alpha, beta, sigma, dt, particles):
    """Of the Euler scheme, in equilibrium."""
    rate = alpha - beta
    own, common = 1 / (alpha * (2 - alpha * dt)), 1 / (rate * (2 - rate * dt))
    return sigma**2 * (own + (common - own) / particles)


def test_linear_derivatives_and_their_error_bars(dtype):
    values = {"alpha": 1.0, "beta": 0.5, "sigma": 0.8}
    method = mk.CAEA(horizon=60, dt=0.05, particles=8, clouds=32, burn_in=20)
    model, x0 = mk.models.Linear(**values), np.ones(1, dtype)
    results = [
        mk.sensitivity(model, moments, method, parameters=list(values), x0=x0, key=key)
        for key in jax.random.split(KEY, 60)
    ]
    for name, value in values.items():
        nudged = values | {name: value + 1e-20j}
        exact = linear_second_moment(**nudged, dt=0.05, particles=8).imag / 1e-20
        found = np.array([result.value[name]["second"] for result in results])
        stderr = np.array([result.stderr[name]["second"] for result in results])
        assert found.dtype == stderr.dtype == dtype
        assert abs(found.mean() - exact) < 4 * stderr.mean() / np.sqrt(60)
        assert found.std(ddof=1) / stderr.mean() == pytest.approx(1, abs=0.3)
    assert not any(result.warnings for result in results)
    assert results[0].cost == 4 * 1200 * 8 * 32


@pytest.mark.parametrize(
    ("sigma", "average", "by_sigma", "by_theta"),
    [(0.5, 0.9029737, -0.45764, 0.0503), (1.6, 0.7647821, 0.47799, -0.27153)],
)
def test_dawson_matches_quadrature_without_a_false_alarm(sigma, average, by_sigma, by_theta):
    method = mk.Richardson(horizon=60, dt=0.02, particles=256, clouds=16, burn_in=15)
    model = mk.models.Dawson(theta=1, sigma=sigma)
    result = mk.sensitivity(
        model, lambda x: x[0] ** 2, method, parameters=["sigma", "theta"], x0=[1.0], key=KEY
    )
    assert abs(result.average.value - average) < 4 * result.average.stderr
    for name, exact in {"sigma": by_sigma, "theta": by_theta}.items():
        assert abs(result.value[name] - exact) < 4 * result.stderr[name] < 0.1 * abs(exact)
    assert result.warnings == ()


class Lorenz(mk.AbstractModel):
    rho: float = 28.0

    def drift(self, x, law):
        u, v, w = x
        return jnp.stack([10 * (v - u), u * (self.rho - w) - v, u * v - 8 / 3 * w])

    def diffusion(self, x, law):
        return 0.5


def test_chaos_is_reported_and_a_stable_focus_is_not():
    method = mk.CAEA(horizon=15, dt=0.005, particles=4, clouds=16, burn_in=5)

    def alarms(rho):
        result = mk.sensitivity(
            Lorenz(rho), lambda x: x[2], method, parameters="rho", x0=[3.0, 3.0, 4.0], key=KEY
        )
        return [warning for warning in result.warnings if "grows with the horizon" in warning]

    assert alarms(28.0)
    assert not alarms(5.0)


def test_growth_is_told_from_heavy_tailed_noise():
    generator = np.random.default_rng(0)
    walks = generator.normal(size=(256, 32, 200)).cumsum(1)
    assert variance_grows(walks, np.float64).all()
    for clouds in (1, 2, 5, 16, 128):
        noise = generator.standard_t(2, size=(clouds, 32, 200))
        assert not variance_grows(noise, np.float64).any()
        assert variance_grows(noise * 2.0 ** np.arange(32)[:, None], np.float64).all()


class Shifted(mk.AbstractModel):
    """Each coordinate relaxes to its own centre."""

    centre: jax.Array
    rate: float = 1.0

    def drift(self, x, law):
        return self.rate * (self.centre - x)

    def diffusion(self, x, law):
        return 1.0


@pytest.mark.long
def test_an_array_parameter_adds_its_axes_under_jit_and_on_devices():
    method = mk.MCA(horizon=1, dt=0.1, particles=4, clouds=3)
    mixing = np.arange(6, dtype=np.float32).reshape(3, 2)

    @jax.jit
    def run(centre):
        model, f = Shifted(centre), lambda x: (mixing @ x, 1j * x[1])
        return mk.sensitivity(
            model, f, method, parameters=["rate", "centre"], x0=[0.0, 0.0], key=KEY, devices=2
        )

    result = run(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(result.value["centre"][0], mixing * (1 - 0.9**10), atol=1e-5)
    np.testing.assert_allclose(result.value["centre"][1], [0, 1j * (1 - 0.9**10)], atol=1e-5)
    assert result.value["rate"][0].shape == result.stderr["rate"][0].shape == (3,)


def test_a_jump_a_short_burn_in_and_divergence_are_reported():
    method = mk.CAEA(horizon=10, dt=0.05, particles=64, clouds=16)

    def run(rate):
        model, f = Shifted(jnp.zeros(1), rate), {"smooth": jnp.sum, "jump": lambda x: x[0] > 0}
        return mk.sensitivity(model, f, method, parameters="centre", x0=[0.0], key=KEY)

    warnings = "\n".join(run(1.0).warnings)
    assert "exactly zero (in centre.jump)" in warnings
    assert "has not settled (in centre.smooth)" in warnings
    with pytest.raises(mk.DivergenceError):
        run(1000.0)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"parameters": "sigm"}, ValueError, "Did you mean 'sigma'"),
        ({"parameters": []}, ValueError, "empty"),
        ({"parameters": 0.8}, TypeError, "must name fields"),
        ({"method": "adaptive"}, TypeError, "method"),
    ],
)
def test_bad_input(changes, error, message):
    arguments = {"method": mk.CAEA(horizon=1, dt=0.1, particles=2), "parameters": "sigma"}
    with pytest.raises(error, match=message):
        mk.sensitivity(mk.models.Dawson(), moments, x0=[1.0], key=KEY, **arguments | changes)


class Scaled(mk.AbstractModel):
    """A force through each of the model's methods in turn."""

    through: str = eqx.field(static=True)
    force: Callable = eqx.field(static=True)
    sigma: float = 1.0

    def features(self, y):
        return self.force(y) if self.through == "features" else y

    def kernel(self, x, y):
        return self.force(x - y)

    def drift(self, x, law):
        forces = {"kernel": law.kernel, "drift": self.force(x), "features": law.features}
        return -x - forces.get(self.through, 0) / 2

    def diffusion(self, x, law):
        if self.through == "diffusion":
            return self.sigma * (1 + jnp.tanh(self.force(x)) / 4)
        return self.sigma


def jump_warnings(model, f=jnp.square, x0=(0.0,)):
    method = mk.CAEA(horizon=2, dt=0.05, particles=7, clouds=4)
    result = mk.sensitivity(model, f, method, parameters="sigma", x0=x0, key=KEY)
    return [warning for warning in result.warnings if " jumps" in warning]


@pytest.mark.parametrize(
    ("through", "force"),
    [
        ("kernel", lambda z: z * (abs(z) < 0.5)),
        ("drift", jnp.sign),
        ("features", jnp.floor),
        ("diffusion", lambda x: (2 * x).astype(int)),
    ],
)
def test_a_jump_in_the_model_is_named(through, force):
    (warning,) = jump_warnings(Scaled(through, force))
    assert warning.startswith(f"{through} jumps")


@pytest.mark.long
def test_a_jump_in_a_part_of_f_is_named_and_kinks_are_not():
    observables = {
        "part": lambda x: x[0] + (x[0] > 0),
        "tail": lambda x: x[0] ** 2 + 0.05 * (x[0] > 2),
        "relu": lambda x: jnp.where(x > 0, x, 0),
        "cusp": lambda x: jnp.sign(x) * jnp.sqrt(abs(x) + 1e-12),
        "steep": lambda x: jax.nn.sigmoid(x / 0.01),
        "far": lambda x: x + (x > 1e3),
    }
    (warning,) = jump_warnings(Scaled("drift", jax.nn.leaky_relu), observables)
    assert "jumps (in sigma.part, sigma.tail)" in warning
    assert not jump_warnings(mk.models.Kuramoto(), mk.models.Kuramoto.order_parameter)


STEPS = {
    "searchsorted": lambda x: jnp.searchsorted(jnp.array([0.0, 9.0]), x),
    "histogram": lambda x: jnp.histogram(x, jnp.array([0.0, 9.0]))[0],
    "digitize": lambda x: jnp.digitize(x, jnp.array([0.0])),
    "copysign": lambda x: jnp.copysign(1.0, x),
    "signbit": jnp.signbit,
    "quotient": lambda x: x / abs(x),
    "norm": lambda x: x / jnp.linalg.norm(x),
    "rsqrt": lambda x: x * jax.lax.rsqrt(x * x),
    "power": lambda x: x * (x**2) ** -0.5,
    "logarithm": lambda x: x * jnp.exp(-jnp.log(abs(x))),
    "arctan": lambda x: jnp.arctan(1 / x),
    "tan": lambda x: jnp.arctan(jnp.tan(x + np.pi / 2)),
    "maximum": jax.grad(lambda x: jnp.maximum(x, 0).sum()),
    "clip": jax.grad(lambda x: jnp.clip(x, 0, 9).sum()),
    "max": jax.grad(lambda x: jnp.max(jnp.append(x, 0))),
    "bool": lambda x: jnp.maximum(x, 0).astype(bool),
    "where a root ends": lambda x: jnp.isnan(jnp.sqrt(x)),
    "branch cut": lambda x: jnp.sqrt(-1 + 1j * x).imag,
    "sorted by": lambda x: jax.lax.sort_key_val(jnp.append(x, 0), jnp.arange(2.0))[1][:1],
    "loop": lambda x: jax.lax.map(jax.checkpoint(lambda y: y / abs(y)), x),
}
NO_STEPS = {
    "pole": lambda x: 1 / x,
    "double pole": lambda x: (x - 0.3) ** -2,
    "guarded pole": lambda x: jnp.where(x == 0, 0, 1 / x),
    "logarithm": lambda x: jnp.log(abs(x)),
    "half a logarithm": jnp.log,
    "half a root": lambda x: jax.lax.rsqrt(x + 0.2),
    "tan": jnp.tan,
    "sinc": lambda x: jnp.sin(x) / x,
    "cusp": lambda x: x / jnp.sqrt(abs(x)),
}


def equation_of(model, f=jnp.sum, dtype=np.float32):
    return prepare(model, f, np.ones(1, dtype)).equation(4)


@pytest.mark.parametrize("name", STEPS)
def test_no_spelling_of_a_step_passes_for_continuous(name):
    assert may_jump(equation_of(Scaled("drift", STEPS[name])).programs["drift"])


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_the_search_finds_each_of_them_and_takes_no_pole_for_one(real):
    def found(functions):
        search = jax.jit(jumps_in)
        equation = equation_of(mk.models.Linear(), [*functions.values()], real)
        draws = (np.random.default_rng(seed).normal(size=(4, 16, 1)) for seed in range(8))
        return np.array([search(equation, x.astype(real))["f"] for x in draws])

    with jax.enable_x64(real == np.float64):
        assert found(STEPS).all() and not found(NO_STEPS).any()
        singular = {name: STEPS[name] for name in ("quotient", "arctan", "maximum", "logarithm")}
        assert found(singular).all()


def test_a_quotient_that_is_a_sign_draws_the_warning_of_one():
    (warning,) = jump_warnings(Scaled("drift", STEPS["quotient"]), x0=[0.5])
    assert warning.startswith("drift jumps")


@pytest.mark.parametrize(
    "force",
    [
        lambda x: x / (1 + x**2),
        lambda x: x / jnp.sqrt(1 + x * x) + jnp.log1p(abs(x)) + abs(x) ** 1.5,
        lambda x: jax.nn.softplus(x) + jax.nn.relu(x) + jnp.clip(x, -1, 1) + jax.nn.gelu(x),
        lambda x: jax.lax.scan(lambda y, _: (jnp.tanh(y), None), jnp.sort(x), length=3)[0],
    ],
)
def test_the_trace_proves_common_forces_continuous(force):
    assert not may_jump(equation_of(Scaled("drift", force)).programs["drift"])
