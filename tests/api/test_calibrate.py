import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mkvjax as mk

KEY = jax.random.key(0)
SHORT = mk.CAEA(horizon=0.4, dt=0.05, particles=64, clouds=4)
ADAM = optax.adam(optax.cosine_decay_schedule(0.05, 400))


def square(x):
    return x[0] ** 2


def fit_linear(model=None, method=SHORT, **changes):
    arguments = {
        "parameters": "sigma",
        "positive": "sigma",
        "targets": 0.5,
        "optimiser": ADAM,
        "steps": 400,
        "x0": [0.0],
        "key": KEY,
    }
    model = model or mk.models.Linear(alpha=1.0, beta=0.0, sigma=0.3)
    return mk.calibrate(model, square, method, **arguments | changes)


def test_dawson_noise_is_recovered_to_one_percent():
    fit = mk.calibrate(
        mk.models.Dawson(theta=1, sigma=0.5),
        lambda x: {"mean": x, "second": x[0] ** 2},
        mk.CAEA(horizon=1, dt=0.04, particles=1024, clouds=4, scheme="leimkuhler-matthews"),
        parameters="sigma",
        positive="sigma",
        targets={"mean": [0.6661378], "second": 0.6722453},
        optimiser=optax.adam(optax.cosine_decay_schedule(0.02, 400)),
        steps=400,
        x0=[1.0],
        key=KEY,
    )
    assert fit.model.sigma == fit.parameters["sigma"] == pytest.approx(0.8, rel=0.01)
    assert fit.model.theta == 1
    assert fit.history.parameters["sigma"][0] == pytest.approx(0.5)
    assert fit.history.loss.shape == (400,)
    assert fit.history.averages["mean"].shape == (400, 1)
    assert fit.warnings == ()


def test_warm_clouds_reach_equilibrium_in_steps_that_are_too_short_to():
    # Euler's stationary variance is sigma^2 / (2 - dt). Cold clouds would give sigma near 1.9.
    fit = fit_linear()
    assert fit.model.sigma == pytest.approx(np.sqrt(0.5 * 1.95), rel=0.02)
    assert fit.warnings == ()
    assert fit.cost == 400 * 8 * 64 * 4


def test_the_estimators_variance_does_not_bias_a_squared_loss(x64):
    # With two particles in all, descending on (average - target)^2 shrinks sigma by over 20%.
    method = mk.CAEA(horizon=1, dt=0.25, particles=1, clouds=2)
    fit = fit_linear(method=method, optimiser=optax.sgd(0.004), steps=4000)
    assert fit.model.sigma == pytest.approx(np.sqrt(0.5 * 1.75), rel=0.07)
    assert fit.model.sigma.dtype == np.float64


def test_a_users_loss_has_the_stationary_gradient_and_compiles_once(x64, programs_made):
    dtype, traces = np.float32, []

    def loss(average, model):
        traces.append(average.dtype)
        return average + model.alpha / 8

    def run(sigma, steps):
        model = mk.models.Linear(alpha=1.0, beta=0.0, sigma=sigma)
        choices = {"parameters": "alpha", "positive": "alpha", "x0": np.zeros(1, dtype)}
        return fit_linear(model, targets=None, loss=loss, steps=steps, **choices)

    assert "cannot be judged" in run(0.5, 1).warnings[0]
    traced_once, made = list(traces), programs_made()
    fit = run(1.0, 400)
    assert programs_made() == made > 0
    assert len(traces) == len(traced_once) + 1 and set(traces) == {np.dtype(dtype)}
    # A derivative that began at zero in each step would end below 1.
    alphas = np.linspace(0.5, 5, 4501)
    best = alphas[np.argmin(1 / (alphas * (2 - 0.05 * alphas)) + alphas / 8)]
    assert fit.model.alpha == pytest.approx(best, rel=0.02)
    assert fit.model.alpha.dtype == fit.history.loss.dtype == dtype


@pytest.mark.long
def test_a_line_search_works_on_several_devices():
    method = mk.CAEA(horizon=2, dt=0.05, particles=512, clouds=4)
    optimiser = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(8))
    fit = fit_linear(method=method, optimiser=optimiser, steps=80, devices=2)
    assert fit.model.sigma == pytest.approx(np.sqrt(0.5 * 1.95), rel=0.02)


class Neural(mk.AbstractModel):
    network: eqx.nn.MLP

    def drift(self, x, law):
        return self.network(x) - x

    def diffusion(self, x, law):
        return 1.0


@pytest.mark.long
def test_a_network_is_trained_in_reverse_mode():
    model = Neural(eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=KEY))
    f, targets = lambda x: jnp.stack([x[0], x[0] ** 2]), np.array([0.5, 0.6])
    fit = mk.calibrate(
        model,
        f,
        mk.CAEA(horizon=2, dt=0.05, particles=128, clouds=2),
        parameters="network",
        targets=targets,
        optimiser=ADAM,
        steps=400,
        x0=[0.0],
        key=KEY,
    )
    assert len(fit.warnings) == 1 and "burn_in" in fit.warnings[0]
    assert fit.history.parameters["network.layers.0.weight"].shape == (400, 8, 1)
    # The invariant density is exp(2 int drift); Euler's step adds about 0.013 to its variance.
    grid = np.linspace(-5, 5, 2001, dtype=np.float32)
    drift = np.asarray(jax.vmap(fit.model.network)(grid[:, None]))[:, 0] - grid
    density = np.exp(2 * 0.005 * np.cumsum(drift))
    reached = [np.average(grid**power, weights=density) for power in (1, 2)]
    np.testing.assert_allclose(reached, targets - [0, 0.013], atol=0.015)


def test_an_unreachable_target_leaves_the_parameter_positive_and_warns():
    fit = fit_linear(targets=-1.0)
    assert 0 < fit.history.parameters["sigma"].min() < 0.1
    assert any("miss their targets" in warning for warning in fit.warnings)


def test_an_unfinished_fit_and_a_flat_loss_warn():
    far = mk.models.Linear(alpha=1.0, beta=0.0, sigma=0.01)
    assert "has not converged" in fit_linear(far, steps=40).warnings[0]
    frozen = mk.models.Linear(alpha=1.0, beta=0.0, sigma=1e-30)
    assert "exactly zero" in fit_linear(frozen, steps=2).warnings[0]


def test_divergence_names_the_step_and_the_parameters():
    with pytest.raises(mk.DivergenceError, match=r"step 0, with sigma = 0\.3: some particles"):
        fit_linear(mk.models.Linear(alpha=1e9, beta=0.0, sigma=0.3))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"targets": None}, TypeError, "either targets or loss"),
        ({"loss": lambda average, model: average}, TypeError, "not both"),
        ({"targets": None, "loss": lambda a, model: jnp.ones(2)}, TypeError, "one real number"),
        ({"targets": [0.5, 0.6]}, ValueError, "shaped like the output of f"),
        ({"targets": {"second": 0.5}}, ValueError, "shaped like the output of f"),
        ({"targets": np.nan}, ValueError, "finite"),
        ({"parameters": "sgima"}, ValueError, "Did you mean 'sigma'"),
        ({"positive": "alpha"}, ValueError, "positive: 'alpha' is not among"),
        ({"parameters": "beta", "positive": "beta"}, ValueError, "must start so"),
        ({"optimiser": optax.adam}, TypeError, "Optax"),
        ({"steps": 0}, ValueError, "steps"),
        ({"method": mk.AEA(horizon=1, dt=0.1, particles=4)}, ValueError, "at least 2"),
        ({"method": mk.CSAEA(horizon=1, dt=0.1)}, TypeError, "self-interacting"),
        ({"method": mk.Adaptive(tol=0.1)}, TypeError, "fixed method"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        fit_linear(**changes)


@pytest.mark.long
def test_sophia_is_taken_and_lookahead_is_refused_by_name():
    fit = fit_linear(optimiser=optax.contrib.sophia(0.02, weight_decay=0), steps=300)
    assert fit.model.sigma == pytest.approx(np.sqrt(0.5 * 1.95), rel=0.05)
    with pytest.raises(TypeError, match=r"cannot use this optimiser \(lookahead"):
        fit_linear(optimiser=optax.lookahead(ADAM, 5, 0.5))


class Shifted(mk.AbstractModel):
    centre: jax.Array

    def drift(self, x, law):
        return self.centre - x

    def diffusion(self, x, law):
        return 0.1


def fit_centre(dim, method, **changes):
    """The loss is least where the centre is 0.5."""
    arguments = {"parameters": "centre", "optimiser": optax.sgd(0.05), "steps": 120, "key": KEY}
    arguments["loss"] = lambda mean, model: jnp.sum((mean - 1) ** 2 + model.centre**2)
    model, x0 = Shifted(np.zeros(dim, np.float32)), np.zeros(dim, np.float32)
    return mk.calibrate(model, lambda x: x, method, x0=x0, **arguments | changes)


@pytest.mark.long
def test_a_penalised_fit_is_right_or_loud_on_both_sides_of_eight_parameters():
    short = mk.CAEA(horizon=0.5, dt=0.05, particles=16, clouds=4, burn_in=0.1)
    long = mk.CAEA(horizon=6, dt=0.05, particles=16, clouds=4, burn_in=5)
    for fit in (fit_centre(8, short), fit_centre(9, long)):
        np.testing.assert_allclose(fit.model.centre, 0.5, atol=0.015)
        assert fit.warnings == ()
    (warning,) = fit_centre(9, short).warnings
    assert "starts from zero" in warning and "burn_in" in warning
    assert not fit_centre(9, short, loss=None, targets=1.0, optimiser=optax.sgd(0.5)).warnings


@pytest.mark.long
def test_mca_is_told_of_its_horizon_and_of_no_burn_in():
    (warning,) = fit_centre(9, mk.MCA(horizon=0.5, dt=0.05, particles=16, clouds=4)).warnings
    assert "Set horizon" in warning and "burn_in" not in warning


class Spring(mk.AbstractModel):
    stiffness: float

    def drift(self, x, law):
        return jnp.stack([x[1], -self.stiffness * x[0] - x[1]])

    def diffusion(self, x, law):
        return jnp.array([0, 2**0.5])


def test_baoab_goes_on_from_one_update_to_the_next():
    # On a spring its positions have the exact variance, 1 / stiffness, at any step.
    method = mk.CAEA(horizon=0.5, dt=0.25, particles=256, clouds=4, scheme="baoab")
    choices = {"parameters": "stiffness", "positive": "stiffness", "x0": [0.0, 0.0]}
    fit = fit_linear(Spring(2.0), method, targets=1.0, **choices)
    assert fit.model.stiffness == pytest.approx(1, abs=0.03)
