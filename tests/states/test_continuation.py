"""Diagrams of normal forms, exact and with noise."""

import copy

import numpy as np
import pytest
from formula_maps import FormulaMap, diagram_of, fold, hopf, pitchfork, ring, transcritical
from hypothesis import given, settings
from hypothesis import strategies as st

from mkvjax._states import ContinuationState

noises = pytest.mark.parametrize("noise", [0, 1e-3])
SPAN = -0.45, 0.6


def assert_special(diagram, *expected, rmse=5e-3):
    assert diagram.converged, diagram.warnings
    assert [point.kind for point in diagram.special] == [kind for kind, _ in expected]
    for point, (_, parameter) in zip(diagram.special, expected, strict=True):
        assert abs(point.parameter - parameter) < 4 * point.rmse < 4 * rmse


def assert_points(diagram, values_at, is_stable):
    """Each is a state within its error, and nine in ten have a stability, which is the true one."""
    rows = diagram._rows()
    for row in rows:
        values = np.array(values_at(row["parameter"]))
        value = values[np.abs(values - row["value"]).argmin()]
        assert abs(row["value"] - value) < 4.5 * row["rmse"] + 1e-12 and row["rmse"] <= 1e-3
        assert row["stable"] in (None, is_stable(value, row["parameter"]))
    assert np.mean([row["stable"] is not None for row in rows]) > 0.9


def ends_of(diagram):
    return sorted((line[0].parameter, line[-1].parameter) for line in diagram.branches)


def pitchfork_states(p):
    return [0, max(p, 0) ** 0.5, -(max(p, 0) ** 0.5)]


@noises
def test_a_branch_is_followed_round_two_folds(noise):
    def states(p):
        return [root.real for root in np.roots([-1, 0, 1, p]) if abs(root.imag) < 1e-9]

    diagram = diagram_of(FormulaMap(fold, span=(-0.7, 0.7), noise=noise, bias=noise))
    assert_special(diagram, ("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5))
    assert_points(diagram, states, lambda c, p: 3 * c**2 > 1)
    np.testing.assert_allclose(ends_of(diagram), [(-0.7, 0.7)])


@noises
def test_three_branches_meet_in_a_pitchfork(noise):
    diagram = diagram_of(FormulaMap(pitchfork, span=SPAN, noise=noise))
    assert_special(diagram, ("branch", 0))
    assert_points(diagram, pitchfork_states, lambda c, p: p < 3 * c**2)
    assert diagram.special[0].branches == (0, 1, 2) and len(diagram.branches) == 3


@settings(max_examples=4)
@given(st.floats(-0.4, 0.4), st.sampled_from([-1, 1]), st.sampled_from([0, 1e-4]))
def test_a_pitchfork_is_found_anywhere_and_opening_either_way(critical, side, noise):
    map = FormulaMap(
        lambda c, p: pitchfork(c, side * (p - critical)), span=(-0.5, 0.5), noise=noise
    )
    diagram = diagram_of(map)
    assert_special(diagram, ("branch", critical))
    assert len(diagram.branches) == 3


@pytest.mark.parametrize("seed", range(3))
def test_a_step_that_lands_on_a_branch_point_goes_over_it(seed):
    """The steps from -1 are 0.06, 0.09 and then 0.11 long, so the tenth ends at 0.03."""
    map = FormulaMap(lambda c, p: pitchfork(c, (p - 0.03) / 2), span=(-1, 1), noise=1e-3, seed=seed)
    diagram = diagram_of(map, tol=0.02)
    assert_special(diagram, ("branch", 0.03), rmse=0.02)
    assert len(diagram.branches) == 3 and ends_of(diagram)[0] == pytest.approx((-1, 1))


@noises
def test_two_branches_exchange_their_stability(noise):
    diagram = diagram_of(FormulaMap(transcritical, span=(-0.9, 1.2), noise=noise))
    # Here the growth rate changes with the state, whose error is about the root of the noise.
    assert_special(diagram, ("branch", 0), rmse=1e-3 + noise**0.5)
    assert_points(diagram, lambda p: [0, p], lambda c, p: p < 2 * c)
    values = [row["value"] for row in diagram._rows()]
    np.testing.assert_allclose([min(values), max(values)], [-0.9, 1.2], atol=4e-3)


@noises
def test_a_hopf_point(noise):
    diagram = diagram_of(FormulaMap(hopf, 2, SPAN, noise=noise))
    assert_special(diagram, ("hopf", 0))
    assert_points(diagram, lambda p: [0], lambda c, p: p < 0)
    assert len(diagram.branches) == 1


@noises
def test_a_family_is_followed_once(noise):
    diagram = diagram_of(FormulaMap(ring, 2, SPAN, f=lambda c: c @ c, noise=noise))
    assert_special(diagram, ("branch", 0))
    assert_points(diagram, lambda p: [0, max(p, 0)], lambda value, p: p < 3 * value)
    assert diagram.special[0].branches == (0, 1) and len(diagram.branches) == 2


@noises
def test_a_closed_branch_is_gone_round_once(noise):
    diagram = diagram_of(FormulaMap(lambda c, p: 0.25 - c**2 - p**2, span=(-1, 1), noise=noise))
    assert [point.kind for point in diagram.special] == ["fold", "fold"]
    assert all(abs(abs(point.parameter) - 0.5) < 4 * point.rmse for point in diagram.special)
    (line,) = diagram.branches
    assert len(line) < 2 * np.pi / 0.11 and all("No state" in text for text in diagram.warnings)


def test_branches_that_reach_no_end_of_the_span_are_found_beside_their_branch_points():
    diagram = diagram_of(FormulaMap(lambda c, p: pitchfork(c, 0.09 - (p - 0.5) ** 2), span=(-1, 1)))
    assert_special(diagram, ("branch", 0.2), ("branch", 0.8))
    assert [point.branches for point in diagram.special] == [(0, 1, 2)] * 2


@pytest.mark.parametrize(("flow", "size"), [(pitchfork, 1), (ring, 2)])
def test_a_branch_that_is_followed_through_its_tip_shows_the_branch_point(flow, size):
    """The branch at zero is not among the first seeds."""
    state, map = ContinuationState(), FormulaMap(flow, size, SPAN, f=lambda c: c @ c)

    def hide_zero(_):
        if not state.curves:
            state.seeds[:] = [seed for seed in state.seeds if seed.value[0] > 0.1]

    diagram = diagram_of(map, state=state, save=hide_zero)
    assert_special(diagram, ("branch", 0))
    assert_points(diagram, lambda p: [0, max(p, 0)], lambda value, p: p < 3 * value)
    assert ends_of(diagram)[0][0] == pytest.approx(SPAN[0])


@noises
def test_a_lost_branch_is_kept_and_reported(noise):
    map = FormulaMap(lambda c, p: np.where(p < 0.2, p - c, np.nan), span=SPAN, noise=noise)
    diagram = diagram_of(map)
    assert not diagram.converged and "A branch was lost at p = 0.1" in diagram.warnings[-1]
    assert "the formula has no value" in diagram.warnings[-1]
    np.testing.assert_allclose(ends_of(diagram), [(SPAN[0], 0.2)], atol=0.01)
    assert_points(diagram, lambda p: [p], lambda c, p: True)


def test_a_stability_that_jumps_gives_a_warning_and_no_point():
    diagram = diagram_of(FormulaMap(lambda c, p: c * np.sign(p) / 2, span=SPAN))
    assert diagram.special == () and "could not be located" in diagram.warnings[0]


def test_it_goes_on_from_any_task_as_if_it_had_not_stopped():
    def new_map():
        return FormulaMap(pitchfork, span=SPAN, noise=3e-4)

    state, saved = ContinuationState(), []
    whole = diagram_of(new_map(), state=state, save=lambda _: saved.append(copy.deepcopy(state)))
    for part in saved[:: len(saved) // 4]:
        resumed = diagram_of(new_map(), state=part)
        assert resumed._rows() == whole._rows() and resumed.cost == whole.cost


def test_a_spent_budget_leaves_a_part_from_which_it_goes_on():
    whole = diagram_of(FormulaMap(pitchfork, span=SPAN))
    for share in (0.3, 0.6, 0.95):
        state, map = ContinuationState(), FormulaMap(pitchfork, span=SPAN)
        map.most_work = share * whole.cost
        part = diagram_of(map, state=state)
        assert not part.converged and "max_cost" in part.warnings[0] and state.finished_at is None
        assert diagram_of(FormulaMap(pitchfork, span=SPAN), state=state)._rows() == whole._rows()


@pytest.mark.parametrize("seed", range(1, 9))
def test_a_state_that_blurs_into_a_branch_point_does_not_spoil_the_diagram(seed):
    assert_special(
        diagram_of(FormulaMap(pitchfork, span=SPAN, noise=1e-3, seed=seed)), ("branch", 0)
    )
