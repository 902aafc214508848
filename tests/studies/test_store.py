import csv
import errno
import io
import json
import os

import numpy as np
import pandas as pd
import pytest
from command_line import MODEL, MOMENTS, contents, sweep
from hypothesis import given
from hypothesis import strategies as st

import mkvjax as mk
from mkvjax._base.monitor import Snapshot
from mkvjax._studies.store import Checkpointer, Estimate, Header, Point
from mkvjax._studies.store.table import csv_of

GRID = {"model.sigma": [0.5, 1.0]}


def long_run(out):
    method = mk.CAEA(horizon=1000, dt=0.01, particles=32, clouds=16, burn_in=10)
    return mk.sweep(MODEL, MOMENTS, method, {}, x0=[1.0], out=out)


def test_an_interrupted_run_goes_on_from_where_it_was(tmp_path, interrupt, first_steps):
    reached = interrupt(1, lambda: long_run(tmp_path))
    resumed = long_run(tmp_path)
    long_run(tmp_path)
    assert first_steps == [0, reached] and 0 < reached < 100_000
    assert resumed.as_json() == long_run(None).as_json() == mk.load(tmp_path).as_json()
    assert not (tmp_path / "checkpoints").exists()


def test_the_finished_levels_of_a_point_are_not_run_again(tmp_path, interrupt, first_steps):
    def run(out):
        method = mk.Multilevel(horizon=2, dt=0.1, particles=4, clouds=[4, 4])
        return mk.sweep(MODEL, MOMENTS, method, {}, x0=[1.0], out=out).as_json()

    interrupt(2, lambda: run(tmp_path))
    resumed = run(tmp_path)
    assert first_steps == [0, 0]
    assert resumed == run(None)


def test_a_damaged_checkpoint_is_named_and_not_trusted(tmp_path, interrupt):
    interrupt(1, lambda: long_run(tmp_path))
    (path,) = tmp_path.rglob("*.checkpoint")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0x40
    path.write_bytes(data)
    with pytest.warns(UserWarning, match=f"{path.name} is damaged"):
        assert long_run(tmp_path).as_json() == long_run(None).as_json()


@pytest.mark.filterwarnings("ignore:.*is damaged")
@given(share=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7), cuts=st.booleans())
def test_no_change_to_a_checkpoint_alters_what_is_restored(tmp_path_factory, share, bit, cuts):
    folder = tmp_path_factory.mktemp("checkpoint")
    arrays = [np.arange(60, dtype=np.float32).reshape(3, 20), np.array([[7, 9]], np.uint32)]
    Checkpointer(folder, "owner", 0).offer("run", lambda: Snapshot(128, arrays), False)
    whole = Checkpointer(folder, "owner", 0).restore("run")
    assert whole.step == 128 and repr(whole.arrays) == repr(arrays)
    assert Checkpointer(folder, "another", 0).restore("run") is None
    (path,) = folder.iterdir()
    data = bytearray(path.read_bytes())
    place = int(share * len(data))
    data[place] ^= 1 << bit
    path.write_bytes(data[:place] if cuts else data)
    assert Checkpointer(folder, "owner", 0).restore("run") is None


@pytest.mark.parametrize("writes", range(0, 11, 2))
def test_a_disk_that_fills_at_any_write_loses_nothing(tmp_path, monkeypatch, writes):
    remaining = iter(range(writes))

    def fsync(descriptor):
        if next(remaining, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*same command"):
            sweep({"seed": range(3)}, out=tmp_path / "full")
    sweep({"seed": range(3)}, out=tmp_path / "full")
    sweep({"seed": range(3)}, out=tmp_path / "roomy")
    assert contents(tmp_path / "full") == contents(tmp_path / "roomy")


def test_a_folder_of_other_results_is_left_as_it_is(tmp_path):
    sweep(GRID, out=tmp_path / "ours")
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "results.csv").write_text("someone's work")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="another config: seed is 3 there, not 4"):
        sweep(GRID, seed=4, out=tmp_path / "ours")
    with pytest.raises(ValueError, match=r"the sweep of model\.sigma"):
        sweep({"model.sigma": [0.5]}, out=tmp_path / "ours")
    with pytest.raises(ValueError, match="of unknown origin"):
        sweep(GRID, out=tmp_path / "theirs")
    assert contents(tmp_path) == before


def test_a_finished_folder_keeps_a_users_edits(tmp_path):
    sweep(GRID, out=tmp_path)
    (tmp_path / "results.csv").write_text("annotated")
    sweep(GRID, out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "annotated"


def test_a_record_that_is_altered_or_too_new_is_not_trusted(tmp_path):
    original = sweep(GRID, out=tmp_path)
    path = tmp_path / "results.json"
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record, indent=2), encoding="utf-16")
    assert mk.load(path).table().equals(original.table())
    path.write_text(json.dumps(record | {"format_version": 4}))
    with pytest.raises(ValueError, match="Upgrade mkvjax"):
        sweep(GRID, out=tmp_path)
    record["points"][0]["estimates"]["mean"]["value"] = [7.0]
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match=r"results\.json is damaged"):
        mk.load(path)
    with pytest.warns(UserWarning, match=r"results\.json is damaged"):
        assert sweep(GRID, out=tmp_path).as_json() == original.as_json()
    assert json.loads((tmp_path / "results.json.damaged-1").read_text()) == record


def table_with(text, number=-1.5):
    fields = {"origin": "python", "config": {}, "seed": 0, "fingerprint": "", "versions": {}}
    header = Header(**fields, device="cpu", grid={"model.label": [text]})
    estimates = {text: Estimate(value=number, stderr=np.nan)}
    point = Point(
        number=0, parameters={"model.label": text}, status="ok", device="cpu", estimates=estimates
    )
    return csv_of(header, [point])


@pytest.mark.parametrize(
    "text", ["=1+1", "+x", "-x", "@x", "\tx", " =x", "007", "1/2", "1e5", "NA"]
)
def test_text_stays_text_in_a_spreadsheet(text):
    row = pd.read_csv(io.BytesIO(table_with(text))).iloc[0]
    assert (row["model.label"], row["observable"], row["value"]) == (f"'{text}", f"'{text}", -1.5)


@given(
    text=st.text(st.characters(codec="utf-8", exclude_characters="\0'"), min_size=1),
    number=st.floats(allow_nan=False, allow_infinity=False),
)
def test_any_text_and_number_come_back_from_the_table(text, number):
    (row,) = csv.DictReader(io.StringIO(table_with(text, number).decode("utf-8-sig"), newline=""))
    assert (row["observable"].removeprefix("'"), float(row["value"])) == (text, number)
    assert row["stderr"] == "" and row["observable"][0] not in "=+-@"


@pytest.fixture
def without_flock(monkeypatch):
    def refuse(number):
        def flock(*_):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)

    return refuse


def test_without_flock_a_marker_guards_the_folder_and_a_stale_one_is_named(tmp_path, without_flock):
    without_flock(errno.ENOSYS)
    (tmp_path / ".lock").write_text("1\nanother-node\n")
    with pytest.raises(ValueError, match=r"not support flock.* delete .*\.lock"):
        sweep({}, out=tmp_path)
    (tmp_path / ".lock").unlink()
    assert sweep({}, out=tmp_path).points[0].status == "ok"
    assert not (tmp_path / ".lock").exists()


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_that_refuses_locks_is_named(tmp_path, without_flock, number):
    without_flock(number)
    with pytest.raises(ValueError, match=r"\.lock cannot be locked.* flock.* another file system"):
        sweep({}, out=tmp_path)
    assert not contents(tmp_path)
