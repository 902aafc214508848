"""A search finds states that the noise does not show, and knows when one is missing."""

import jax
import numpy as np
import pytest
from cases import generated
from cases.trust import SEARCHES
from formula_maps import FormulaMap, diagram_of, fold, ring, states_of
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import KEY

import mkvjax as mk
from mkvjax._states import with_range


def assert_states(states, expected):
    assert states.converged, states.warnings
    assert [state.stable for state in states] == [stable for _, stable in expected]
    for state, (value, _) in zip(states, expected, strict=True):
        assert abs(state.value - value) < 4 * state.rmse + 5e-4


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in SEARCHES if name != "slow-wells"])
def test_each_trap_by_particles(name):
    states = SEARCHES[name].solved(KEY, solver="particles")
    assert_states(states, SEARCHES[name].states)
    assert ["varies along a family" in w for w in states.warnings] == [True] * states[0].family


@pytest.mark.parametrize(
    "name",
    [
        "beyond-the-noise",
        pytest.param("steep-rate", marks=pytest.mark.long),
        pytest.param("slow-wells", marks=pytest.mark.long),
        pytest.param("conserved-sum", marks=pytest.mark.long),
    ],
)
def test_each_trap_by_the_density(name):
    assert_states(SEARCHES[name].solved(KEY), SEARCHES[name].states)


@pytest.mark.long
def test_a_root_that_slow_mixing_makes_is_not_listed():
    """From the top of the barrier, as from everywhere at once, half fall into each well."""
    case = SEARCHES["slow-wells"]
    states = case.solved(KEY, solver="particles", max_cost=1.5e9)
    assert not states.converged and "between wells" in states.warnings[0]
    assert all(min(abs(s.value - true) for true, _ in case.states) < 4 * s.rmse for s in states)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "number"), [(0, 0), (0, 9), (6, 9), (8, 0)])
def test_generated_searches_with_a_state_far_beyond_the_others(seed, number):
    model, f, x0, tol = generated.drawn_search(seed, number)
    run = {"x0": x0, "key": jax.random.key(number)}
    known = mk.stationary_states(model, f, tol=tol / 100, solver="density", **run)
    found = mk.stationary_states(model, f, tol=tol, solver="particles", **run)
    assert len(known) == 3
    assert_states(found, [(state.value, state.stable) for state in known])


@settings(max_examples=8)
@given(st.floats(1, 2.5), st.sampled_from([-1, 1]))
def test_states_far_beyond_the_samples_are_found(exponent, side):
    far = side * 10**exponent
    states = states_of(FormulaMap(lambda c, p: 3 * c**2 / far / (1 + (c / far) ** 2) - c))
    roots = far * np.array([0, (3 - 5**0.5) / 2, (3 + 5**0.5) / 2])
    assert_states(states, sorted(zip(roots, [True, False, True], strict=True)))


@settings(max_examples=8)
@given(st.floats(1, 2.5), st.sampled_from([-1, 1]))
def test_two_states_between_two_probes_are_found(exponent, side):
    """From the last of three, the other two are nearly equally far."""
    far, last = side * 10**exponent, (3 + 5**0.5) / 2
    map = FormulaMap(lambda c, p: far * (3 - 3 / (1 + (c / far + last) ** 2) - last) - c)
    roots = far * np.array([-last, -(5**0.5), 0])
    assert_states(states_of(map), sorted(zip(roots, [True, False, True], strict=True)))


def hidden(c, p):
    """A bump near 40, which no ray meets, makes two more states."""
    return 50 * np.exp(-(((c - 40) / 4) ** 2)) - c


def test_a_range_is_searched_as_well():
    assert len(states_of(FormulaMap(hidden))) == 1
    states = states_of(with_range(FormulaMap(hidden), (20, 60)))
    assert states.converged and [state.stable for state in states] == [True, False, True]
    assert all(abs(hidden(state.value, 0)) < 1e-2 for state in states)
    diagram = diagram_of(with_range(FormulaMap(hidden, span=(0, 1)), (20, 60)))
    assert diagram.converged and len(diagram.branches) == 3


@pytest.mark.parametrize("given", [3, (1, 0), (0, np.inf), (0, [1, 2]), (0, "1"), (0, 1, 2)])
def test_a_bad_range_is_refused(given):
    case = SEARCHES["steep-rate"]
    with pytest.raises(ValueError, match="lowest and the highest features"):
        case.solved(KEY, search=given)


def test_the_count_alone_shows_a_state_that_no_start_reaches():
    states = states_of(FormulaMap(lambda c, p: np.where(abs(c) < 0.03, np.nan, fold(c, 0))))
    assert len(states) == 2 and not states.converged
    assert "A state is missing" in states.warnings[0] and "has no value" in states.warnings[0]


def test_the_member_of_a_family_is_that_to_which_the_start_leads():
    """The start lies on the diagonal, and moves straight outward."""
    states = states_of(FormulaMap(lambda c, p: ring(c, 0.64), 2))
    (member,) = [state for state in states if state.family]
    np.testing.assert_allclose(member.value, 0.8 / 2**0.5, atol=1e-3)
    assert states.converged and "varies along a family" in states.warnings[0]


@pytest.mark.parametrize("seed", range(8))
def test_noise_does_not_make_a_turned_copy_of_a_branch(seed):
    map = FormulaMap(ring, 2, (-0.45, 0.6), f=np.linalg.norm, noise=1e-3, seed=seed)
    assert len(diagram_of(map, 3e-3).branches) == 2
