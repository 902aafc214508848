"""`FokkerPlanck` against values that were found without it."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from cases import CASES, in_time
from cases.density import HARD, HARD_IN_A_PLANE, OTHERS, Plain, in_units, pull
from cases.field import FIELD, VARIANTS, Features, fixed
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import KEY, model_of
from scipy.stats import norm

import mkvjax as mk
from mkvjax import models
from mkvjax._density import equation_of, exact_problem, on_the_host
from mkvjax._density.equation.periods import period_of

LISTED = 6e-7  # the rounding of a value with six decimals
ALL = CASES | FIELD | VARIANTS | OTHERS | in_time.CASES


def long(*names):
    return [pytest.param(name, marks=pytest.mark.long) for name in names]


def solved(case, tol, **options):
    method = mk.FokkerPlanck(tol=tol, **options)
    return in_time.Case(*case).solve(method, KEY)


def estimate(model, f, x0, tol=1e-6, **options):
    return mk.estimate(model, f, mk.FokkerPlanck(tol=tol, **options), x0=x0, key=KEY)


def assert_honest(result, exact, tol, slack=1e-11):
    assert result.converged and not result.warnings, result
    error, rmse = np.abs(np.ravel(result.value) - np.ravel(exact)), np.ravel(result.rmse)
    assert np.all(rmse <= tol) and np.all(error <= np.minimum(3 * rmse, tol) + slack), result


def mean(x):
    return x[0]


def square(x):
    return x[0] ** 2


@pytest.mark.parametrize(
    "name",
    [
        *("dawson-0.8", "aggregation-repelling", "kuramoto-4", "running-phase", "torus"),
        *("positive-2.5", "circle"),
        *long("desai-zwanzig-1.5", "linear-slow-far", "wall", "support-aldi", "support-stein"),
        *long("stratonovich", "singular", "wright-fisher", "relaxation", "forcing", "burgers"),
    ],
)
def test_six_digits_on_a_line(name):
    assert_honest(solved(ALL[name], 1e-6), ALL[name].exact, 1e-6, LISTED)


@pytest.mark.parametrize(
    "name",
    [
        "kinetic-box",
        *long("kinetic-1", "kinetic-0.02", "linear-non-gradient", "plane-kernel", "stiff-10000"),
        *long("sphere", "globe", "maier-saupe", "heavy-disorder", "phases"),
    ],
)
def test_four_digits_in_a_plane(name):
    assert_honest(solved(ALL[name], 1e-4), ALL[name].exact, 1e-4, LISTED)


@pytest.mark.parametrize("name", ["indicator", "student", "deep-wells", "narrow-push", "logistic"])
def test_what_is_hard_for_a_grid(name):
    assert_honest(solved(HARD[name], 1e-6), HARD[name].exact, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", HARD)
def test_the_error_is_honest_in_any_unit(name):
    for unit, tol in ((1e-3, 1e-6), (1e3, 1e-3)):
        assert_honest(solved(in_units(HARD[name], unit), tol), HARD[name].exact, tol, 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("name", ["disc", "aslant-at-a-wall", "torus", "jumping-drift-2"])
def test_what_is_hard_in_a_plane(name):
    case = HARD_IN_A_PLANE[name]
    assert_honest(solved(in_units(case, 30.0), 1e-4), case.exact, 1e-4)


@settings(max_examples=8)
@given(st.floats(-3, 3), st.floats(-2, 2), st.floats(-0.9, 0.9), st.floats(-2, 2))
def test_a_linear_model_has_its_law_and_its_rate(length, speed, share, edge):
    alpha, spread = 10**speed, 10**length
    model = models.Linear(alpha=alpha, beta=share * alpha, sigma=spread * math.sqrt(2 * alpha))
    result = estimate(model, Below(edge * spread), [spread])
    assert_honest(result, norm.cdf(edge), 1e-6)
    assert result.rate == pytest.approx(alpha * min(1 - share, 2), rel=1e-3)


class Below(eqx.Module):
    edge: float

    def __call__(self, x):
        return x[0] < self.edge


def test_the_result_is_float64_whatever_the_settings(dtype):
    result = estimate(
        models.Dawson(), {"m": mean, "wave": lambda x: jnp.exp(1j * x)}, np.ones(1, dtype)
    )
    nodes, weights, volumes = result.density
    assert result.value["m"].dtype == np.float64 and result.value["wave"].dtype == np.complex128
    assert result.stderr["m"] == 0 and nodes.shape == (len(weights), 1) and weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights @ nodes[:, 0] == pytest.approx(0.6661378, abs=1e-6)
    exact = np.exp((0.6661378 * nodes[:, 0] - nodes[:, 0] ** 4 / 4) / 0.32)
    np.testing.assert_allclose(weights / volumes, exact / (exact @ volumes), atol=1e-3)


def test_it_changes_no_setting():
    result = estimate(models.Dawson(), lambda x: 1e3 + x[0], [1.0])
    assert not jax.enable_x64.value and jnp.zeros(1).dtype == np.float32
    assert_honest(result, 1000.6661378, 1e-6, 1e-7)


@pytest.mark.parametrize("start", [-1e-3, 0.02])
def test_the_start_chooses_the_state(start):
    assert_honest(estimate(models.Dawson(), mean, [start]), np.sign(start) * 0.6661378, 1e-6, 1e-7)


def test_a_start_on_the_border_is_told_unless_f_cannot_tell():
    torn = estimate(models.Dawson(), mean, [0.0])
    assert not torn.converged and "border" in torn.reason and torn.rate < 0
    assert_honest(estimate(models.Dawson(), square, [0.0]), 0.6722453, 1e-6, 1e-7)


def test_of_a_family_it_gives_the_member_that_the_start_leads_to():
    result = estimate(models.Linear(alpha=1.0, beta=1.0), mean, [3.0])
    assert result.converged and abs(result.value - 3) < 1e-6 and "family" in result.warnings[0]


@pytest.mark.long
def test_a_well_beyond_the_box_of_a_plane_is_named():
    model = Plain(lambda x: [x[0] - x[0] ** 3 + 0.01, -x[1]], lambda x: 0.1)
    result = estimate(model, mean, [-1.0, 0.0], 1e-3)
    assert not result.converged and "another well near x = [1.005" in result.reason


@pytest.mark.parametrize(("tilt", "noise"), [(3.0, 0.05), (0.002, 0.15)], ids=["one", "two"])
def test_deep_wells_on_a_ring(tilt, noise):
    def potential(x, xp):
        return -tilt * xp.cos(x) - xp.cos(2 * x) / 4

    ring = mk.domains.Periodic(0, 2 * math.pi)
    model = Plain(lambda x: -jax.grad(potential)(x[0], jnp), lambda x: noise, lambda _: ring)
    x = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    exact = scipy.special.softmax(-2 * potential(x, np) / noise**2) @ np.cos(x)
    assert_honest(estimate(model, lambda x: jnp.cos(x[0]), [0.3]), exact, 1e-6)


def test_a_jump_in_a_potential_is_warned_of():
    model = models.Aggregation(confining=lambda x: x @ x / 2 + (x[0] > 0.2), strength=0.0)
    assert "potential jumps" in estimate(model, mean, [0.0], 1e-3).warnings[0]


def test_a_particle_may_be_a_dict():
    model = model_of(lambda x, law: {"q": law.features / 2 + 1 - x["q"]}, features=lambda y: y["q"])
    assert_honest(estimate(model, lambda x: x["q"], {"q": 0.0}), 2.0, 1e-6)


def test_a_curve_from_a_point_has_its_laws():
    case = HARD["from-a-point"]
    result = solved(case, 1e-5)
    assert_honest(result, case.exact, 1e-5)
    assert result.rate is None and result.density.weights.shape[0] == len(result.times) == 4


@pytest.mark.long
def test_a_short_pulse_is_not_stepped_over():
    model = model_of(lambda x, law: -x + 100 * ((law.time > 2.3) & (law.time < 2.31)))
    result = mk.evolve(model, mean, mk.FokkerPlanck(tol=1e-5), times=[3], x0=[0.0], key=KEY)
    assert_honest(result, 100 * (math.exp(-0.69) - math.exp(-0.7)), 1e-5)


def twice(key):
    return jax.random.normal(key, (1,)) * jax.random.normal(key, (1,))


@pytest.mark.long
@pytest.mark.parametrize(
    ("x0", "average", "tol"),
    [
        (twice, 1.0, 1e-4),
        (lambda key: jax.random.gamma(key, 2.0, (1,)), 2.0, 3e-3),
        (lambda key: jax.random.uniform(jax.random.key(1), (1,), np.float32), None, 1e-6),
        (np.array([[0.0], [1.0], [5.0]]), 2.0, 1e-6),
    ],
    ids=["one key twice", "by rejection", "a fixed key", "rows"],
)
def test_a_curve_counts_the_draws_of_its_start(x0, average, tol):
    result = mk.evolve(Plain(pull), mean, mk.FokkerPlanck(tol=tol), times=[0.5], x0=x0, key=KEY)
    assert_honest(result, (average or float(x0(None)[0])) * math.exp(-0.5), tol)


@pytest.mark.parametrize(
    ("model", "f", "x0", "words"),
    [
        (models.Dawson(), mean, [1.0] * 3, "3 dimensions"),
        (in_time.Shaken(), mean, [1.0], "common noise"),
        (in_time.Jumping(), mean, [1.0], "events"),
        (
            model_of(lambda x, law: law.batch - x, batch=jax.random.normal),
            mean,
            [1.0],
            "minibatches",
        ),
        (in_time.Cubic(0.5), mean, [1.0], "law.time"),
        (models.Dawson(sigma=0.0), mean, [1.0], "no noise"),
        (models.Dawson(), lambda x, law: law.particles.mean(), [1.0], "without law.weights"),
        (models.Dawson(), lambda x, law: law.weights @ law.weights, [1.0], "number of"),
        (*FIELD["rotation-on-a-circle"][:3], "never comes to rest"),
        pytest.param(Plain(lambda x: [1.0]), mean, [1.0], "runs off", marks=pytest.mark.long),
        pytest.param(*FIELD["limit-cycle"][:3], "oscillates", marks=pytest.mark.long),
    ],
)
def test_what_it_cannot_serve_points_to_adaptive(model, f, x0, words):
    with pytest.raises(ValueError, match=f"{words}.*Adaptive"):
        estimate(model, f, x0)


@pytest.mark.parametrize(
    ("model", "f", "options", "words"),
    [
        (models.Dawson(), mean, {"max_cost": 100}, "max_cost"),
        (models.Dawson(), lambda x: 1e12 + x[0], {}, "rounding"),
        (Plain(pull), jnp.log, {}, "observable is NaN"),
        (Plain(lambda x: x - x**3 + 1e-4, lambda x: 0.02), mean, {}, "barrier"),
        pytest.param(HARD["cauchy"].model, square, {}, "tails", marks=pytest.mark.long),
    ],
)
def test_what_it_cannot_reach_says_why(model, f, options, words):
    result = estimate(model, f, [-1.0], **options)
    assert not result.converged and words in result.reason and result.warnings[0] == result.reason


@pytest.mark.parametrize(
    ("drift", "f", "period"),
    [
        (lambda x, m: jnp.sin(2 * x) + jnp.cos(3 * x + m[0]), jnp.cos, 2 * math.pi),
        (lambda x, m: jnp.exp(4j * x).real, lambda x: x % math.pi, math.pi),
        (lambda x, m: jnp.sin(x) - 1e-9 * x, jnp.cos, None),
        (lambda x, m: jnp.sin(x) * (x < 1e6), jnp.cos, None),
        (lambda x, m: jnp.sin(x) + jnp.sin(2**0.5 * x), jnp.cos, None),
        (lambda x, m: jnp.sin(x**2), jnp.cos, None),
        (lambda x, m: jnp.sin(x - m[1]), jnp.cos, None),
        (lambda x, m: jnp.sin(x), mean, None),
    ],
)
def test_a_period_is_proved_from_the_trace(drift, f, period):

    model = Features(drift, fixed(1), lambda y: jnp.concatenate([jnp.cos(y), y]))
    with on_the_host():
        found = period_of(equation_of(exact_problem(model, f, [0.0])), 0)
    assert found == pytest.approx(period or math.nan, nan_ok=True)


def test_bad_settings():
    plan = mk.FokkerPlanck(tol=1e-6, edges=[[-3, -1, 0, 1, 3]], fineness=1e-4)
    for changes, words in [
        ({"tol": 0}, "tol"),
        ({"fineness": None}, "together"),
        ({"edges": [[1, 0, 2]]}, "increasing"),
    ]:
        with pytest.raises(ValueError, match=words):
            dataclasses.replace(plan, **changes)
    with pytest.raises(ValueError, match="another domain"):
        mk.estimate(models.HegselmannKrause(), mean, plan, x0=[0.5], key=KEY)
