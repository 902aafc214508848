"""Each check catches a wrong scheme or plan that the levels, and the other checks, let pass."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import generated
from cases.density import Plain
from cases.trust import AVERAGES, SLOPES, Pulled, Trap
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY

import mkvjax as mk
from mkvjax._adaptive import slopes
from mkvjax._adaptive.checks import overlap, resolution, witness
from mkvjax._adaptive.levels import assessment
from mkvjax._averages import residual
from mkvjax._problem.equation import Equation

TRAPS = AVERAGES | SLOPES
QUICK = ("small-ring",)


def assert_right(trap, key=KEY):
    result, value = trap.solved(key)
    assert result.converged, result.warnings
    assert np.abs(value - trap.exact).max() < 3 * trap.tol
    return result


def assert_certifies_a_wrong_number(trap):
    result, value = trap.solved(KEY)
    assert result.converged and np.abs(value - trap.exact).max() > 4 * trap.tol


@pytest.fixture
def without(monkeypatch):
    def switch_off(*checks):
        if "ladder" in checks:
            monkeypatch.setattr(resolution, "_left", lambda table: 0 * table[2:].mean(1))
        if "witness" in checks:
            monkeypatch.setattr(residual.Residual, "disputes", lambda *_: np.zeros(1, bool))
        if "residual" in checks:
            monkeypatch.setattr(residual, "refusal", lambda _: "it is switched off")
        if "overlap" in checks:
            monkeypatch.setattr(slopes, "_WIDEST_GAP", np.inf)

    return switch_off


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.long) for name in TRAPS]
)
def test_each_trap_ends_right(name):
    assert_right(TRAPS[name])


@pytest.mark.long
def test_a_slope_that_short_steps_round_away_is_declined():
    result, _ = TRAPS["no-noise"]._replace(tol=0.01).solved(KEY)
    assert not result.converged and "float32 rounding" in result.warnings[0]


@pytest.mark.long
def test_a_trap_in_float64():
    with jax.enable_x64():
        assert assert_right(TRAPS["small-ring"]).value.dtype == np.float64


@pytest.mark.long
def test_a_bias_from_the_size_of_clouds_is_named_so():
    result = TRAPS["no-mean"]._replace(tol=1e-3).solved(KEY, max_cost=2e8)[0]
    assert not result.converged and "max_cost" in result.reason
    assert result.errors.particles > 3 * result.errors.step and result.value < 3 * result.rmse


def test_the_ladder_alone_sees_steps_that_pass_over_the_noise(without):
    without("witness")
    assert "The noise varies within a step" in " ".join(assert_right(TRAPS["small-ring"]).history)
    without("ladder")
    assert_certifies_a_wrong_number(TRAPS["small-ring"])


@pytest.mark.long
@pytest.mark.parametrize("times", [None, [1.0]])
def test_the_shorter_step_alone_sees_levels_that_are_wrong_alike(without, monkeypatch, times):
    """The noise is too strong at the steps of the first three levels, and right below them."""
    kick = Equation.kick

    def wrong(self, x, law, noise, dt):
        return jnp.where(dt > 1 / 40, 1.3, 1) * kick(self, x, law, noise, dt)

    monkeypatch.setattr(Equation, "kick", wrong)
    monkeypatch.setattr("mkvjax._adaptive.diagnosis.step_rules._LEAST_RENEWAL", 0)
    model = Plain(lambda x: -x, lambda x: jnp.sqrt(1 + x[0] ** 2 / 8))
    exact = 8 / 15 * (1 - np.exp(-15 / 8 * np.array(times or np.inf)))
    trap = Trap(model, lambda x: x[0] ** 2, [0.0], exact, times=times)
    without("ladder", "residual")
    assert "It disputes them" in " ".join(assert_right(trap).history)
    without("witness")
    assert_certifies_a_wrong_number(trap)


@pytest.mark.long
def test_the_residual_alone_sees_a_scheme_that_solves_another_equation(without, monkeypatch):
    """Its noise is a tenth too strong, at any step."""
    kick = Equation.kick
    monkeypatch.setattr(Equation, "kick", lambda *given: 1.1 * kick(*given))
    model = Plain(lambda x: -x, lambda x: jnp.sqrt(1 + x[0] ** 2 / 9))
    trap = Trap(model, lambda x: x[0] ** 2, [0.0], 9 / 17)
    result = trap.solved(KEY)[0]
    assert not result.converged and "residual" in result.reason and np.isinf(result.rmse)
    without("residual")
    assert_certifies_a_wrong_number(trap)


@pytest.mark.long
def test_the_overlap_alone_sees_a_width_that_steps_over_a_feature(without):
    without("overlap")
    assert_certifies_a_wrong_number(TRAPS["odd-feature"])


@given(st.floats(0.01, 3), st.floats(-3, 3), st.integers(0, 2**32 - 1))
def test_the_gap_between_copies_is_that_of_their_laws(shift, exponent, seed):
    x = np.random.default_rng(seed).normal(size=(16, 1, 128, 1)) + np.reshape([0, shift], (2, 1, 1))
    found = overlap.parting_of((10**exponent * x).astype(np.float32))
    exact = float(jax.scipy.special.erf(shift / 8**0.5))
    assert 0.7 * exact - 0.02 < found.gap[0] < exact + 0.02
    assert found.shift[0] == pytest.approx(shift, rel=0.1)


@given(st.floats(0, 1), st.sampled_from([0.5, 1.0]))
def test_a_ladder_leaves_what_does_not_shrink_with_the_step(floor, order):
    squares = floor + 0.5 ** (order * np.arange(resolution.RUNGS))
    left = resolution._left(np.broadcast_to(squares[:, None, None], (resolution.RUNGS, 8, 1)))
    np.testing.assert_allclose(left, floor, atol=1e-9)


def stated_error(has_kinks):
    """The corrections are those of N^-1/2, but so noisy that they might be of first order."""

    def level(correction):
        mean = np.array([[correction], [0.15 * correction]])
        return assessment.Level(8, 1.0, mean, [mean, 0 * mean, mean])

    levels = assessment.Levels([*map(level, [1, 1, 0.5**0.5])], has_kinks=has_kinks)
    return assessment.assess_as(levels, np.zeros(1), True).rmse


def test_a_first_order_in_the_clouds_size_is_assumed_only_without_a_kink():
    left_by_extrapolation = 1.0
    assert stated_error(False) < 0.7 * left_by_extrapolation < stated_error(True)


@given(st.floats(1e6, 1e12))
def test_a_witness_takes_a_small_share_of_the_work(work):
    problem = mk._problem.problem.prepare(Pulled(0.0), lambda x: x[0], [0.0])
    method = mk.Multilevel(horizon=68, dt=1 / 8, particles=128, burn_in=4, clouds=[16])
    term = method._level(problem, 0)
    summons, least = witness.Summons.within(work, term, 3), witness.Summons(8, 16).term(term)
    assert summons.depth >= 8 and summons.term(term).cost <= max(work / 8, least.cost)


@pytest.mark.parametrize(
    ("question", "number"),
    [
        pytest.param(question, number, marks=pytest.mark.long if number or long else ())
        for question, long in (("average", False), ("slope", True), ("curve", True))
        for number in range(2)
    ],
)
def test_a_generated_problem(question, number):
    assert_right(generated.drawn(question, 7, number).trap, jax.random.key(number))


@pytest.mark.long
def test_a_noise_whose_detail_the_steps_only_begin_to_see():
    assert_right(generated.drawn("average", 2, 274).trap, jax.random.key(274))


@pytest.mark.long
def test_a_jump_that_the_first_difference_of_a_large_parameter_steps_over():
    assert_right(generated.drawn("slope", 5, 7).trap, jax.random.key(7))


def checked(model, f, x0=(0.0,), kind=mk.CAEA, **options):
    method = kind(**{"horizon": 100, "burn_in": 10, "particles": 64, "check": True} | options)
    return mk.estimate(model, f, method, x0=x0, key=KEY), method


def square(x):
    return x[0] ** 2


def test_a_fixed_method_is_told_the_bias_of_its_step(dtype):
    """Euler's variance is 1 / (2 - dt)."""
    result, method = checked(Pulled(0.0), {"square": square}, np.zeros(1, dtype), dt=0.125)
    (warning,) = result.warnings
    size = float(warning.split("about ")[1].split()[0])
    assert "(in square)" in warning and abs(size - 1 / 30) < 4 * result.stderr["square"] + 1e-3
    plain = dataclasses.replace(method, check=None)
    same = mk.estimate(Pulled(0.0), {"square": square}, plain, x0=np.zeros(1, dtype), key=KEY)
    assert same.value == result.value and same.cost < result.cost and not same.warnings


def test_a_sound_run_passes_its_check():
    assert checked(Pulled(0.0), square, dt=0.125, scheme="leimkuhler-matthews")[0].warnings == ()


@pytest.mark.long
@pytest.mark.parametrize("kind", [mk.AEA, mk.CSAEA, mk.Richardson])
def test_any_time_average_can_be_checked(kind):
    trap = TRAPS["rough-noise"]
    assert "residual shows" in checked(trap.model, trap.f, kind=kind, dt=0.02)[0].warnings[0]


@pytest.mark.long
def test_a_check_that_cannot_be_made_says_why():
    running = Plain(lambda x: jnp.ones(1))
    assert "has not settled" in checked(running, lambda x: jnp.cos(x[0]), dt=0.125)[0].warnings[0]
    traced = jax.jit(lambda h: checked(Pulled(h), square, dt=0.125)[0])(0.0)
    assert "transformed" in traced.warnings[0]


@pytest.mark.long
def test_each_point_of_a_sweep_is_checked():
    method = mk.CAEA(horizon=100, burn_in=10, particles=64, dt=0.125, check=True)
    swept = mk.sweep(Pulled(0.0), square, method, {"model.sigma": [1.0, 2.0]}, x0=[0.0])
    assert ["residual shows" in point.warnings[0] for point in swept] == [True, True]
