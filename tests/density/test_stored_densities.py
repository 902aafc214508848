"""Configs, sweeps and pictures."""

import json

import numpy as np
import pytest
from cases.density import HARD, OTHERS
from command_line import succeeds, written
from matplotlib.figure import Figure
from reference import KEY

import mkvjax as mk


def test_a_run_is_stored_drawn_and_repeated_by_its_plan(tmp_path):
    out = tmp_path / "out"
    assert "0.666137" in succeeds("run", "dawson-fokker-planck", "--out", out).stdout
    (point,) = mk.load(out).points
    assert json.loads((out / "results.json").read_text())["format_version"] == 3
    assert point.density.weights @ point.density.nodes[:, 0] == pytest.approx(0.6661378, abs=1e-6)
    assert set(point.estimates["mean"].errors) == {"grid", "box", "iteration", "rounding"}
    assert "density.png" in succeeds("plot", out).stdout
    method = "\n".join(f"{key} = {json.dumps(value)}" for key, value in point.plan.items())
    file = written(tmp_path, f'x0 = [1.0]\nmodel = "dawson"\n[method]\n{method}')
    succeeds("run", file, "--out", tmp_path / "again")
    (again,) = mk.load(tmp_path / "again").points
    assert again.estimates["mean"].value == pytest.approx(point.estimates["mean"].value, abs=1e-12)


def test_a_sweep_goes_past_a_point_that_is_not_served(tmp_path):
    grid, method = {"model.sigma": [1.0, 2.0, 3.0, 0.0, 4.0]}, mk.FokkerPlanck(tol=1e-6)
    model = mk.models.Linear(alpha=1.0, beta=0.25)
    results = mk.sweep(model, lambda x: x[0] ** 2, method, grid, x0=[1.0], out=tmp_path)
    table = mk.load(tmp_path).table()
    np.testing.assert_allclose(table.value, [0.5, 2, 4.5, np.nan, 8], atol=1e-6)
    np.testing.assert_allclose(table.rate, [0.75, 0.75, 0.75, np.nan, 0.75], atol=1e-4)
    assert results[3].status == "failed" and "no noise" in results[3].reason


def test_the_picture_of_a_curve_has_each_density():
    result = HARD["from-a-point"].solve(mk.FokkerPlanck(tol=1e-3), KEY)
    (ax,) = mk.plots.density(result, ax=Figure().subplots()).axes
    peaks = [line.get_ydata().max() for line in ax.lines]
    np.testing.assert_allclose(peaks, (-np.pi * np.expm1(-2 * result.times[1:])) ** -0.5, rtol=0.03)


@pytest.mark.long
def test_the_picture_of_two_axes_is_a_map_or_a_marginal():
    result = OTHERS["globe"].solve(mk.FokkerPlanck(tol=1e-3), KEY)
    assert mk.plots.density(result, ax=Figure().subplots()).axes[0].get_xlabel() == "longitude"
    (line,) = mk.plots.density(result, coordinate=0, ax=Figure().subplots()).axes[0].lines
    x, values = line.get_data()
    assert np.trapezoid(x * values, x) == pytest.approx(result.value, abs=0.02)
