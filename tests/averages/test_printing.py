"""Results as text, as HTML and as DataFrames."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from command_line import METHOD, MODEL, MOMENTS, sweep
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY

import mkvjax as mk
from mkvjax._base.tables import rounded

RUN = {"x0": [1.0], "key": KEY}
SHORT = mk.CAEA(horizon=1, dt=0.1, particles=8, clouds=4)


@given(st.floats(-1e12, 1e12), st.floats(1e-3, 1e12))
def test_rounding_loses_under_a_tenth_of_the_error(number, error):
    assert abs(float(rounded(number, error)) - number) <= error / 10


def test_a_result_shows_its_numbers_its_caveat_and_its_warnings():
    result = mk.estimate(MODEL, MOMENTS, METHOD, **RUN)
    heading, _, second, note = str(result).splitlines()
    assert heading.split() == ["observable", "value", "stderr"] and "sampling error only" in note
    name, value, _ = second.split()
    assert abs(float(value) - result.value[name][0]) < result.stderr[name][0] / 10
    assert list(result.table().value) == [each.item() for each in result.value.values()]
    far = mk.estimate(MODEL, MOMENTS, dataclasses.replace(METHOD, burn_in=0), x0=[99.0], key=KEY)
    assert far.warnings and all(f"Warning: {each}" in repr(far) for each in far.warnings)


def test_names_stay_text_and_long_tables_are_cut():
    def f(x):
        return {"<script>$a$\n": x[0] * (1 + 1j), "wide": x[0] * np.ones(30, np.float32)}

    result = mk.estimate(MODEL, f, SHORT, **RUN)
    page = result._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;$a$\\n.imag" in page
    assert "20 of 32 rows" in page and "wide[17]" in str(result) and len(result.table()) == 32

    def printed(key):
        traced = mk.estimate(MODEL, f, SHORT, x0=[1.0], key=key)
        assert repr(traced) == "Result(traced)"
        return traced

    jax.eval_shape(printed, KEY)


@pytest.mark.long
def test_every_kind_of_result_has_a_table():
    slopes = mk.sensitivity(MODEL, MOMENTS, SHORT, parameters="sigma", **RUN)
    assert slopes.table().observable.iloc[-1] == "d second_moment / d sigma"
    assert slopes.table().value.iloc[-1] == slopes.value["sigma"]["second_moment"]
    aim = {"parameters": "sigma", "targets": 0.5, "optimiser": optax.sgd(0.1), "steps": 8}
    fit = mk.calibrate(MODEL, MOMENTS["second_moment"], SHORT, **aim, **RUN)
    assert list(fit.table().value) == [fit.parameters["sigma"]]
    adaptive = mk.estimate(MODEL, MOMENTS, mk.Adaptive(tol=1e-5, max_cost=1e5), **RUN)
    assert "NOT converged" in str(adaptive) and "rmse" in adaptive.table()
    for result in (slopes, fit, adaptive):
        assert "rray" not in str(result) and "<td>" in result._repr_html_()


def test_a_sweep_is_a_sequence_of_points():
    results = sweep({"model.alpha": [1.0, -50.0]})
    assert isinstance(results, mk.SweepResult) and len(results) == 2
    assert [point.status for point in results] == ["ok", "diverged"]
    assert "(At model.alpha = -50.0.)" in str(results) and "second_moment" in str(results[0])
    assert str(results).split()[:5] == ["model.alpha", "observable", "value", "stderr", "status"]
