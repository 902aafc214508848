"""Programs, values and stored folders of each release, against fixtures that it made itself."""

import json
import pathlib
import shutil

import numpy as np
import pandas as pd
import promised
import pytest
from command_line import command, contents, strict_json, succeeds
from freeze_release import config_keys

from mkvjax._cli.commands import app
from mkvjax._studies.sweep.study import versions

RELEASE = pathlib.Path(__file__).parent / "0.1.0"
FINISHED = {"run": "run", "sweep": "sweep", "adaptive": "run", "own": "run"}


def frozen(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


@pytest.fixture
def folders(tmp_path):
    return shutil.copytree(RELEASE / "folders", tmp_path / "folders")


def files_in(folder):
    return {name: data for name, data in contents(folder).items() if name.name != ".lock"}


def test_names_signatures_flags_and_keys_remain():
    now = promised.interface(app, config_keys())
    for name, was in frozen("names").items():
        parameters = now["names"][name]["parameters"]
        assert set(was["members"]) <= set(now["names"][name]["members"]), name
        assert was["parameters"].items() <= parameters.items(), name
        assert all(parameters[new]["default"] for new in parameters.keys() - was["parameters"])
    for name, was in frozen("commands").items():
        options = now["commands"][name]
        assert was.items() <= options.items(), name
        assert not any(options[new]["required"] for new in options.keys() - was)
    for name, was in frozen("config").items():
        assert set(was) <= set(now["config"][name]), name


@pytest.mark.parametrize(("name", "was"), frozen("values").items(), ids=frozen("values"))
def test_a_key_keeps_its_values(name, was):
    now, rounding = promised.values_of(name), 1e-11 if name in promised.METHODS else 2e-5
    assert now.get("cost") == was.get("cost")
    for field in was.keys() - {"cost"}:
        np.testing.assert_allclose(now[field], was[field], rtol=rounding, atol=rounding)


@pytest.mark.parametrize("name", [*FINISHED, "python"])
def test_a_stored_folder_loads_whole_shows_and_plots(folders, name):
    folder = folders / name
    record = json.loads((folder / "results.json").read_text())
    shown = strict_json(succeeds("show", folder, "--json").stdout)
    for was, now in zip(record.get("points", [record]), shown.get("points", [shown]), strict=True):
        assert {k: now[k] for k in was if k not in ("checksum", "format_version")}.items() <= (
            was.items()
        )
    table = pd.read_csv(folder / "results.csv")
    np.testing.assert_allclose(promised.loaded(folder).table()["value"], table["value"], rtol=1e-12)
    succeeds("plot", folder, "--out", folders / "picture.png")
    assert (folders / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", FINISHED)
def test_the_same_command_prints_a_finished_folder_and_changes_nothing(folders, name):
    before = files_in(folders / name)
    again = succeeds(FINISHED[name], folders / f"{name}.toml", "--out", folders / name)
    assert again.stdout == succeeds("show", folders / name).stdout
    assert files_in(folders / name) == before


@pytest.mark.parametrize("name", FINISHED)
def test_a_stored_folder_runs_again(folders, name):
    succeeds("rerun", folders / name, "--out", folders / "again")
    was, now = (promised.loaded(folders / each).table()["value"] for each in (name, "again"))
    np.testing.assert_allclose(now, was, atol=0.03 if name == "adaptive" else 1e-5)


def test_stored_tasks_merge(folders):
    succeeds("merge", folders / "tasks")
    merged = pd.read_csv(folders / "tasks" / "results.csv")
    whole = pd.read_csv(folders / "sweep" / "results.csv").query("`model.alpha` == 1")
    np.testing.assert_array_equal(merged["value"], whole["value"])


def test_a_killed_sweep_keeps_its_points_and_goes_on_from_its_checkpoint(folders, first_steps):
    (kept,) = promised.loaded(folders / "killed").points
    resumed = succeeds("sweep", folders / "killed.toml", "--out", folders / "killed")
    assert len(first_steps) == 2 and min(first_steps) == 0 < max(first_steps)
    assert "Warning" not in resumed.stderr
    succeeds("sweep", folders / "killed.toml", "--out", folders / "whole")
    results, whole = (promised.loaded(folders / name) for name in ("killed", "whole"))
    assert results.points[0].as_json() == kept.as_json()
    np.testing.assert_allclose(results.table()["value"], whole.table()["value"], atol=1e-5)


def test_a_folder_from_python_is_kept_for_the_same_script(folders):
    before = files_in(folders / "python")
    with pytest.warns(UserWarning, match="made with mkvjax 0.1.0"):
        again = promised.python_sweep(folders / "python")
    assert again.table().equals(promised.loaded(folders / "python").table())
    assert files_in(folders / "python") == before


def test_other_code_is_never_taken_in_silence(folders):
    """The release's fingerprint can be made again only with the libraries that it had."""
    stored = promised.loaded(folders / "own").header.versions
    can_tell = all(versions()[name] == stored[name] for name in ("jax", "jaxlib"))
    (folders / "own.py").write_text((folders / "own.py").read_text().replace("-2", "-3"))
    result = command("run", folders / "own.toml", "--out", folders / "own")
    assert ("computes something else" if can_tell else "could go unseen") in result.stderr
    assert result.exit_code == can_tell


def test_a_new_task_joins_the_old_ones_and_the_record_says_which_made_what(folders):
    shutil.rmtree(folders / "tasks" / "task-1-of-2")
    succeeds("sweep", folders / "tasks.toml", "--out", folders / "tasks", "--task", "1/2")
    assert "Warning" not in succeeds("merge", folders / "tasks").stderr
    made_by = [point.made_by["mkvjax"] for point in promised.loaded(folders / "tasks").points]
    assert made_by == ["0.1.0", versions()["mkvjax"], "0.1.0"]


def test_a_stored_adaptive_run_goes_on_to_a_smaller_tolerance(folders):
    arguments = ("--out", folders / "adaptive", "--set", "method.tol=0.002")
    succeeds("run", folders / "adaptive.toml", *arguments)
    (point,) = promised.loaded(folders / "adaptive").points
    assert point.asked["tol"] == 0.002 and point.estimates["mean"].rmse <= 0.002
