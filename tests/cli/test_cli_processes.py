"""Real processes, which are killed, run out of space, or share a run."""

import contextlib
import signal
import socket
import sys
import time

import numpy as np
import pytest
from command_line import SWEPT, contents, process, refusal, strict_json, succeeds, written

import mkvjax as mk

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

PATIENCE = 600
NO_SPACE = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"


@contextlib.contextmanager
def running(*arguments, before=""):
    with process(*arguments, before=before) as child:
        try:
            yield child
        finally:
            child.kill()


def wait_for(child, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert child.poll() is None, child.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_a_sweep_survives_sigkill_a_full_disk_and_ctrl_c(tmp_path):
    path, out = (
        written(tmp_path, SWEPT.replace("horizon = 100", "horizon = 2000")),
        tmp_path / "out",
    )
    arguments = ("sweep", path, "--out", out, "--checkpoint-every")

    with running(*arguments, 0) as child:
        wait_for(child, lambda: list(out.glob("checkpoints/point-0/*.checkpoint")))
        child.send_signal(signal.SIGSTOP)
        assert "Another process is writing" in refusal(*arguments, 0)
    assert child.returncode == -signal.SIGKILL

    saved = {name: data for name, data in contents(out).items() if name.suffix != ".partial"}
    with running(*arguments, 0, before=NO_SPACE) as child:
        errors = child.communicate(timeout=PATIENCE)[1]
    assert child.returncode == 1 and "Could not write" in errors and "Traceback" not in errors
    assert saved.items() <= contents(out).items()

    with running(*arguments, 1e6) as child:
        wait_for(child, (out / "checkpoints" / "point-0.json").exists)
        child.send_signal(signal.SIGINT)
        errors = child.communicate(timeout=PATIENCE)[1]
    assert child.returncode == 130 and "goes on from here" in errors
    with pytest.warns(UserWarning, match="of 3 points are not finished"):
        assert mk.load(out).points[0].parameters == {"model.sigma": 0.5}

    assert "damaged" not in succeeds(*arguments, 0).stderr
    succeeds("sweep", path, "--out", tmp_path / "uninterrupted")
    assert contents(out) == contents(tmp_path / "uninterrupted")


def test_two_processes_share_a_sweep_and_one_writes(tmp_path):
    path = written(tmp_path, SWEPT)
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    common = ("sweep", path, "--json", "--coordinator", address, "--processes", 2)
    with (
        running(*common, "--process-id", 0, "--out", tmp_path / "first") as first,
        running(*common, "--process-id", 1, "--out", tmp_path / "second") as second,
    ):
        printed, errors = first.communicate(timeout=PATIENCE)
        assert first.returncode == 0, errors
        assert (second.communicate(timeout=PATIENCE)[0], second.returncode) == ("", 0)
    assert not (tmp_path / "second").exists()
    assert strict_json(printed)["device"] == "2 x cpu"
    succeeds("sweep", path, "--out", tmp_path / "alone")
    shared, alone = (mk.load(tmp_path / name).table() for name in ("first", "alone"))
    np.testing.assert_allclose(shared[["value", "stderr"]], alone[["value", "stderr"]], atol=1e-5)
