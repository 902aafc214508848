"""Programs, values and stored folders of each release, against fixtures that it made itself."""

import json
import pathlib
import shutil
import warnings

import numpy as np
import pandas as pd
import promised
import pytest
from command_line import command, contents, strict_json, succeeds

import mkvjax as mk
from mkvjax._cli.commands import app
from mkvjax._studies.sweep.study import versions

HERE = pathlib.Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0"]
VERBS = dict.fromkeys(["run", "adaptive", "own", "slopes", "density"], "run") | {"sweep": "sweep"}
every_release = pytest.mark.parametrize("release", RELEASES)


def frozen(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


def stored(names):
    """Each of these folders, of each release that made one."""
    found = [
        (r, name) for r in RELEASES for name in names if (HERE / r / "folders" / name).exists()
    ]
    assert {name for _, name in found} == set(names)
    marks = {"half-controls": pytest.mark.long, "half-diagram": pytest.mark.long}
    cases = [pytest.param(release, name, marks=marks.get(name, ())) for release, name in found]
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture
def folders(tmp_path, release):
    return shutil.copytree(HERE / release / "folders", tmp_path / "folders")


def has_these_libraries(header):
    return all(versions()[name] == header.versions[name] for name in ("jax", "jaxlib"))


def files_in(folder):
    return {name: data for name, data in contents(folder).items() if name.name != ".lock"}


@every_release
def test_names_signatures_flags_and_keys_remain(release):
    now = promised.interface(app)
    for name, was in frozen(release, "names").items():
        parameters = now["names"][name]["parameters"]
        assert set(was["members"]) <= set(now["names"][name]["members"]), name
        assert was["parameters"].items() <= parameters.items(), name
        assert all(parameters[new]["default"] for new in parameters.keys() - was["parameters"])
    for name, was in frozen(release, "commands").items():
        options = now["commands"][name]
        assert was.items() <= options.items(), name
        assert not any(options[new]["required"] for new in options.keys() - was)
    for name, was in frozen(release, "config").items():
        assert set(was) <= set(now["config"][name]), name


def with_marks(name):
    """Models, schemes and domains have quick tests of their own, so a few stand for the rest."""
    quick = ("richardson, baoab", "ring and walls", "rows", "controls")
    is_long = name in (*mk.models.__all__, *promised.RUNS) and name not in quick
    return pytest.param(name, marks=[pytest.mark.long] * is_long)


@pytest.mark.parametrize(
    "name", [*map(with_marks, {n: 0 for r in RELEASES for n in frozen(r, "values")})]
)
def test_a_key_keeps_its_values(name):
    now, rounding = promised.values_of(name), promised.rounding_of(name)
    for was in filter(None, (frozen(release, "values").get(name) for release in RELEASES)):
        assert now.get("cost") == was.get("cost")
        for field in was.keys() - {"cost"}:
            np.testing.assert_allclose(now[field], was[field], rtol=rounding, atol=rounding)


@stored([*VERBS, "python"])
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


@stored(VERBS)
def test_the_same_command_prints_a_finished_folder_and_changes_nothing(folders, name):
    before = files_in(folders / name)
    again = succeeds(VERBS[name], folders / f"{name}.toml", "--out", folders / name)
    assert again.stdout == succeeds("show", folders / name).stdout
    assert files_in(folders / name) == before


@stored(VERBS)
def test_a_stored_folder_runs_again(folders, name):
    succeeds("rerun", folders / name, "--out", folders / "again")
    was, now = (promised.loaded(folders / each).table()["value"] for each in (name, "again"))
    np.testing.assert_allclose(now, was, atol=0.03 if name == "adaptive" else 1e-5)


@every_release
def test_stored_tasks_merge(folders):
    succeeds("merge", folders / "tasks")
    merged = pd.read_csv(folders / "tasks" / "results.csv")
    whole = pd.read_csv(folders / "sweep" / "results.csv").query("`model.alpha` == 1")
    np.testing.assert_array_equal(merged["value"], whole["value"])


@every_release
@pytest.mark.long
def test_a_killed_sweep_keeps_its_points_and_goes_on_from_its_checkpoint(folders, first_steps):
    (kept,) = promised.loaded(folders / "killed").points
    resumed = succeeds("sweep", folders / "killed.toml", "--out", folders / "killed")
    assert len(first_steps) == 2 and min(first_steps) == 0 < max(first_steps)
    assert "Warning" not in resumed.stderr
    succeeds("sweep", folders / "killed.toml", "--out", folders / "whole")
    results, whole = (promised.loaded(folders / name) for name in ("killed", "whole"))
    assert results.points[0].as_json() == kept.as_json()
    np.testing.assert_allclose(results.table()["value"], whole.table()["value"], atol=1e-5)


@every_release
def test_a_folder_from_python_is_kept_for_the_same_script(folders, release):
    before = files_in(folders / "python")
    header = promised.loaded(folders / "python").header
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
        again = promised.python_sweep(folders / "python")
    assert all(f"made with mkvjax {release}" in str(doubt.message) for doubt in doubts)
    if header.fingerprint_format == 1 or has_these_libraries(header):  # Else a trace may differ.
        assert bool(doubts) == (header.fingerprint_format == 1)
    assert again.table().equals(promised.loaded(folders / "python").table())
    assert files_in(folders / "python") == before


@every_release
def test_other_code_is_never_taken_in_silence(folders):
    """Without probes, a fingerprint can be made again only with the libraries that it had."""
    header = promised.loaded(folders / "own").header
    can_tell = has_these_libraries(header) or bool(header.probes)
    (folders / "own.py").write_text((folders / "own.py").read_text().replace("-2", "-3"))
    result = command("run", folders / "own.toml", "--out", folders / "own")
    assert ("computes something else" if can_tell else "could go unseen") in result.stderr
    assert result.exit_code == can_tell


@every_release
def test_a_model_that_has_gained_common_noise_is_never_taken_in_silence(folders):
    header, path = promised.loaded(folders / "own").header, folders / "own.py"
    can_tell = has_these_libraries(header) or bool(header.probes)
    shaken = "    def common_diffusion(self, x, law):\n        return 0.5\n\n    def drift"
    path.write_text(path.read_text().replace("    def drift", shaken))
    result = command("run", folders / "own.toml", "--out", folders / "own")
    assert ("computes something else" if can_tell else "could go unseen") in result.stderr
    assert result.exit_code == can_tell


def test_a_plain_diffusion_keeps_its_probes(tmp_path):
    was = promised.loaded(HERE / "0.2.0" / "folders" / "python").header.probes
    np.testing.assert_allclose(promised.python_sweep(tmp_path).header.probes, was, atol=1e-5)


@every_release
def test_a_stationary_folder_is_refused_to_a_curve(folders):
    before = files_in(folders / "run")
    result = command("run", folders / "run.toml", "--out", folders / "run", "--set=times=[1]")
    assert result.exit_code == 1 and "another config" in result.stderr
    assert files_in(folders / "run") == before


@every_release
def test_a_new_task_joins_the_old_ones_and_the_record_says_which_made_what(folders, release):
    shutil.rmtree(folders / "tasks" / "task-1-of-2")
    succeeds("sweep", folders / "tasks.toml", "--out", folders / "tasks", "--task", "1/2")
    assert "Warning" not in succeeds("merge", folders / "tasks").stderr
    made_by = [point.made_by["mkvjax"] for point in promised.loaded(folders / "tasks").points]
    assert made_by == [release, versions()["mkvjax"], release]


@every_release
def test_a_stored_adaptive_run_goes_on_to_a_smaller_tolerance(folders):
    arguments = ("--out", folders / "adaptive", "--set", "method.tol=0.002")
    succeeds("run", folders / "adaptive.toml", *arguments)
    (point,) = promised.loaded(folders / "adaptive").points
    assert point.asked["tol"] == 0.002 and point.estimates["mean"].rmse <= 0.002


@stored(["half-baoab", "half-richardson", "half-window", "half-controls"])
def test_a_killed_run_goes_on_from_its_checkpoint(folders, name, first_steps):
    resumed = succeeds("run", folders / f"{name}.toml", "--out", folders / name)
    assert max(first_steps) > 0 and "checkpoint" not in resumed.stderr
    succeeds("run", folders / f"{name}.toml", "--out", folders / "whole")
    results, whole = (promised.loaded(folders / each).table() for each in (name, "whole"))
    np.testing.assert_allclose(results["value"], whole["value"], atol=1e-5)


@stored(["half-adaptive"])
@pytest.mark.long
def test_a_killed_adaptive_run_keeps_its_clouds(folders, name, first_steps):
    succeeds("run", folders / f"{name}.toml", "--out", folders / name)
    runs_left = len(first_steps)
    succeeds("run", folders / f"{name}.toml", "--out", folders / "whole")
    assert runs_left < len(first_steps) - runs_left
    (point,) = promised.loaded(folders / name).points
    assert abs(point.estimates["second_moment"].value - 0.6722453) < 3 * point.asked["tol"]


@stored(["diagram"])
def test_a_stored_diagram_loads_whole_and_is_kept(folders, name):
    folder = folders / name
    before, record = files_in(folder), json.loads((folder / "diagram.json").read_text())
    shown = strict_json(succeeds("show", folder, "--json").stdout)
    assert all(shown[key] == record[key] for key in ("branches", "special", "searched", "cost"))
    table = pd.read_csv(folder / "results.csv")
    np.testing.assert_allclose(promised.loaded(folder).table()["value"], table["value"], atol=1e-12)
    succeeds("plot", folder, "--out", folders / "picture.png")
    succeeds("branches", folders / f"{name}.toml", "--out", folder)
    assert files_in(folder) == before


@stored(["half-diagram"])
def test_a_killed_diagram_goes_on(folders, name):
    """The magnet's states are the roots of m = tanh(coupling m), which part at a coupling of 1."""
    was = promised.loaded(folders / name)
    succeeds("branches", folders / f"{name}.toml", "--out", folders / name)
    now = promised.loaded(folders / name)
    assert now.converged and not was.converged and now.cost > was.cost
    ((kind, parameter),) = [(point.kind, point.parameter) for point in now.special]
    assert kind == "branch" and abs(parameter - 1) < 0.02
    coupling, mean = now.table()[["parameter", "value"]].to_numpy().T
    assert abs(np.tanh(coupling * mean) - mean).max() < 0.02
    assert mean.min() < -0.85 and mean.max() > 0.85
