import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from cases import posteriors

import mkvjax as mk
from mkvjax.domains import Free, Periodic, Reflecting, Sphere
from mkvjax.models import KineticALDI

KEY = jax.random.key(0)
POSTERIORDB = pathlib.Path(__file__).parents[3] / "shared" / "posteriordb"


def standard_normal(x):
    return -jnp.sum(x**2) / 2


def skewed(x):
    """Of the logarithms of Gamma(3) variables, whose mean and variance are `SKEWED`."""
    return jnp.sum(3 * x - jnp.exp(x))


SKEWED = scipy.special.digamma(3), scipy.special.polygamma(1, 3)


def scattered(dim, dtype=np.float32):
    return lambda key: jax.random.normal(key, (dim,), dtype)


def baoab(kind=mk.CAEA, **settings):
    return kind(**{"horizon": 200, "dt": 0.5, "burn_in": 50, "scheme": "baoab"} | settings)


def assert_close(result, exact, at_most, bias=0.0):
    """Within four standard errors, which must themselves be `at_most` this."""
    value, stderr = np.asarray(result.value, float), np.asarray(result.stderr, float)
    assert np.all(stderr < at_most), result
    assert np.all(abs(value - exact) < 4 * stderr + bias), (result, exact)


@pytest.mark.parametrize("particles", [3, 6], ids=["diagonal", "full"])
def test_the_drift_keeps_independent_draws_invariant(particles, x64):
    """The flow of the whole cloud, less its friction, has no divergence under the target."""
    model, weights = KineticALDI(skewed, friction=0.3), jnp.full(particles, 1 / particles)

    def flow(cloud):
        drift = jax.vmap(model.drift, (0, None))(cloud, mk.Law(None, None, cloud, weights))
        return drift.at[:, 3:].add(0.3 * cloud[:, 3:])

    def log_target(cloud):
        return skewed(cloud[:, :3]) + standard_normal(cloud[:, 3:])

    @jax.jit
    def terms(cloud):
        divergence = jnp.einsum("ijij", jax.jacfwd(flow)(cloud))
        return divergence, -jnp.vdot(flow(cloud), jax.grad(log_target)(cloud))

    divergence, inflow = terms(np.random.default_rng(0).normal(size=(particles, 6)))
    assert abs(divergence) > 0.1
    np.testing.assert_allclose(divergence, inflow, rtol=1e-9)


def test_it_samples_a_thin_distant_gaussian_from_standard_normal_draws(dtype):
    # The correlation is 0.999995, and the start is 60,000 times too wide across the ridge.
    mean = np.array([300.0, -2.0], dtype)
    whitening = np.linalg.inv([[30.0, 0.0], [1e-2, 3e-5]]).astype(dtype)

    def moments(x):
        white = whitening @ (x - mean)
        return jnp.concatenate([white, jnp.outer(white, white).ravel()])

    model = KineticALDI(lambda x: standard_normal(whitening @ (x - mean)))
    method = baoab(particles=64, clouds=16)
    result = mk.estimate(model, moments, method, x0=scattered(2, dtype), key=KEY)
    assert result.value.dtype == dtype and result.warnings == ()
    assert_close(result, [0, 0, 1, 0, 0, 1], at_most=0.01)


def test_fewer_particles_than_dimensions_spread_from_one_point_of_a_dict():
    scales = np.geomspace(0.01, 100, 12, dtype=np.float32)

    def moments(state):
        logs = state["x"] / scales
        return jnp.stack([logs.mean(), ((logs - SKEWED[0]) ** 2).mean()])

    model = KineticALDI(lambda state: skewed(state["x"] / scales))
    method = baoab(particles=8, clouds=16, horizon=300, dt=0.25, burn_in=100)
    result = mk.estimate(model, moments, method, x0={"x": np.zeros(12, np.float32)}, key=KEY)
    assert_close(result, SKEWED, at_most=0.002)


@pytest.mark.long
def test_pushes_that_add_up_along_a_steep_direction_throw_no_particle_out():
    """A random walk in its increments, whose level is the log variance of each observation."""
    returns = np.random.default_rng(0).normal(size=48).astype(np.float32)

    def log_density(x):
        levels = jnp.cumsum(x) / 2
        return standard_normal(x) - jnp.sum(levels + returns**2 * jnp.exp(-levels)) / 2

    method = baoab(particles=256, clouds=1, horizon=20, burn_in=15)
    result = mk.estimate(
        KineticALDI(log_density), jnp.square, method, x0=lambda k: scattered(48)(k) / 2, key=KEY
    )
    assert result.value.max() < 4  # The prior's is 1, and the data favour level paths.


def test_a_step_takes_one_gradient_as_aldis_does():
    def solving(x):
        end, _ = jax.lax.scan(lambda y, _: (y - 0.1 * jnp.tanh(x * y), None), x, length=7)
        return standard_normal(end) + standard_normal(x)

    def solves(model, scheme):
        state = mk.init(model, baoab(particles=8, scheme=scheme), x0=scattered(2), key=KEY)
        assert state.x.shape[1:] == (8, 2)
        return str(jax.make_jaxpr(lambda state: mk.step(model, state))(state)).count("length=7")

    assert solves(KineticALDI(solving), "baoab") == solves(mk.models.ALDI(solving), "euler")


def test_clouds_are_factored_one_at_a_time():
    """Concurrent batches of LAPACK calls can deadlock jaxlib's pool of threads."""
    model = KineticALDI(standard_normal)
    state = mk.init(model, baoab(particles=8, clouds=3), x0=scattered(2), key=KEY)
    text = jax.jit(lambda state: mk.step(model, state)).lower(state).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls and not any("tensor<3x" in line for line in calls)


@pytest.mark.parametrize("friction", [0.0, -1.0, np.inf, np.ones(2)])
def test_the_friction_is_one_positive_number(friction):
    with pytest.raises(ValueError, match="friction must be one positive number"):
        KineticALDI(standard_normal, friction)


def test_two_particles_are_refused():
    with pytest.raises(ValueError, match="3 or more particles"):
        mk.estimate(KineticALDI(standard_normal), jnp.sum, baoab(particles=2), x0=[0.0], key=KEY)


def test_a_point_of_zero_density_is_named_without_its_momenta():
    model, method = KineticALDI(lambda x: jnp.log(x[0])), baoab(particles=4, clouds=1)
    with pytest.raises(mk.DivergenceError, match=r"log_density returned NaN at x = \[-1\.\]"):
        mk.estimate(model, jnp.sum, method, x0=[-1.0], key=KEY)


@pytest.mark.long
def test_a_step_that_is_too_long_for_a_funnel_draws_a_warning():
    model, method = KineticALDI(posteriors.funnel), baoab(particles=64, clouds=2)
    result = mk.estimate(model, lambda x: x[0], method, x0=scattered(10), key=KEY)
    assert any("step is too long" in warning for warning in result.warnings)


@pytest.mark.long
def test_the_slope_in_a_parameter_is_right_from_a_point():
    def second_moment(scale):
        model = KineticALDI(lambda x: standard_normal(x / scale))
        method = baoab(particles=64, clouds=4, horizon=130, burn_in=30)
        result = mk.estimate(model, lambda x: x @ x, method, x0=np.ones(2, np.float32), key=KEY)
        return result.value, result.stderr

    (value, stderr), slope = jax.value_and_grad(second_moment, has_aux=True)(0.1)
    assert abs(value - 0.02) < 4 * stderr < 2e-3
    # Once the start is forgotten, each path is proportional to the scale.
    np.testing.assert_allclose(slope, 2 * value / 0.1, rtol=0.01)


@pytest.mark.long
def test_it_keeps_its_density_on_a_support():
    """A wall, two correlated free coordinates, a circle and a sphere."""

    def log_density(x):
        free = jnp.stack([x[1] - 5 * x[0], (x[2] - x[1]) * 10])
        return standard_normal(x[0]) + standard_normal(free) + jnp.cos(x[3]) + 2 * x[6]

    def moments(x):
        return jnp.stack([x[0], (10 * (x[2] - x[1])) ** 2, jnp.cos(x[3]), x[6]])

    support = [Reflecting(0.0, np.inf), Free(size=2), Periodic(0.0, 2 * np.pi), Sphere(size=3)]
    model, x0 = KineticALDI(log_density, support=support), [1.0, 0, 0, 0, 1, 0, 0]
    method = baoab(particles=16, clouds=32, dt=0.1, horizon=250)
    exact = [np.sqrt(2 / np.pi), 1, scipy.special.i1(1) / scipy.special.i0(1), 1 / np.tanh(2) - 0.5]
    assert_close(mk.estimate(model, moments, method, x0=x0, key=KEY), exact, at_most=0.015)


@pytest.mark.long
def test_eulers_scheme_tends_to_the_same_law():
    method = baoab(mk.Richardson, particles=64, clouds=8, dt=0.025, burn_in=20, scheme="euler")
    result = mk.estimate(KineticALDI(skewed), jnp.mean, method, x0=scattered(2), key=KEY)
    assert_close(result, SKEWED[0], at_most=0.004)


@pytest.mark.long
def test_adaptive_takes_baoab_and_its_step_whatever_the_start():
    model = KineticALDI(lambda x: skewed(100 * x))
    method = mk.Adaptive(tol=0.005)
    result = mk.estimate(
        model, lambda x: 100 * x, method, x0=lambda k: scattered(2)(k) / 10, key=KEY
    )
    assert result.converged and result.plan.scheme == "baoab" and result.plan.dt >= 0.25
    assert np.all(abs(result.value - SKEWED[0]) < 3 * method.tol)


@pytest.mark.long
def test_adaptive_does_not_certify_a_funnel():
    model, method = KineticALDI(posteriors.funnel), mk.Adaptive(tol=0.1, max_cost=2e7)
    result = mk.estimate(model, lambda x: x[0], method, x0=scattered(10), key=KEY)
    assert not result.converged


@pytest.mark.long
@pytest.mark.skipif(not POSTERIORDB.is_dir(), reason="../shared/posteriordb is absent")
@pytest.mark.parametrize("name", posteriors.POSTERIORS)
def test_it_matches_posteriordb_in_float32(name):
    model = KineticALDI(posteriors.load(POSTERIORDB, name, np.float32))
    method, known = baoab(particles=256, clouds=4, burn_in=60), posteriors.POSTERIORS[name]
    result = mk.estimate(model, posteriors.mean_and_variance, method, x0=scattered(3), key=KEY)
    assert result.warnings == ()
    np.testing.assert_array_less(
        abs(np.subtract(result.value["mean"], known.means)) / known.sds, 0.05
    )
    np.testing.assert_allclose(np.sqrt(result.value["variance"]), known.sds, rtol=0.05)
