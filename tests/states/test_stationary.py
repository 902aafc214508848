"""States and diagrams, against quadrature. scripts/studies/branches.py measures them at length."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.diagrams import DIAGRAMS, Cycle, Tilted, kuramoto_orders, mean, tilted_means
from cases.field import Features, fixed
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY

import mkvjax as mk
from mkvjax._states.frozen.model import span_of

stationary_states = functools.partial(mk.stationary_states, solver="particles")
branches = functools.partial(mk.branches, solver="particles")


def assert_states(states, values, stable, tol):
    assert states.converged and states.warnings == ()
    assert [state.stable for state in states] == stable
    for state, value in zip(states, values, strict=True):
        assert abs(state.value - value) < 4 * state.rmse <= 4 * tol


def test_the_state_of_a_linear_model():
    """Its mean solves m = 1 - m / 2."""
    model = Features(lambda x, m: 1 - m / 2 - x, fixed(0.5))
    states = stationary_states(model, mean, tol=1e-3, x0=[1.0], key=KEY)
    assert_states(states, [2 / 3], [True], 1e-3)


@pytest.mark.long
def test_the_three_states_of_the_tilted_model(dtype):
    states = stationary_states(Tilted(), mean, tol=1e-3, x0=np.zeros(1, dtype), key=KEY)
    assert_states(states, tilted_means(0.05, 0.6), [True, False, True], 1e-3)
    assert states[0].value.dtype == dtype and "may be other states" in str(states)


@pytest.mark.long
def test_a_family_is_one_state_also_on_several_devices():
    model, order = mk.models.Kuramoto(coupling=2.0), mk.models.Kuramoto.order_parameter
    states = stationary_states(model, order, tol=3e-3, x0=[1.0], key=KEY, devices=2)
    states = type(states)(**vars(states) | {"states": sorted(states, key=lambda s: s.family)})
    assert_states(states, kuramoto_orders(2.0), [False, True], 3e-3)
    assert [state.family for state in states] == [0, 1]


@pytest.mark.long
def test_an_oscillatory_instability_is_seen():
    """The Jacobian has no real eigenvalue."""
    states = stationary_states(Cycle(0.3), lambda x: x @ x, tol=3e-3, x0=[1.0, 0.0], key=KEY)
    assert_states(states, [0.25], [False], 3e-3)


@pytest.mark.long
def test_a_diagram_with_folds():
    case = DIAGRAMS["tilted"]
    swept = {"parameter": case.parameter, "span": case.span}
    diagram = branches(case.model, case.f, **swept, tol=3e-3, x0=case.x0, key=KEY)
    assert diagram.converged and len(diagram.branches) == 1
    for point, (kind, exact) in zip(diagram.special, case.special, strict=True):
        assert point.kind == kind and abs(point.parameter - exact) < 4 * point.rmse < 0.012
    rows = diagram.table()
    for row in rows[::4].itertuples():
        assert np.abs(np.subtract(case.values_at(row.parameter), row.value)).min() < 4 * row.rmse
    decided = rows.stable.notna()
    assert all((rows.stable == (abs(rows.value) > 0.550422))[decided]) and decided.mean() > 0.9


@pytest.mark.long
def test_adaptive_polishes_a_state_where_clouds_are_slow():
    result = mk.estimate(
        mk.models.Dawson(sigma=0.94), mean, mk.Adaptive(tol=3e-3), x0=[-1.0], key=KEY
    )
    assert result.converged and abs(result.value + 0.235049) < 4 * result.rmse


@pytest.mark.long
def test_slow_mixing_between_wells_shows_in_the_error():
    """By symmetry the one state has the mean 0, but no particle leaves the well it starts in."""
    model = Features(lambda x, m: 8 * (x - x**3) - m / 10, fixed(0.6))
    states = stationary_states(model, mean, tol=1e-2, x0=[1.0], key=KEY, max_cost=2.5e9)
    assert not states.converged and "between wells" in states.warnings[-1]
    assert all(abs(state.value) < 4 * state.rmse for state in states)


@pytest.mark.long
def test_a_spent_budget_leaves_what_was_found():
    run = {"x0": [0.0], "key": KEY, "max_cost": 3e6}
    for result in (
        stationary_states(Tilted(), mean, **run),
        branches(Tilted(), mean, parameter="h", span=(0, 1), **run),
    ):
        assert not result.converged and "max_cost" in result.warnings[0] and result.cost <= 3e6


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (mk.models.GaussianAggregation(), {"solver": "particles"}, "reads law.kernel"),
        (Tilted(), {"solver": "grid"}, "Unknown solver"),
        (Features(lambda x, m: -x, fixed(1)), {"parameter": "x"}, "not among the real"),
        (Tilted(), {"parameter": "sigam"}, "'sigma'"),
        (Tilted(), {"span": (1, 1)}, "are equal"),
        (Tilted(), {"span": 1}, "two numbers"),
        (Tilted(), {"tol": 0}, "tol"),
    ],
)
def test_bad_input(model, options, words):
    options = {"parameter": "sigma", "span": (1, 2)} | options
    with pytest.raises(ValueError, match=words):
        mk.branches(model, mean, **options, x0=[0.0], key=KEY)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="cannot be jitted"):
        jax.jit(lambda h: mk.stationary_states(Tilted(h), jnp.sum, x0=[0.0], key=KEY))(0.1)


@given(st.integers(0, 2**32 - 1), st.integers(1, 4))
def test_tied_features_span_fewer_directions(seed, rank):
    random = np.random.default_rng(seed)
    mixing = np.hstack([np.eye(rank), random.normal(size=(rank, 2))])
    span = span_of(random.normal(size=(64, rank)) @ mixing + 3, 1e-5)
    assert len(span) == rank
    np.testing.assert_allclose(mixing @ span.T @ span, mixing, atol=1e-9)


@pytest.mark.long
def test_rounding_counts_in_the_error_of_an_observable_with_a_kink():
    """The order parameter has no slope at the incoherent state, where it is all rounding."""
    model, order = mk.models.Kuramoto(coupling=0.5), mk.models.Kuramoto.order_parameter
    states = stationary_states(model, order, tol=1e-5, x0=np.ones(1, np.float32), key=KEY)
    assert_states(states, [0], [True], 1e-5)
    assert states[0].rmse > np.finfo(np.float32).eps
