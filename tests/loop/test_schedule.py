"""Where the steps of a curve end."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mkvjax._loop.schedule import Schedule

TIMES = st.lists(st.floats(1e-4, 50), min_size=1, max_size=40, unique=True).map(sorted).map(tuple)
STEPS = st.floats(1e-2, 5)


@given(TIMES, STEPS, st.booleans(), st.sampled_from([1, 2, 8]))
def test_no_step_is_too_long_and_every_time_has_its_place(times, dt, meets_all, factor):
    schedule = Schedule.through(times, dt, meets_all).refined(factor)
    slack = 1e-6 * times[-1]
    assert np.all(np.diff(schedule.nodes) <= np.diff(schedule.edges) * dt / factor + slack)
    steps, shares = schedule.places
    np.testing.assert_allclose(schedule.time_at(steps + shares), times, rtol=1e-6)
    assert steps[-1] == schedule.edges[-1] == schedule.observed[-1]
    assert {*steps, *(steps + 1)[shares > 0]} == {*schedule.observed}
    assert not (meets_all and shares.any())


@given(st.integers(1, 5000), st.integers(32, 2000), st.floats(0.1, 100))
def test_many_times_add_few_steps(count, steps, horizon):
    times = tuple(np.linspace(0, horizon, count + 1)[1:].tolist())
    doublings = np.log2(max(1, 4 * count / steps))
    assert Schedule.through(times, horizon / steps).edges[-1] <= 1.25 * steps + doublings + 3


@given(st.lists(st.integers(1, 3000), min_size=1, unique=True).map(sorted), STEPS)
def test_multiples_of_the_step_leave_it_even_also_through_float32(multiples, dt):
    times = tuple((dt * np.array(multiples)).astype(np.float32).tolist())
    schedule = Schedule.through(times, dt, meets_all=True)
    assert schedule.is_even and schedule.places[0].tolist() == multiples


def test_a_step_ends_at_a_break_and_at_each_early_time():
    schedule = Schedule.through((1e-3, 1e-2, 2.0), 0.25, breaks=(0.7, 5.0))
    assert schedule.nodes == (0, 1e-3, 1e-2, 0.7, 2.0) and schedule.edges == (0, 1, 2, 5, 11)
