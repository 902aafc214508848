"""Stability from a transfer function, against the eigenvalues of linear systems."""

import numpy as np
import pytest
from formula_maps import LinearResponse
from hypothesis import given
from hypothesis import strategies as st

from mkvjax._loop.grid import Grid
from mkvjax._states.frozen.readings import Reading
from mkvjax._states.frozen.response import StepResponse, response_edges
from mkvjax._states.maps import Lost
from mkvjax._states.stability import oscillating_crossing, steady_crossing, unstable_modes


def exact(matrix, noise=0.0):
    return LinearResponse(np.pad(matrix, [(0, 0), (0, 1)]), noise)


def binned(matrix, rate=1.0):
    """As simulation measures it: the means of `A (1 - exp(-rate t))` over bins of time."""
    grid = Grid(0.02, response_edges(0, 2048), 2)
    times = np.array(grid.edges) * grid.dt * rate
    rises = 1 + np.diff(np.exp(-times)) / np.diff(times)
    table = np.zeros((16, 2, len(rises), 2, len(matrix), len(matrix) + 1))
    table[:, 0, :, 0, :, :-1] = rises[:, None, None] * matrix
    return StepResponse(Reading(table, table), grid, 0, None)


responses = pytest.mark.parametrize("response_of", [exact, binned])


@responses
@given(st.integers(0, 2**32 - 1), st.integers(1, 3))
def test_unstable_modes_are_counted_as_for_a_linear_system(response_of, seed, size):
    """With `m' = A c - m` and c = m, the growth rates are the eigenvalues of `A - I`."""
    matrix = 1.5 * np.random.default_rng(seed).normal(size=(size, size))
    rates = np.linalg.eigvals(matrix).real - 1
    found = unstable_modes(response_of(matrix), np.eye(size), 0.0)[0]
    assert found == np.sum(rates > 0) or (found is None and np.abs(rates).min() < 0.05)


@pytest.mark.parametrize(
    ("noise", "slack", "modes"), [(1e-3, 0, 1), (1e-2, 0, None), (0, 0.03, None)]
)
def test_stability_is_left_open_where_errors_could_change_it(noise, slack, modes):
    assert unstable_modes(exact(np.array([[1.02]]), noise), np.eye(1), slack)[0] == modes


def test_a_neutral_direction_is_left_out():
    assert unstable_modes(exact(np.diag([0.5, 1.001])), np.eye(2)[:, :1], 0.0)[0] == 0


@responses
@pytest.mark.parametrize("rate", [-0.05, 0.1])
def test_an_oscillation_has_its_growth_rate(response_of, rate):
    matrix = np.array([[1 + rate, -2], [2, 1 + rate]])
    found = oscillating_crossing(response_of(matrix), np.eye(2))
    assert abs(found.value - rate / np.hypot(rate, 2)) < 4 * found.error.total + 1e-6 < 1e-2


def test_a_plain_decay_has_no_oscillation():
    with pytest.raises(Lost):
        oscillating_crossing(exact(np.array([[0.5]])), np.eye(1))


def test_a_steady_crossing_averages_the_eigenvalues_that_cross_together():
    found = steady_crossing(exact(np.diag([1.01, 0.2, 1.03]), noise=1e-3), np.eye(3), 2)
    np.testing.assert_allclose([found.value, found.error.total], [0.02, 1e-3 / 2**0.5])


def test_a_response_that_still_rises_is_not_settled():
    assert binned(np.eye(1)).is_settled and not binned(np.eye(1), rate=0.05).is_settled
