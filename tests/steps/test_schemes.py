"""The schemes for kinetic, stiff, rotating and positive models: their orders, and their limits."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from cases.field import FIELD, VARIANTS, Features, fixed
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY, assert_within, model_of

import mkvjax as mk
from mkvjax._laws.tick import ALONE_ON_A_CPU, Tick
from mkvjax._problem.problem import prepare
from mkvjax._trace.sines import of_any_angle
from mkvjax.domains import Free, Reflecting, Sphere

STEPS = 2.0 ** -np.arange(4, 8)
OSCILLATOR = np.array([[0, 1], [-2, -0.7]])


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def exact_covariances(model, scheme, steps):
    """Of a linear model's chain, whose step is a matrix on its state and one on its noise."""
    method = mk.CAEA(horizon=1, dt=0.1, particles=1, scheme=scheme)
    cloud = method._terms(prepare(model, jnp.sum, np.ones(2)), 1)[0].stages[0].cloud
    # A step's memory of being the first has no part in the chain.
    state, unflatten = jax.flatten_util.ravel_pytree(cloud.at(jnp.ones((2, 1))))
    state = jnp.zeros_like(state)

    @jax.jit
    def matrices(dt):
        def step(state, noise):
            tick = Tick(
                jnp.int32(1), jnp.int32(1), dt, jnp.bool(1), jnp.bool(0), None, ALONE_ON_A_CPU
            )
            new, _ = cloud.for_step(dt).step(unflatten(state), noise[:, None], tick)
            return jax.flatten_util.ravel_pytree(new)[0]

        return jax.jacfwd(step, (0, 1))(state, jnp.zeros(cloud.draws))

    chains = [map(np.asarray, matrices(jnp.asarray(dt))) for dt in steps]
    return np.array([scipy.linalg.solve_discrete_lyapunov(a, b @ b.T)[:2, :2] for a, b in chains])


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("baoab", 2), ("runge-kutta", 2)])
def test_orders_on_an_oscillator(scheme, order, x64):
    model = Features(lambda x, m: OSCILLATOR @ x, fixed(0, 1))
    exact = scipy.linalg.solve_continuous_lyapunov(OSCILLATOR, -np.diag([0, 1]))
    errors = np.linalg.norm(exact_covariances(model, scheme, STEPS) - exact, axis=(1, 2))
    assert abs(slope(STEPS, errors) - order) < 0.1


@pytest.mark.parametrize("k", [1.0, 1e4])
def test_the_exponential_scheme_is_of_first_order_at_any_stiffness(k, x64):
    """A lone particle is its own mean, through which the scheme sees the drift explicitly."""
    own, noise = np.array([[-2 - k, k], [k / 2, -k / 2]]), np.diag([1.0, 4.0])
    model = Features(lambda x, m: own @ x + m * np.array([1, 0]), fixed(1, 2))
    exact = scipy.linalg.solve_continuous_lyapunov(own + np.diag([1, 0]), -noise)
    found = exact_covariances(model, "exponential", STEPS)
    assert abs(slope(STEPS, found[:, 0, 0] - exact[0, 0]) - 1) < 0.1
    gap = np.array([1, -1])
    np.testing.assert_allclose(gap @ found @ gap, gap @ exact @ gap, rtol=0.05)


def test_baoab_diffuses_at_the_right_speed_at_any_friction(dtype):
    model = Features(lambda x, m: jnp.stack([x[1], -x[0] - 200 * x[1]]), fixed(0, 20))
    method = mk.MCA(horizon=200, dt=4, particles=512, clouds=16, scheme="baoab")
    result = mk.estimate(model, lambda x: x[0], method, x0=np.array([3, 0], dtype), key=KEY)
    assert result.value.dtype == dtype
    assert_within(result, 3 / np.e)


def test_a_fast_variable_has_its_variance_at_a_long_step(dtype):
    case = VARIANTS["fast-variable"]
    method = mk.CAEA(horizon=40, dt=0.1, particles=128, burn_in=10, scheme="exponential")
    result = mk.estimate(case.model, case.f, method, x0=np.zeros(2, dtype), key=KEY)
    assert result.warnings == () and np.all(result.stderr < 0.005)
    assert_within(result, case.exact)


def test_a_kinetic_particle_bounces():
    case = VARIANTS["kinetic-box"]
    method = mk.CAEA(horizon=60, dt=0.05, particles=256, burn_in=20, scheme="baoab")
    assert_within(mk.estimate(case.model, case.f, method, x0=case.x0, key=KEY), case.exact)


def wall_biases(case, scheme, steps, **shape):
    methods = [mk.CAEA(**shape, dt=dt, particles=1024, burn_in=8, scheme=scheme) for dt in steps]
    results = [mk.estimate(case.model, case.f, m, x0=case.x0, key=KEY) for m in methods]
    return np.array([result.value for result in results]) - case.exact[0]


@pytest.mark.long
def test_mirroring_is_of_first_order_unless_the_noise_vanishes():
    steps = [0.2, 0.1, 0.05]
    assert abs(slope(steps, wall_biases(FIELD["wall"], "euler", steps, horizon=200)) - 1) < 0.2
    shape, scale = 2 * 1.5 / 2.5**2, 2.5**2 / 3
    exact = scipy.stats.gamma.expect(lambda x: np.exp(-x), (shape,), scale=scale)
    case = FIELD["positive-2.5"]._replace(f=lambda x: jnp.exp(-x[0]), exact=[exact])
    steps = [0.04, 0.02, 0.01]
    assert slope(steps, wall_biases(case, "euler", steps, horizon=60)) < 0.65
    assert abs(slope(steps, wall_biases(case, "lognormal", steps, horizon=100)) - 1) < 0.25


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("kinetic-1", "baoab"),
        ("stiff-10000", "exponential"),
        ("limit-cycle", "runge-kutta"),
        ("positive-1", "lognormal"),
    ],
)
def test_the_derivative_through_coupled_levels_is_the_difference_quotient(name, scheme, x64):
    case = FIELD[name]

    def run(scale):
        def noise(x):
            return scale * case.model.noise_of(x)

        model = Features(case.model.drift_of, noise, space=case.model.space)
        method = mk.Multilevel(horizon=4, dt=0.125, particles=32, clouds=(4, 4), scheme=scheme)
        return mk.estimate(model, lambda x: x[0] ** 2, method, x0=case.x0, key=KEY).value

    both = jax.jit(lambda scale: jax.jvp(run, (scale,), (1.0,)))
    quotient = (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(both(1.0)[1], quotient, rtol=1e-4)


@pytest.mark.parametrize(
    ("scheme", "domain", "message"),
    [
        ("leimkuhler-matthews", Reflecting(0), "walls or a sphere"),
        ("leimkuhler-matthews", Sphere(), "walls or a sphere"),
        ("exponential", Sphere(), "cannot serve a sphere"),
        ("lognormal", Free(), "no Reflecting domain"),
        ("baoab", Free(), "for a kinetic model"),
    ],
)
def test_a_scheme_says_what_it_cannot_serve(scheme, domain, message):
    method = mk.CAEA(horizon=1, dt=0.1, particles=2, scheme=scheme)
    with pytest.raises(ValueError, match=message):
        mk.simulate(model_of(domain=lambda: domain), method, x0=[1.0, 0.0], key=KEY)


@pytest.mark.parametrize(
    ("drift", "pairs"),
    [
        (lambda x, m: [x[2], 2 * x[3], -x[0] - x[2], m[0] - x[3]], ((0, 2), (1, 3))),
        (lambda x, m: [-x[0] - x[1], x[0] / x[2], 0, jnp.cos(x[0])], ((1, 0),)),
        (lambda x, m: [x[1] - x[0], -x[1], x[3], 0], ()),
        (lambda x, m: [x[1] * m[0], -x[1], x[3] + x[1], -x[3]], ()),
    ],
    ids=["two", "with a mass", "damped, and a clock", "with the law, and mixed"],
)
def test_velocities_show_in_the_drift(drift, pairs):
    assert prepare(Features(drift, fixed(1)), jnp.sum, np.ones(4)).equation(8).velocities == pairs


@pytest.mark.parametrize("real", [np.float32, np.float64])
@given(st.floats(-1, 1), st.integers(-20, 100))
def test_the_sines_of_a_model_are_right_to_the_rounding_of_their_angle(real, mantissa, power):
    angle, eps = real(mantissa * 2.0**power), np.finfo(real).eps
    with jax.enable_x64(True):
        found = np.array(jax.jit(of_any_angle)(angle))
    slack = 2 * eps * max(1, abs(float(angle)) * (power > 11))
    assert np.all(abs(found - [np.sin(float(angle)), np.cos(float(angle))]) <= slack)
    assert np.all(abs(found) <= 1 + 2 * eps)


def test_a_taper_averages_a_wave_over_any_window():
    model = model_of(lambda x, law: jnp.ones(1), lambda x, law: 0.0)
    shape = {"horizon": 67, "dt": 0.05, "particles": 2, "clouds": (2,), "burn_in": 1}
    plain, tapered = (
        mk.estimate(model, lambda x: 1 + jnp.cos(x), mk.Multilevel(**shape, taper=t), x0=0, key=KEY)
        for t in (None, "hann")
    )
    assert abs(tapered.value - 1) < 1 / (np.pi * 10**3) < 0.02 < abs(plain.value - 1)
    assert tapered.warnings == ()


def test_a_models_complex_exponential_and_its_slope(dtype):
    model = model_of(
        features=lambda y: jnp.exp(jax.lax.complex(y / 10, y)),
        drift=lambda x, law: law.features.real,
    )
    features = prepare(model, jnp.sum, np.ones(1, dtype)).equation(2).programs["features"]
    y = np.array([7.5], dtype)
    exact = np.exp((0.1 + 1j) * 7.5) * np.array([[1], [0.1 + 1j]])
    found = jax.jvp(features, (y,), (np.ones_like(y),))
    np.testing.assert_allclose(found, exact, rtol=30 * np.finfo(dtype).eps)
