"""The search for all states, on maps given by a formula."""

import numpy as np
import pytest
from formula_maps import FormulaMap, fold, pitchfork, ring, states_of
from hypothesis import given, settings
from hypothesis import strategies as st

noises = pytest.mark.parametrize("noise", [0, 1e-3])


@settings(max_examples=10)
@given(st.lists(st.floats(0.3, 0.5), min_size=1, max_size=5), st.sampled_from([0, 1e-3]))
def test_every_root_is_found_once_and_stability_alternates(gaps, noise):
    roots = np.cumsum(gaps) - 1.3

    def flow(c, p):
        """A polynomial, which rises through its largest root."""
        return np.prod(2 * (c - roots), keepdims=True)

    states = states_of(FormulaMap(flow, noise=noise))
    assert states.converged and len(states) == len(roots)
    assert [state.stable for state in states][::-1] == [bool(n % 2) for n in range(len(roots))]
    for state, root in zip(states, roots, strict=True):
        assert abs(state.value[0] - root) < 4 * state.rmse[0] + 1e-7 and state.rmse[0] <= 1e-3


@noises
def test_the_nine_states_of_two_double_wells(noise):
    states = states_of(FormulaMap(lambda c, p: fold(c, 0), 2, noise=noise))
    found = {tuple(np.round(state.value).tolist()): state.stable for state in states}
    assert found == {(a, b): bool(a and b) for a in (-1, 0, 1) for b in (-1, 0, 1)}
    assert len(states) == 9


@noises
@pytest.mark.parametrize("size", [2, 3])
def test_a_family_is_one_state(size, noise):
    states = states_of(FormulaMap(lambda c, p: ring(c, 0.64), size, f=np.linalg.norm, noise=noise))
    centre, family = sorted(states, key=lambda state: state.family)
    assert (centre.family, centre.stable, family.family, family.stable) == (
        0,
        False,
        size - 1,
        True,
    )
    assert states.converged and abs(family.value - 0.8) < 4 * family.rmse + 1e-7


def test_a_state_at_a_critical_point_is_no_family():
    states = states_of(FormulaMap(lambda c, p: pitchfork(c, -0.005)))
    assert [(state.family, state.stable) for state in states] == [(0, True)]


def test_a_map_without_a_state_says_so():
    states = states_of(FormulaMap(lambda c, p: 1 + c**2))
    assert not states and not states.converged and "No state was found" in states.warnings[0]


def test_a_spent_budget_leaves_the_states_found_so_far():
    whole, map = (FormulaMap(lambda c, p: fold(c, 0), noise=5e-3) for _ in range(2))
    map.most_work = states_of(whole, 1e-4).cost // 2
    states = states_of(map, 1e-4)
    assert not states.converged and "max_cost" in states.warnings[0]
    assert len(states) == 3 and "not within tol" in states.warnings[1]
