"""The command on configs with times. Their model is `dX = -X dt + sigma dW`, from 1."""

import numpy as np
import pandas as pd
import pytest
from command_line import CURVE, TIMES, contents, refusal, strict_json, succeeds, written
from scipy import stats

import mkvjax as mk

STEPS = np.round(np.array(TIMES) / 0.01)
# Those of Euler's scheme.
MEAN, VARIANCE = 0.99**STEPS, 0.01 * (1 - 0.99 ** (2 * STEPS)) / (1 - 0.99**2)


def assert_agrees(rows, exact):
    assert list(rows["time"]) == TIMES
    assert (abs(rows["value"] - exact) <= 4 * rows["stderr"] + 1e-6).all()


def test_a_curve_is_run_stored_shown_drawn_and_run_again(tmp_path):
    path, out = written(tmp_path, CURVE), tmp_path / "out"
    printed = succeeds("run", path, "--out", out).stdout
    table = pd.read_csv(out / "results.csv").set_index("observable")
    assert_agrees(table.loc["mean"], MEAN)
    assert_agrees(table.loc["second_moment"], MEAN**2 + VARIANCE)
    lines = [line.split() for line in printed.splitlines()]
    assert ["observable", "time", "value"] in [line[:3] for line in lines]
    shown = np.array([line[1:3] for line in lines if line[:1] == ["mean"]], float)
    np.testing.assert_allclose(shown, table.loc["mean", ["time", "value"]], atol=1e-3)

    record = strict_json(succeeds("run", path, "--json").stdout)
    assert record == strict_json((out / "results.json").read_text())
    assert record["times"] == TIMES and np.shape(record["estimates"]["mean"]["value"]) == (3, 1)
    before = contents(out)
    assert succeeds("show", out).stdout == succeeds("run", path, "--out", out).stdout == printed
    assert "reproduced exactly" in succeeds("rerun", out).stderr
    assert "times is [0.0, 0.25, 1.0] there" in refusal("run", path, "--out", out, "--set=times=1")
    assert contents(out) == before
    assert "curve.png" in succeeds("plot", out).stdout
    assert "Draw it with `curve`" in refusal("plot", out, "--kind", "running")


def test_the_tasks_of_a_sweep_of_curves_merge(tmp_path):
    path, sigmas = written(tmp_path, CURVE), "--set=model.sigma=0.5,1.0,2.0"
    for task in ("0/2", "1/2"):
        succeeds("sweep", path, sigmas, "--out", tmp_path / "tasks", "--task", task)
    succeeds("merge", tmp_path / "tasks")
    succeeds("sweep", path, sigmas, "--out", tmp_path / "whole")
    for name in ("results.csv", "results.json"):
        assert (tmp_path / "tasks" / name).read_text() == (tmp_path / "whole" / name).read_text()
    assert "sweep.png" in succeeds("plot", tmp_path / "whole", "--x", "sigma").stdout


def test_the_forecast_follows_the_last_time(tmp_path):
    def cost(*options):
        printed = succeeds("run", written(tmp_path, CURVE), "--json", *options).stdout
        return strict_json(printed)["cost"]

    assert cost("--dry-run") == cost() == cost("--dry-run", "--set=times=[1,3]") - 200 * 32 * 16


def test_a_diagram_has_no_times(tmp_path):
    assert "have no times" in refusal("branches", written(tmp_path, CURVE))


def test_a_density_is_given_at_each_time(tmp_path):
    text = CURVE.replace('"mean", "second_moment"', '"density"')
    path = written(tmp_path, text + "[density]\nlow = -0.25\nhigh = 2.75\nbins = 6\n")
    result = succeeds("run", path, "--out", tmp_path / "out")
    assert "outside the bins of density at time 1." in result.stderr
    table = mk.load(tmp_path / "out").table()
    mean, variance = (np.repeat(each, 6) for each in (MEAN, VARIANCE))
    law = stats.norm(mean, np.sqrt(variance) + 1e-9)
    mass = law.cdf(table["position"] + 0.25) - law.cdf(table["position"] - 0.25)
    assert (abs(table["value"] / 2 - mass) <= 4 * np.sqrt(mass * (1 - mass) / 512) + 1 / 512).all()
    assert "density.png" in succeeds("plot", tmp_path / "out").stdout


@pytest.mark.long
def test_a_sensitivity_is_given_at_each_time(tmp_path):
    succeeds(
        "run", written(tmp_path, CURVE), "--set=sensitivities=sigma", "--out", tmp_path / "out"
    )
    table = mk.load(tmp_path / "out").table().set_index("observable")
    assert_agrees(table.loc["d second_moment / d sigma"], 2 * VARIANCE)
    succeeds("plot", tmp_path / "out", "--observable", "d second_moment / d sigma")


@pytest.mark.long
def test_an_adaptive_curve_goes_on_to_a_smaller_tolerance_and_its_plan_repeats_it(tmp_path):
    problem, out = CURVE.partition("[method]")[0], tmp_path / "out"
    path = written(tmp_path, problem + '[method]\nname = "adaptive"\ntol = 0.02\n')
    succeeds("run", path, "--out", out)
    printed = succeeds("run", path, "--out", out, "--set=method.tol=0.01").stdout
    (point,) = mk.load(out)
    mean = point.estimates["mean"]
    assert point.converged and point.attempt == 1 and mean.rmse.max() <= 0.01
    assert (abs(mean.value[:, 0] - np.exp(-point.times)) < 0.04).all()
    plan = written(tmp_path, problem + "".join(printed.partition("[method]")[1:]), "plan.toml")
    again = strict_json(succeeds("run", plan, "--json").stdout)
    np.testing.assert_allclose(again["estimates"]["mean"]["value"], mean.value, rtol=1e-5)
