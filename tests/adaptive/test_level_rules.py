"""The plan and the levels' rules, on levels whose means and variances are given by formulas."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mkvjax as mk
from mkvjax._adaptive import slopes
from mkvjax._adaptive.checks.witness import Hearing
from mkvjax._adaptive.diagnosis.traits import Traits
from mkvjax._adaptive.diagnosis.trial import Trial
from mkvjax._adaptive.levels.assessment import Level, Levels, assess_as
from mkvjax._adaptive.levels.course import Evidence, Price
from mkvjax._adaptive.levels.rules import RULES
from mkvjax._adaptive.loop import Accept, follow
from mkvjax._adaptive.plan import plan_for
from mkvjax._adaptive.reasons import Reason
from mkvjax._adaptive.slopes import Differences
from mkvjax._loop.pace import ON_A_CPU

ONE = np.ones(1)
TRAITS = Traits(Trial("euler", 256, 256), 1e-7 * ONE, ONE, ONE, 0 * ONE, 4.0, 0.1 * ONE, 1.0)


def run(tol, in_dt=lambda dt: dt / 10, in_n=lambda n: 1 / n, parting=0.1, shows=None, **options):
    """The true value is 0. A correction's spread is `parting` times that of a cloud."""
    traits, random = options.get("traits", TRAITS), np.random.default_rng(options.get("seed", 0))
    method, courses, history = mk.Adaptive(tol=tol, max_cost=options.get("max_cost")), [], []
    spent, done = 0, {}

    def look(course):
        nonlocal spent
        base, is_coupled = course.base, course.base.coupled is not False
        courses.append(course)
        assert len(courses) < 200

        def price(level):
            cost = int(base.particles * base.horizon / base.dt) * 4**level
            return Price(cost, cost, 2, 8)

        def level(n, clouds):
            dt, particles = base.dt / 2**n, base.particles << n
            spread = (
                particles * (base.horizon - base.burn_in) * (100 if base.controls else 1)
            ) ** -0.5
            means = (
                in_dt(dt) + in_n(particles),
                in_dt(dt) - in_dt(2 * dt),
                in_n(particles) - in_n(particles / 2),
            )
            errors = spread / math.sqrt(clouds) * np.array([1, parting, parting / 100])
            parts = np.stack([means + errors * random.normal(size=3), errors], 1)[..., None]
            own = [parts[1:, 0].sum(0), parts[1, 1]] if n and is_coupled else parts[0]
            return Level(clouds, price(n).effort, np.array(own), parts, np.zeros((clouds, 1)))

        for n, clouds in enumerate(course.clouds):
            spent += max(0, clouds - done.get((base, n), 0)) * price(n).cost
            done[base, n] = clouds
        levels = Levels(
            [level(*each) for each in enumerate(course.clouds)], is_coupled, course.coarser
        )
        levels = levels._replace(has_kinks=options.get("has_kinks", False))
        seen = Evidence(
            method, traits, ON_A_CPU, levels, price, others=course.quantity.biases(None)
        )
        seen = seen.but(cost_left=(method.max_cost or math.inf) - spent, control_gain=0.1 * ONE)
        return shows(course, seen) if shows and (course.clouds or course.plain) else seen

    first = plan_for(traits, tol, ON_A_CPU).state
    course, end = follow(RULES, first.but(**options.get("first", {})), look, lambda: None, history)
    found = look(course).assessment
    return SimpleNamespace(
        first=first.base,
        course=course,
        end=end,
        found=found,
        spent=spent,
        history=" ".join(history),
    )


PLAIN = {"first": {"may_try_controls": False}}


@pytest.mark.parametrize("order", [1, 2])
def test_the_true_error_is_within_the_tolerance(order):
    runs = [run(1e-3, lambda dt: dt**order / 20, seed=seed, **PLAIN) for seed in range(40)]
    assert all(isinstance(each.end, Accept) for each in runs)
    assert 0.3e-3 < np.sqrt(np.mean([each.found.value**2 for each in runs])) < 1.2e-3


def test_work_grows_as_the_inverse_square_of_the_tolerance():
    loose, tight = (run(tol, **PLAIN).spent for tol in (3e-4, 3e-5))
    assert 50 < tight / loose < 200


def test_steps_are_halved_where_only_they_are_at_fault_and_levels_added_otherwise():
    by_step = run(1e-2, lambda dt: 0.3 * dt**0.5, lambda n: 0, **PLAIN)
    assert by_step.course.base.dt < by_step.first.dt and len(by_step.course.clouds) == 3
    by_size = run(1e-2, lambda dt: 0, lambda n: n**-0.5, **PLAIN)
    assert by_size.course.base.dt == by_size.first.dt and len(by_size.course.clouds) > 3


def strays(course, seen):
    first = seen.levels.each[0]
    return seen.but(
        levels=seen.levels._replace(each=[first._replace(values=np.eye(first.clouds, 1))])
    )


@pytest.mark.parametrize(
    ("shows", "reason", "field", "factor"),
    [
        (lambda _, seen: seen.but(remembers_start=True), Reason.REMEMBERS_START, "burn_in", 16),
        (strays, Reason.STRAYS, "particles", 256),
        (lambda _, seen: seen.but(diverged=True), Reason.DIVERGES, "dt", 1 / 16),
    ],
)
def test_four_revisions_end_with_their_own_reason(shows, reason, field, factor):
    found = run(1e-2, shows=shows, **PLAIN)
    assert found.end.reason is reason and found.course.sound is None
    assert getattr(found.course.base, field) == factor * getattr(found.first, field)


def test_a_bias_that_stays_and_rounding_are_named():
    assert run(1e-2, lambda dt: math.log(dt), **PLAIN).end.reason is Reason.BIAS_REMAINS
    assert run(1e-7, **PLAIN).end.reason is Reason.ROUNDING


@given(st.floats(8.7, 11))
def test_clouds_are_added_as_far_as_the_budget_goes(exponent):
    found = run(1e-5, lambda dt: 0, lambda n: 0, max_cost=10**exponent, **PLAIN)
    assert found.end.reason is Reason.BUDGET and found.course.sound
    assert 0.9 < found.spent / 10**exponent <= 1


def test_clouds_that_part_are_uncoupled():
    assert run(1e-4, parting=1.0, **PLAIN).course.base.coupled is False
    assert run(1e-4, parting=0.5, **PLAIN).course.base.coupled is None


def test_controls_are_tried_once_where_they_could_pay():
    assert not run(1e-2).course.base.controls
    assert run(3e-5).course.base.controls and run(3e-5).spent < run(3e-5, **PLAIN).spent / 10
    dear = run(3e-5, shows=lambda _, seen: seen.but(control_gain=2 * ONE))
    assert not dear.course.base.controls and dear.history.count("control variates") == 1


@pytest.mark.parametrize(("offset", "are_kept"), [(0.0, True), (1e-3, False)])
def test_controls_must_average_to_zero(offset, are_kept):
    def shows(course, seen):
        each = [
            level._replace(
                controls=level._replace(mean=level.mean + np.array([[offset * (n == 0)], [0]]))
            )
            for n, level in enumerate(seen.levels.each)
        ]
        return seen.but(levels=seen.levels._replace(each=each)) if course.base.controls else seen

    assert bool(run(3e-5, shows=shows).course.base.controls) == are_kept


def test_an_event_that_was_never_seen_takes_three_over_tol_draws():
    def never(course, seen):
        each = [n._replace(mean=0 * n.mean, parts=0 * n.parts) for n in seen.levels.each]
        return seen.but(levels=seen.levels._replace(each=each))

    with np.errstate(all="ignore"):
        course = run(1e-6, shows=never, **PLAIN).course
    draws = course.clouds[0] * course.base.particles * (course.base.horizon - course.base.burn_in)
    assert 3e6 <= draws < 4e6


@given(st.floats(0.1, 100), st.floats(-6, -1), st.sampled_from([None, 3.0, 50.0]))
def test_a_plan_leaves_little_of_the_start(relaxation, exponent, period):
    traits = TRAITS._replace(
        relaxation=relaxation, trial=TRAITS.trial.but(period=period), amplitude=ONE
    )
    course = plan_for(traits, 10**exponent, ON_A_CPU).state
    left = traits.hidden * math.exp((traits.transient - course.base.burn_in) / relaxation)
    assert left <= 1.001 * 10**exponent and course.quantity.start_bias < 0.21 * 10**exponent
    assert (course.base.taper == "hann") == bool(period) != course.may_try_controls


@pytest.mark.parametrize(
    ("bias", "error", "parting", "width"),
    [
        (0.0, 1e-4, (0.01, 0.05, 1e5), 1 / 32),
        (0.1, 1e-4, (0.01, 0.05, 1e5), 1 / 256),
        (0.0, 10.0, (0.01, 0.05, 1e5), 1 / 16),
        (0.0, 10.0, (0.0, 0.009, 1e5), 1 / 2),
        (0.0, 1e-4, (0.9, 4.8, 1e5), 1 / 512),
        (0.0, 1e-4, (0.0, 0.0, 3.0), 1),
    ],
    ids=["sound", "biased", "noisy", "far-too-narrow", "apart", "lost-in-rounding"],
)
def test_the_width_of_a_difference_follows_what_it_shows(bias, error, parting, width):
    quantity = Differences(0 * ONE, 0 * ONE, {}, ONE, ONE / 32, 1e-6, np.inf * ONE)
    parting = [each * ONE for each in parting]
    level = Level(16, 1e5, np.array([[1.0, 1.0, bias], [0.0, 0.0, error]]))
    course = plan_for(TRAITS, 1e-2, ON_A_CPU).state.but(quantity=quantity)
    seen = Evidence(mk.Adaptive(tol=1e-2), TRAITS, ON_A_CPU, Levels([level]), None)
    action = quantity.revise(course, seen.but(hearing=Hearing(1, None, None, parting)))
    assert (action.state if action else course).quantity.widths == width


def revised(levels, gap=0.01, shift=0.05, **changes):
    """The differences that follow on these levels, each of which has a bias and its error."""
    quantity = Differences(0 * ONE, 0 * ONE, {}, ONE, ONE / 32, 1e-6, np.inf * ONE, **changes)
    means = [np.array([[1.0, 1.0, bias], [0.0, 3 * error, error]]) for bias, error in levels]
    each = [Level(16, 1e5 * 4**n, mean) for n, mean in enumerate(means)]
    course = plan_for(TRAITS, 1e-2, ON_A_CPU).state.but(quantity=quantity)
    seen = Evidence(mk.Adaptive(tol=1e-2), TRAITS, ON_A_CPU, Levels(each, False), None)
    hearing = Hearing(1, None, None, [gap * ONE, shift * ONE, 1e5 * ONE])
    action = quantity.revise(course, seen.but(hearing=hearing, others={"start": 0 * means[0][0]}))
    return (action.state if action else course).quantity


def test_a_noisy_difference_takes_more_copies_before_it_is_narrowed():
    longer = revised([(0.5, 0.02)])
    assert len(longer.stencil.moves) == 6 and longer.widths == 1 / 32
    assert revised([(0.5, 0.02)], stencil=longer.stencil).widths == 1 / 128
    assert len(revised([(0.5, 1e-4)]).stencil.moves) == 4


def test_a_difference_is_widened_for_the_work_that_the_finer_levels_have_left():
    assert revised([(0.0, 0.015)]).widths == 1 / 32
    assert revised([(0.0, 0.015)] * 3).widths == 1 / 16


def test_of_independent_levels_the_surest_tells_the_bias_of_a_width():
    assert revised([(0.1, 0.05), (0.1, 1e-4)]).widths == 1 / 256


def test_laws_that_nearly_overlap_are_not_judged_by_their_medians():
    assert revised([(0.0, 1e-4)], gap=0.35, shift=3.0).widths == 1 / 64


@pytest.mark.parametrize("stencil", [slopes._SHORT, slopes._LONG], ids=["short", "long"])
def test_a_stencil_is_exact_for_powers_up_to_its_order(stencil):
    powers = stencil.moves ** np.arange(1, stencil.order + 3)[:, None]
    np.testing.assert_allclose(powers @ stencil.slope, np.eye(len(powers))[0], atol=1e-12)
    np.testing.assert_array_equal(
        np.abs(powers @ stencil.bias) > 1e-9, [0] * stencil.order + [1, 1]
    )


def exact_levels(corrections, **options):
    means = [np.array([[each], [0.0]]) for each in corrections]
    return Levels([Level(8, 1.0, mean, [mean, mean, 0 * mean]) for mean in means], **options)


@pytest.mark.parametrize("extrapolate", [False, True])
@pytest.mark.parametrize(
    "bias",
    [lambda h: h, lambda h: h**2, lambda h: h - h**2, lambda h: h - 1.5 * h**2, lambda h: h**0.5],
    ids=["first", "second", "mixed", "cancelling", "half"],
)
def test_the_bias_left_is_not_underestimated(bias, extrapolate):
    biases = bias(0.5 ** np.arange(3))
    corrections = np.diff(biases, prepend=0)
    estimated = assess_as(exact_levels(corrections), 0 * ONE, extrapolate).step
    true = abs(biases[-1] + extrapolate * corrections[-1])
    assert 0.999 * true <= estimated <= 3 * true + 1e-12


@pytest.mark.parametrize("cause", ["has_kinks", "is_rough"])
def test_independent_levels_do_not_take_a_first_order_on_trust(cause):
    """These are 0.31 / sqrt(N) for N = 16, 32 and 64, with noise that makes their gaps halve."""
    means = [[[0.0800], [0.002]], [[0.0530], [0.002]], [[0.0395], [0.002]]]
    levels = Levels([Level(64, 1.0, np.array(mean)) for mean in means], is_coupled=False)
    trusting = assess_as(levels, 0 * ONE, True)
    wary = assess_as(levels._replace(**{cause: True}), 0 * ONE, True)
    assert trusting.value > 3 * trusting.rmse and wary.value < 1.5 * wary.rmse


def test_corrections_that_halve_only_in_passing_are_not_trusted():
    """These are of a Feller process's tail, whose later corrections add up to 0.0127."""
    levels, true = exact_levels([0.0, 0.0354, 0.0189]), 0.0189 - 0.0127
    assert assess_as(levels, 0 * ONE, True).step < true / 2
    levels = levels._replace(coarser=np.array([[0.0508], [0.0]]))
    assert true <= assess_as(levels, 0 * ONE, True).step < 1.5 * true


@pytest.mark.parametrize(
    ("share", "bias", "misses", "tried", "kept"),
    [
        (0.1, 1e-6, False, True, True),
        (0.1, 5e-5, False, True, False),
        (0.1, 1e-6, True, True, False),
        (0.9, 1e-6, False, False, False),
    ],
)
def test_a_mesh_is_kept_only_if_it_pays_and_is_right(share, bias, misses, tried, kept):
    def shows(course, seen):
        seen = seen.but(mesh_share=lambda: share, mesh_bias=course.exact and bias * ONE)
        has_missed = misses and course.base.pairs == "mesh" and len(course.clouds) > 1
        return seen.but(mesh_bias=np.inf * ONE) if has_missed else seen

    found = run(2e-5, lambda dt: dt / 1000, lambda n: 0.001 / n, shows=shows, **PLAIN)
    assert isinstance(found.end, Accept) and ("on a mesh" in found.history) == tried
    assert (found.course.base.pairs == "mesh") == kept
    assert np.all(found.course.mesh_bias == bias * kept)


@pytest.mark.parametrize(("halves", "has_controls"), [(0.01, True), (0.5, False)])
def test_controls_wait_until_a_kink_is_ruled_out(halves, has_controls):
    def shows(course, seen):
        for level in seen.levels.each:
            level.parts[2, 1] = halves * level.parts[0, 1]
        return seen

    found = run(5e-5, lambda dt: dt / 1000, lambda n: 0.001 / n, shows=shows, has_kinks=True)
    assert bool(found.course.base.controls) == has_controls
    assert "control" not in found.history.partition("Levels open")[0]
