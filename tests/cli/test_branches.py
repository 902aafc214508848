"""`mkvjax branches`: its folder, going on after a stop, and its picture."""

import contextlib
import json
import pathlib
import shutil

import numpy as np
import pytest
from command_line import TINY, command, contents, refusal, strict_json, succeeds, written

import mkvjax as mk
from mkvjax._studies.store import diagrams

MODEL = """
import mkvjax as mk

class Normal(mk.AbstractModel):
    "Its mean follows the normal form of a pitchfork at a = 0."
    a: float = 0.0

    def features(self, y):
        return y

    def drift(self, x, law):
        return (1 + self.a) * law.features - law.features**3 - x

    def diffusion(self, x, law):
        return 0.5
"""
CONFIG = """
x0 = [1.0]
observables = ["mean"]
model = { name = "normal.py:Normal" }
method = { name = "adaptive", tol = 0.01 }
branches = { parameter = "a", span = [-0.8, 0.14], solver = "particles" }
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("branches")
    written(folder, MODEL, "normal.py")
    succeeds("branches", written(folder, CONFIG), "--out", folder / "out")
    return folder / "config.toml", folder / "out"


@pytest.mark.long
def test_the_stored_diagram_is_the_pitchfork(finished):
    diagram = mk.load(finished[1])
    (point,) = diagram.special
    assert diagram.converged and point.kind == "branch" and abs(point.parameter) < 4 * point.rmse
    rows = diagram.table()
    is_zero = abs(rows.value) < 0.03
    exact = np.where(is_zero, 0, np.sign(rows.value) * np.sqrt(abs(rows.parameter)))
    assert all(abs(rows.value - exact) < 4 * rows.rmse) and rows.branch.nunique() == 3
    decided = rows.stable.notna()
    assert all((rows.stable == ~is_zero | (rows.parameter < 0))[decided]) and decided.mean() > 0.9
    assert len((finished[1] / "results.csv").read_text().splitlines()) == 1 + len(rows)


@pytest.mark.long
def test_what_is_left_to_do_is_stored_with_the_keys_of_format_2(finished):
    def keys_of(folder):
        record = json.loads((folder / "diagram.json").read_text())
        progress, curve = record["progress"], record["progress"]["curves"][0]
        parts = progress, progress["special"][0], curve, curve["nodes"][0]
        return record["format_version"], [*map(set, parts)], set(curve["nodes"][0]["effort"])

    released = pathlib.Path(__file__).parents[1] / "release/0.2.0/folders/diagram"
    assert keys_of(finished[1]) == keys_of(released)


@pytest.mark.long
def test_a_finished_folder_is_shown_drawn_and_left_alone(finished, tmp_path):
    file, out = finished
    before = contents(out)
    assert succeeds("branches", file, "--out", out).stdout == succeeds("show", out).stdout
    assert strict_json(succeeds("show", out, "--json").stdout)["format"] == "mkvjax-diagram"
    assert "branches.span" in refusal(
        "branches", file, "--out", out, "--set", "branches.span=[0,1]"
    )
    assert "another config" in refusal("run", file, "--out", out)
    assert "diagram" in refusal("merge", out)
    succeeds("plot", out, "--out", tmp_path / "picture.png")
    assert contents(out) == before and (tmp_path / "picture.png").stat().st_size > 5000
    (ax,) = mk.plots.branches(mk.load(out)).axes
    solid, dashed = ([a for a in ax.lines if a.get_linestyle() == s] for s in ("-", "--"))
    assert len(solid) == 3 and [abs(a.get_ydata()).max() < 0.03 for a in dashed] == [True]
    assert "branch point" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.long
def test_a_stopped_run_keeps_its_points_and_goes_on(finished, tmp_path, monkeypatch):
    file, whole, write, out = finished[0], mk.load(finished[1]), diagrams.write, tmp_path / "out"

    def interrupting(folder, stored):
        write(folder, stored)
        if len(stored.diagram._rows()) >= 15:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(diagrams, "write", interrupting)
        assert command("branches", file, "--out", out).exit_code == 130
    part = mk.load(out)
    assert not part.converged and len(part.table()) == 15
    succeeds("branches", file, "--out", out)
    resumed = mk.load(out)
    assert resumed.converged and resumed.cost < 1.1 * whole.cost
    np.testing.assert_allclose(resumed.table().value, whole.table().value, atol=1e-3)


@pytest.mark.long
def test_a_damaged_record_is_set_aside_and_rerun_agrees(finished, tmp_path):
    out = shutil.copytree(finished[1], tmp_path / "out")
    (out / "diagram.json").write_text("{")
    assert "damaged" in refusal("show", out)
    short = "--set", "method.max_cost=2e9"
    with contextlib.chdir(tmp_path):
        assert "damaged" in succeeds("branches", finished[0], "--out", out, *short).stderr
    assert (out / "diagram.json.damaged-1").exists() and mk.load(out).branches
    assert "were reproduced" in succeeds("rerun", out).stderr


def test_what_is_refused(tmp_path):
    assert "[branches]" in refusal("branches", written(tmp_path))
    file = written(tmp_path, TINY + '[sweep]\n"model.sigam" = [1, 2]')
    assert "'sigma'" in refusal("branches", file)
    span = "branches={parameter='sigma',span=[1,2],solver='particles'}"
    assert "law.kernel" in refusal("branches", "gaussian-aggregation", "--set", span)


@pytest.mark.long
def test_a_config_names_a_range_to_search(tmp_path):
    written(tmp_path, MODEL, "normal.py")
    file = written(tmp_path, CONFIG.replace('solver = "particles"', "search = [-7, 7]"))
    assert "among features from -7 to 7" in " ".join(succeeds("branches", file).stdout.split())
    assert "lowest and the highest" in refusal("branches", file, "--set", "branches.search=[1,0]")
