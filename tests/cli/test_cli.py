import importlib.metadata
import math
import re
import subprocess
import sys

import jax
import pandas as pd
import pytest
from command_line import (
    METHOD,
    MODEL,
    MOMENTS,
    SWEPT,
    TINY,
    command,
    contents,
    euler_variance,
    refusal,
    strict_json,
    succeeds,
    written,
)

import mkvjax as mk
from mkvjax._cli import device_check, workloads

OWN_MODEL = """\
import mkvjax as mk
print("a user's greeting")

class Mine(mk.AbstractModel):
    sigma: float
    def drift(self, x, law):
        return -2 * x
    def diffusion(self, x, law):
        return self.sigma

def energy(x):
    return {"kinetic": x[0] ** 2 / 2}
"""
OWN_CONFIG = TINY.replace('"linear"\nalpha = 1.0\nbeta = 0.0', '"mine.py:Mine"').replace(
    '"mean", "second_moment"', '"mine.py:energy", "density"'
)


def test_run_prints_one_json_object_with_what_estimate_gives(tmp_path):
    result = succeeds("run", written(tmp_path), "--json", "--out", tmp_path / "out")
    printed = strict_json(result.stdout)
    direct = mk.estimate(MODEL, MOMENTS, METHOD, x0=[1.0], key=jax.random.key(3))
    moment = printed["estimates"]["second_moment"]
    assert moment["value"] == direct.value["second_moment"].tolist()
    assert moment["stderr"] == direct.stderr["second_moment"].tolist()
    assert abs(moment["value"][0] - euler_variance(1)) < 4 * moment["stderr"][0]
    assert (printed["cost"], printed["seed"], printed["device"]) == (10_000 * 32 * 16, 3, "cpu")
    assert printed["versions"]["jax"] == jax.__version__ and printed["format_version"] == 2
    assert (tmp_path / "out" / "results.json").read_text() == result.stdout
    assert succeeds("show", tmp_path / "out", "--json").stdout == result.stdout


def test_run_shows_a_bar_a_table_and_the_warnings(tmp_path):
    result = succeeds("run", written(tmp_path), "--set", "model.alpha=0.02", "--set", "x0=100")
    assert "100%" in result.stderr and "Warning: The run has not forgotten" in result.stderr
    (row,) = [line.split() for line in result.stdout.splitlines() if line.startswith("mean")]
    decayed = 100 * (math.exp(-0.2) - math.exp(-2)) / (0.02 * 90)
    assert abs(float(row[1]) - decayed) < 4 * float(row[2])


def test_sweep_writes_a_tidy_table_and_records_a_diverged_point(tmp_path):
    path = written(tmp_path, SWEPT + '"model.alpha" = [1000, 1]')
    result = succeeds("sweep", path, "--out", tmp_path / "out")
    assert "Warning: The run diverged" in result.stderr and "model.alpha = 1000" in result.stderr
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    assert len(table) == 12 and table["value"].dtype == table["stderr"].dtype == float
    lost = table[table["model.alpha"] == 1000]
    assert (lost["status"] == "diverged").all() and lost["value"].isna().all()
    assert lost["reason"].str.contains("Lower dt").all()
    kept = table[(table["model.alpha"] == 1) & (table["observable"] == "second_moment")]
    assert (abs(kept["value"] - euler_variance(kept["model.sigma"])) < 4 * kept["stderr"]).all()
    assert len(strict_json((tmp_path / "out" / "results.json").read_text())["points"]) == 6


def test_a_job_array_merges_into_the_unsplit_sweep(tmp_path):
    path, whole, shared = written(tmp_path, SWEPT), tmp_path / "whole", tmp_path / "shared"
    succeeds("sweep", path, "--out", whole)
    succeeds("sweep", path, "--out", shared, "--task", "1/2")
    assert "2 of 3 points are not finished (numbers 0, 2)" in refusal("merge", shared)
    succeeds("merge", shared, "--partial")
    assert set(pd.read_csv(shared / "results.csv")["model.sigma"]) == {1.0}
    succeeds("sweep", path, "--out", tmp_path / "apart", "--task", "0/2")
    succeeds("merge", shared, tmp_path / "apart", "--out", tmp_path / "joined")
    succeeds("sweep", path, "--out", shared, "--task", "0/2")
    succeeds("merge", shared)
    for name in ("results.csv", "results.json"):
        assert (shared / name).read_bytes() == (whole / name).read_bytes()
        assert (tmp_path / "joined" / name).read_bytes() == (whole / name).read_bytes()
    succeeds("sweep", path, "--out", tmp_path / "other", "--set", "seed=4", "--task", "3/4")
    assert "seed is" in refusal("merge", whole, tmp_path / "other", "--out", tmp_path / "mixed")
    assert "seed is" in refusal("sweep", path, "--out", shared, "--set", "seed=4", "--task", "0/3")
    assert "count from 0" in refusal("sweep", path, "--task", "2/2")


def test_a_users_code_is_kept_with_the_result_and_runs_again(tmp_path):
    code, out = written(tmp_path, OWN_MODEL, "mine.py"), tmp_path / "out"
    path = written(tmp_path, OWN_CONFIG + "[density]\nlow = 0\nhigh = 2\nbins = 2")
    first = succeeds("run", path, "--json", "--out", out)
    energy = strict_json(first.stdout)["estimates"]["energy.kinetic"]
    assert abs(energy["value"][0] - euler_variance(1, alpha=2) / 2) < 4 * energy["stderr"][0]
    assert "50% of the mass lies outside" in first.stderr
    code.write_text(OWN_MODEL + "# A comment changes nothing.")
    before = contents(out)
    succeeds("run", path, "--out", out)
    code.write_text(OWN_MODEL.replace("self.sigma", "self.sigma**2"))  # which is 1 in this config
    assert "computes something else" in refusal("run", path, "--out", out)
    assert contents(out) == before
    code.unlink()
    again = succeeds("rerun", out / "results.json", "--json")
    assert again.stdout == first.stdout and "not quite" not in again.stderr
    succeeds("plot", out, "--kind", "density")
    assert (out / "density.png").read_bytes().startswith(b"\x89PNG")


def test_a_stored_sweep_runs_again(tmp_path):
    first = succeeds("sweep", written(tmp_path, SWEPT), "--json", "--out", tmp_path / "out")
    assert succeeds("rerun", tmp_path / "out", "--json").stdout == first.stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-2 * x", "-2 * x[0]", "drift returned shape ()"),
        ("-2 * x", "-2 * y", "NameError: name 'y' is not defined (At line 7 of"),
        ("-2 * x", "-2 *", "SyntaxError"),
    ],
)
def test_a_mistake_in_a_users_code_is_one_error(tmp_path, old, new, message):
    written(tmp_path, OWN_MODEL.replace(old, new), "mine.py")
    assert message in refusal("run", written(tmp_path, OWN_CONFIG), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--set", "method.dt=-1"], "dt must be positive"),
        (["run", "--set", "model.sigam=1"], "Did you mean 'sigma'"),
        (["run", "--set", "model.alpha=1000", "--json"], "diverged by time"),
        (["run", "--set", "method.particles=1e9", "--set", "method.clouds=1e4"], "TiB of memory"),
        (["run", "--processes", "2"], "give all three"),
        (["sweep"], "has no [sweep]"),
        (["sweep", "--set", "sweep.method.horizon=[100, 5]"], "point method.horizon = 5"),
        (["sweep", "--set", "sweep.model.alpha=[500, 1000]"], "Every point diverged"),
        (["rerun"], "not complete JSON"),
    ],
)
def test_bad_input_is_one_error(tmp_path, arguments, message):
    assert message in refusal(arguments[0], written(tmp_path), *arguments[1:])


def test_a_run_that_diverges_leaves_its_folder_to_the_corrected_config(tmp_path):
    arguments = ("run", written(tmp_path), "--out", tmp_path / "out", "--checkpoint-every", 0)
    assert "diverged" in refusal(*arguments, "--set", "model.alpha=1000")
    succeeds(*arguments)
    assert mk.load(tmp_path / "out").header.config["model"]["alpha"] == 1


def test_a_missing_error_bar_is_null_and_float64_is_kept(tmp_path):
    settings = ["precision=float64", "method.name=mca", "method.clouds=1", "model.sigma=0"]
    settings += ["method.horizon=1", "observables=mean"]
    result = succeeds("run", written(tmp_path), "--json", *(f"--set={each}" for each in settings))
    printed = strict_json(result.stdout)
    assert printed["estimates"]["mean"]["value"] == [pytest.approx(0.99**100, rel=1e-13)]
    assert printed["estimates"]["mean"]["stderr"] == [None]
    assert "no standard error" in printed["warnings"][0] and not jax.enable_x64.value


def test_an_unconverged_adaptive_result_is_shown_and_stored(tmp_path):
    method = '[method]\nname = "adaptive"\ntol = 1e-5\nmax_cost = 1'
    path = written(tmp_path, TINY.partition("[method]")[0] + method)
    result = succeeds("run", path, "--out", tmp_path / "out")
    assert "Converged: NO" in result.stdout and "max_cost" in result.stderr
    stored = strict_json((tmp_path / "out" / "results.json").read_text())
    assert stored["converged"] is False and "max_cost" in stored["reason"]
    assert {"rmse", "errors"} < stored["estimates"]["mean"].keys() and "dt" in stored["plan"]
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    assert not table["converged"].any() and (table["rmse"] > 1e-5).all()
    assert {"error_sampling", "error_step", "plan", "reason"} < set(table)


def test_a_dry_run_tells_cost_and_memory_and_writes_nothing(tmp_path):
    path = written(tmp_path, SWEPT)
    found = strict_json(
        succeeds("sweep", path, "--dry-run", "--json", "--out", tmp_path / "o").stdout
    )
    assert (found["points"], found["cost"]) == (3, 3 * 10_000 * 32 * 16)
    assert 4 * 32 * 16 < found["memory_bytes"] < 2**24 and not (tmp_path / "o").exists()
    huge = ["--set=method.particles=1e9", "--set=method.clouds=1e4"]
    assert "would not fit" in refusal("run", path, "--dry-run", *huge)


def test_shipped_configs_are_found_anywhere_and_init_overwrites_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("dawson", "configs/dawson.toml"):
        assert "Points: 1" in succeeds("run", name, "--dry-run").stdout
    assert "Did you mean 'dawson'" in refusal("run", "dawsno")
    succeeds("init")
    assert "Cost: 24,576,000" in succeeds("run", "config.toml", "--dry-run").stdout
    assert "exists already" in refusal("init", "--like", "linear")
    succeeds("init", "sampler/aldi.toml", "--like", "aldi")
    assert "Points: 1" in succeeds("run", "sampler/aldi.toml", "--dry-run").stdout


def test_models_and_version():
    listing = succeeds("models").stdout
    assert all(text in listing for text in ("curie-weiss", "theta=1.0, sigma=0.8", "log_density*"))
    assert "two stable invariant measures" in succeeds("models", "Dawson").stdout
    assert succeeds("--version").stdout.split() == ["mkvjax", importlib.metadata.version("mkvjax")]


@pytest.mark.parametrize("passed", [True, False])
def test_device_fails_if_a_check_does(monkeypatch, passed):
    checks = [device_check.Check("noise", True, "[fine]"), device_check.Check("sums", passed, "")]
    monkeypatch.setattr(device_check, "check_device", lambda: checks)
    monkeypatch.setattr(workloads, "_FOR_A_CPU", [workloads.Workload("kernel", 2, 8, 4)])
    result = command("device")
    assert bool(re.search(r"kernel +2 x 8 x 4 +[\d.,]+ / [\d.,]+", result.stdout)) == passed
    assert "[fine]" in result.stdout
    assert (result.exit_code, "FAILED" in result.stdout) == (int(not passed), not passed)


def test_slow_libraries_are_imported_only_when_needed():
    program = """
import sys, mkvjax
mkvjax.estimate, mkvjax.models
assert not {"matplotlib", "pandas", "pydantic", "typer"} & sys.modules.keys()
import mkvjax._cli.commands
assert not {"matplotlib", "pandas"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
