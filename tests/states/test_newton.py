"""Newton's method, its errors and the effort that lowers them, on maps given by a formula."""

import numpy as np
import pytest
from formula_maps import FormulaMap, fold, ring
from hypothesis import given
from hypothesis import strategies as st

from mkvjax._states.accuracy import Effort, Error, is_near
from mkvjax._states.maps import Lost
from mkvjax._states.newton import along_flow, damped, newton
from mkvjax._states.nodes import along_parameter, refined, solve

seeds = st.integers(0, 2**32 - 1)


def solved(map, start, neutral=(), **options):
    map.prepare()
    place, neutral = np.append(start, 0.0), np.reshape(neutral, (-1, len(start)))
    return solve(map, place, neutral, along_parameter(place), Effort(), **options)


def root_of(flow, start, rule):
    root = newton(FormulaMap(flow), np.array([start, 0.0]), Effort(), rule, patience=3)
    return (root.place + root.move)[0]


@given(seeds, st.integers(1, 4))
def test_the_root_of_an_exact_map_is_found_within_its_stated_error(seed, size):
    random = np.random.default_rng(seed)
    matrix = np.linalg.qr(random.normal(size=(size, size)))[0] * random.uniform(0.5, 2, size)
    root = random.normal(size=size)
    map = FormulaMap(lambda c, p: matrix @ np.sinh(c - root), size)
    node = solved(map, root + random.uniform(-0.3, 0.3, size))
    assert np.all(np.abs(node.value - root) <= node.rmse) and node.rmse.max() < 1e-3
    assert np.abs(refined(map, node, 1e-9, True).value - root).max() < 1e-9


def test_the_stated_error_is_the_scatter_that_noise_gives():
    """The slope of -0.2 makes the noise five times larger. The ratio's standard error is 0.05."""
    maps = (FormulaMap(lambda c, p: (1 - c) / 5, noise=1e-3, seed=seed) for seed in range(200))
    nodes = [solved(map, [0.7]) for map in maps]
    errors, stated = np.array([(node.place[0] - 1, node.vagueness) for node in nodes]).T
    assert 0.8 < np.sqrt(np.mean(errors**2)) / 5e-3 < 1.2
    assert 1 <= np.median(stated) / 5e-3 < 1.5


@pytest.mark.parametrize(("noise", "bias"), [(1e-2, 0), (0, 1e-2), (1e-2, 1e-2)])
def test_effort_goes_against_the_part_of_the_error_that_is_too_large(noise, bias):
    map = FormulaMap(lambda c, p: np.cos(c) - c, noise=noise, bias=bias)
    node = refined(map, solved(map, [0.5]), 1e-3, True)
    assert abs(node.value[0] - 0.7390851332) < 4 * node.rmse[0] <= 4e-3
    assert (node.effort.clouds > 16, node.effort.halvings > 0) == (noise > 0, bias > 0)


def test_two_starts_that_disagree_lengthen_the_run():
    error = Error(*np.array([[0.1], [0.0], [0.2], [3.0]]))
    assert Effort().improved(error, 1.0) == Effort(doublings=1)


def test_a_goal_beyond_the_work_allowed_leaves_the_error_as_it_is():
    map = FormulaMap(lambda c, p: -c, noise=1e-2)
    node = solved(map, [0.1], goal=1e-6, most_work=256)
    assert node.effort.work <= 256 and node.vagueness >= 1e-2 / 4


@pytest.mark.parametrize("rule", [damped(), along_flow])
def test_the_ghost_of_a_fold_is_no_root(rule):
    with pytest.raises(Lost):
        root_of(lambda c, p: 0.05 + c**2, -0.3, rule)


@given(st.floats(0.01, 1.5), st.sampled_from([-1, 1]))
def test_the_flow_leads_to_the_stable_state_on_its_own_side(start, side):
    assert abs(root_of(lambda c, p: fold(c, 0), side * start, along_flow) - side) < 1e-3


def test_damped_steps_reach_an_unstable_state():
    assert abs(root_of(lambda c, p: fold(c, 0), 0.3, damped())) < 1e-3


def test_a_direction_that_is_not_free_is_found_out():
    """A field breaks the ring's symmetry."""
    on_ring = solved(FormulaMap(lambda c, p: ring(c, 1), 2), [0.9, 0], neutral=[0, 1.0])
    assert abs(on_ring.value[0] - 1) < 1e-4 and on_ring.stable
    with pytest.raises(Lost):
        solved(FormulaMap(lambda c, p: ring(c, 1) + np.array([0, 0.01]), 2), [0.9, 0], [0, 1.0])


def test_nearness_allows_for_the_error():
    assert is_near([0, 0], [0.01, 0.01]) and not is_near([0, 0], [0.1, 0])
    assert is_near([0, 0], [0.1, 0], error=0.03) and not is_near(0, 0.01, within=0)
