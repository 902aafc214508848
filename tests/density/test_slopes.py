"""Derivatives: by `sensitivity`, and through a plan under JAX's transformations."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.density import Plain, Waves, pull, waves_gradient
from cases.trust import Pulled
from reference import KEY
from scipy.stats import norm

import mkvjax as mk
from mkvjax import models

METHOD = mk.FokkerPlanck(tol=1e-6)


def square(x):
    return x[0] ** 2


def through_a_plan(make, f, x0, at):
    plan = mk.estimate(make(at), f, METHOD, x0=x0, key=KEY).plan
    return lambda number: mk.estimate(make(number), f, plan, x0=x0, key=KEY)


@functools.cache
def dawson():
    return through_a_plan(lambda sigma: models.Dawson(sigma=sigma), square, [1.0], 0.8)


def test_sensitivities_are_those_of_quadrature():
    names = ["sigma", "theta"]
    result = mk.sensitivity(models.Dawson(), square, METHOD, parameters=names, x0=[1.0], key=KEY)
    assert result.converged and max(result.rmse.values()) < 1e-6 and result.stderr["sigma"] == 0
    np.testing.assert_allclose(
        [result.value[name] for name in names], [-1.14667, 0.2883], atol=5e-6
    )


@pytest.mark.parametrize(
    ("model", "f", "exact"),
    [
        (Pulled(300.0), lambda x: jnp.exp(-((x[0] - 301) ** 2)), math.exp(-0.5) / 2**0.5),
        (Pulled(0.0, 0.1), lambda x: x[0] > 0, 10 / math.pi**0.5),
    ],
    ids=["a large parameter", "a jump at a parameter of 0"],
)
def test_the_width_of_a_difference_comes_from_the_law(model, f, exact):
    result = mk.sensitivity(model, f, METHOD, parameters="h", x0=[model.h], key=KEY)
    assert result.converged and abs(result.value["h"] - exact) < 3 * result.rmse["h"] + 1e-10


def test_a_slope_that_does_not_exist_is_not_certified():
    def size(x, law):
        return abs(law.weights @ law.particles[:, 0])

    result = mk.sensitivity(Pulled(0.0), size, METHOD, parameters="h", x0=[0.0], key=KEY)
    assert not result.converged


@pytest.mark.long
def test_the_slope_of_a_curve():
    times, model = np.array([0.5, 2.0]), models.Linear(alpha=1.0, beta=0.5)
    run = {"x0": [1.0], "key": KEY, "times": times}
    result = mk.sensitivity(
        model, lambda x: x[0], mk.FokkerPlanck(tol=1e-4), parameters="beta", **run
    )
    assert result.converged
    np.testing.assert_allclose(result.value["beta"], times * np.exp(-times / 2), atol=1e-4)


def test_a_plan_gives_its_value_again_and_can_be_transformed(dtype):
    run = dawson()
    assert run(0.8).converged and abs(run(0.8).value - 0.6722453) < 1e-7
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda s: run(s).value)))(
        np.array([0.8, 0.5], dtype)
    )
    np.testing.assert_allclose(values, [0.6722453, 0.9029737], atol=1e-6)
    np.testing.assert_allclose(slopes, [-1.14667, -0.45764], atol=1e-5)
    assert slopes.dtype == dtype


def test_in_single_precision_and_forward_mode():
    value, slope = jax.jvp(lambda sigma: dawson()(sigma).value, (0.8,), (2.0,))
    assert value.dtype == np.float32 and abs(slope + 2 * 1.14667) < 2e-5
    result = jax.jit(dawson())(0.8)
    assert result.converged and not result.warnings and abs(result.density.weights.sum() - 1) < 1e-6


def test_a_plan_that_no_longer_serves_warns():
    with pytest.warns(UserWarning, match="Make a new plan"):
        result = jax.block_until_ready(jax.jit(dawson())(300.0))
    assert not result.converged and "Not converged" in result.warnings[0]


def test_what_cannot_be_transformed_says_so():
    with pytest.raises(TypeError, match="plan"):
        jax.jit(lambda h: mk.estimate(Pulled(h), square, METHOD, x0=[0.0], key=KEY))(1.0)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.grad(jax.grad(lambda sigma: dawson()(sigma).value))(0.8)


@pytest.mark.long
def test_a_gradient_in_a_hundred_parameters(x64):
    heights = np.random.default_rng(0).normal(size=100) / np.arange(1, 101) ** 2
    run = through_a_plan(Waves, lambda x: jnp.cos(x[0]), [1.0], heights)
    gradient = jax.grad(lambda heights: run(heights).value)(heights)
    np.testing.assert_allclose(gradient, waves_gradient(heights), atol=1e-5)


def _walled(low):
    return Plain(pull, space=lambda _: mk.domains.Reflecting(low, math.inf))


def _hazard(z):
    return norm.pdf(z) / norm.sf(z)


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "f", "x0", "at", "exact"),
    [
        # Each but the last two is a central difference of the plain method, at a tighter tolerance.
        (lambda s: models.GaussianAggregation(strength=s), square, [0.5], 2.0, None),
        (
            lambda s: models.HegselmannKrause(radius=s),
            models.HegselmannKrause.order_parameter,
            [0.5],
            0.25,
            None,
        ),
        (
            lambda s: models.HegselmannKrause(sigma=s),
            models.HegselmannKrause.order_parameter,
            [0.5],
            0.1,
            None,
        ),
        (lambda s: Plain(lambda x: -jnp.sign(x - s)), square, [0.0], 0.3, 0.6),
        (_walled, lambda x: x[0], [1.0], 2**-0.5, _hazard(1) * (_hazard(1) - 1)),
    ],
    ids=["kernel", "a kernel's jump", "beside a jump", "a drift's jump", "a wall"],
)
def test_a_gradient_sees_all_that_a_parameter_moves(make, f, x0, at, exact, x64):
    if exact is None:
        close = mk.FokkerPlanck(tol=1e-9)
        ahead, behind = (mk.estimate(make(at + h), f, close, x0=x0, key=KEY) for h in (2e-5, -2e-5))
        exact = (ahead.value - behind.value) / 4e-5
    run = through_a_plan(make, f, x0, at)
    assert jax.grad(lambda number: run(number).value)(at) == pytest.approx(exact, abs=1e-4)
