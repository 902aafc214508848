"""A run that goes wrong says why, and one that is sound says nothing."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import KEY, model_of

import mkvjax as mk
from mkvjax.models import ALDI, Aggregation, KineticLangevin, Linear, Stein

SHAPE = {"horizon": 20, "dt": 0.05, "particles": 16, "clouds": 4}
METHOD = mk.CAEA(**SHAPE, burn_in=10)
ROOT = model_of(lambda x, law: 1 - x, lambda x, law: 2.5 * jnp.sqrt(x))
OWN_TERM = model_of(lambda x, law: law.kernel - x, kernel=lambda x, y: (x - y) / abs(x - y))


def spread(key):
    return 0.1 + jax.random.uniform(key, (1,))


def run(model, method=METHOD, x0=spread, key=KEY, **options):
    return mk.estimate(model, jnp.square, method, x0=x0, key=key, **options)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (METHOD, {}),
        (METHOD, {"devices": 3, "split": "particles"}),
        (mk.Richardson(**SHAPE), {"devices": 3}),
        (mk.CSAEA(**SHAPE), {}),
    ],
    ids=["plain", "split", "coupled", "self-interacting"],
)
def test_a_root_of_a_negative_number_is_named_with_its_point(method, options):
    with pytest.raises(mk.DivergenceError, match="diffusion returned NaN at x = ") as error:
        run(ROOT, method, **options)
    assert float(re.search(r"x = \[(.*?)\]", str(error.value))[1]) < 0
    assert "Lower dt" not in str(error.value)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (OWN_TERM, r"kernel returned NaN at x = \[.*\] and y = x"),
        (
            model_of(lambda x, law: law.kernel, kernel=lambda x, y: 1 / (x - y)),
            "kernel returned inf",
        ),
        (model_of(lambda x, law: law.features - x, features=jnp.log), "features returned NaN"),
        (model_of(lambda x, law: jnp.log(x - 2)), "drift returned NaN.*where the run starts"),
        (model_of(lambda x, law: -jnp.sinh(20 * x)), "Lower dt"),
    ],
    ids=["own term", "pole", "features", "start", "overflow"],
)
def test_the_method_at_fault_is_named(model, words):
    with pytest.raises(mk.DivergenceError, match=words):
        run(model)


@pytest.mark.parametrize(("model", "name"), [(ROOT, "diffusion"), (OWN_TERM, "kernel")])
def test_adaptive_names_it_too_and_stops_halving(model, name):
    result = run(model, mk.Adaptive(tol=1e-2))
    assert not result.converged and f"{name} returned NaN at x" in result.reason
    assert result.warnings == (result.reason,)
    assert result.plan.dt == 1 / 8 if model is OWN_TERM else result.cost < 1e8


class Feller(Linear):
    def diffusion(self, x, law):
        return self.sigma * jnp.sqrt(x)


@pytest.mark.long
def test_sensitivity_and_calibrate_name_it_too():
    arguments = {"parameters": "sigma", "x0": [1.0], "key": KEY}
    with pytest.raises(mk.DivergenceError, match="diffusion returned NaN"):
        mk.sensitivity(Feller(), jnp.sum, METHOD, **arguments)
    with pytest.raises(mk.DivergenceError, match=r"step 0.*diffusion returned NaN"):
        fit = {"optimiser": optax.sgd(0.1), "steps": 2, "targets": 1.0}
        mk.calibrate(Feller(), jnp.sum, METHOD, **arguments, **fit)


def cut_off(outside):
    return lambda x: jnp.where(x[0] > 0, 0, outside) - (x[0] - 0.5) ** 2 / 2


@pytest.mark.parametrize(
    "model",
    [
        ALDI(cut_off(-jnp.inf)),
        Stein(lambda x: jax.scipy.stats.truncnorm.logpdf(x[0], -0.5, 50.0, loc=0.5)),
        Stein(lambda x: 0.01 * jnp.log(x[0]) - x[0]),
        Aggregation(confining=lambda x: -cut_off(-jnp.inf)(x)),
    ],
    ids=["where", "scipy", "logarithm", "wall"],
)
def test_a_particle_where_the_density_is_zero_is_never_passed_over(model):
    with pytest.raises(
        mk.DivergenceError, match=r"(log_density|confining) returned.*density is zero"
    ):
        run(model)


@pytest.mark.long
def test_nor_is_it_under_jit_or_by_adaptive():
    model = KineticLangevin(confining=lambda q: -cut_off(-jnp.inf)(q))
    assert jax.jit(lambda x0: run(model, x0=x0))(jnp.ones(2)).diverged
    result = run(ALDI(cut_off(-jnp.inf)), mk.Adaptive(tol=1e-2))
    assert not result.converged and "log_density returned -inf" in result.reason


@pytest.mark.long
def test_a_finite_wall_in_a_density_is_named_and_a_kink_is_not():
    model, short = ALDI(cut_off(-1e10)), dataclasses.replace(METHOD, dt=0.02)
    assert any("jumps" in warning for warning in run(model, short).warnings)
    assert "jumps" in run(model, mk.Adaptive(tol=1e-2)).reason
    huber = Stein(lambda x: -optax.huber_loss(x[0]))
    assert not any("jumps" in warning for warning in run(huber, short).warnings)


def repulsion(x, y):
    return jnp.where(x == y, 0, 1 / jnp.where(x == y, 1, x - y))


@pytest.mark.parametrize("scheme", ["euler", "tamed-euler"])
def test_a_singular_gas_is_never_silent(scheme):
    gas = model_of(lambda x, law: law.kernel - x, lambda x, law: 0.5, kernel=repulsion)
    method = mk.AEA(horizon=40, dt=0.01, particles=64, burn_in=10, scheme=scheme)
    for key in jax.random.split(KEY, 10):
        assert any("drift is singular" in w for w in run(gas, method, key=key).warnings)


def step_warnings(result):
    return [w.split()[0] for w in result.warnings if "Lower dt" in w]


@pytest.mark.long
def test_a_step_is_too_long_from_where_its_bias_is_a_fifth():
    def warned(rate):
        return run(Linear(alpha=rate / METHOD.dt, beta=0.0))

    for rate in (0.02, 0.1, 0.3, 0.4, 1.0, 1.9):
        assert bool(step_warnings(warned(rate))) == (2 / (2 - rate) > 1.2), rate
    assert step_warnings(jax.jit(jax.vmap(warned))(jnp.array([0.1, 1.0])))
    with pytest.warns(UserWarning, match="step is too long"):
        mk.simulate(Linear(alpha=20.0), METHOD, x0=spread, key=KEY)


@pytest.mark.parametrize(
    ("drift", "noise", "scheme", "expected"),
    [
        (lambda x: -x * jnp.array([1, 20]), [1, 1e-3], "euler", ["The"]),
        (lambda x: -x, [1e3, 1e3], "tamed-euler", ["Taming"]),
        (lambda x: 30 - jnp.sin(x), [1, 1], "euler", []),
        (lambda x: -jnp.sign(x) / 2, [1, 1], "euler", []),
        (lambda x: jnp.stack([x[1], -x[0] - 2 * x[1]]), [0, 1], "euler", []),
        (lambda x: 15 * (0.3 - x), [0, 0], "euler", []),
    ],
    ids=["one stiff coordinate", "large units", "rotation", "jump", "kinetic", "at rest"],
)
def test_the_warning_is_for_the_drifts_that_need_it(drift, noise, scheme, expected):
    model = model_of(lambda x, law: drift(x), lambda x, law: np.float32(noise))
    method = dataclasses.replace(METHOD, scheme=scheme)
    assert step_warnings(run(model, method, x0=[1.0, 1.0])) == expected
