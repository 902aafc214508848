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


@pytest.mark.long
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


@pytest.mark.long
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


# Each presses Ctrl-C at a moment in which an exception is lost, or the shutdown crashes.
PRESS = "import os, signal, sys, time\npress = lambda: os.kill(os.getpid(), signal.SIGINT)\n"
MOMENTS = {
    "importing": """
class Finder:
    def find_spec(self, name, *_):
        if name == "jax":
            try:
                press(), time.sleep(1)
            except BaseException:
                pass
sys.meta_path.insert(0, Finder())
""",
    "in a destructor": """
from mkvjax._loop.driver import Run
class Lost:
    def __del__(self):
        press(), time.sleep(1)
def finish(*_):
    Lost()
    while True:
        time.sleep(0.01)
Run.finish = finish
""",
    "compiling": """
import jax, threading
jax.config.update("jax_enable_compilation_cache", False)
compile = jax.stages.Lowered.compile
def slowly(self, *options):
    if "advance" in self.as_text()[:100]:
        threading.Timer(0.05, press).start()
    return compile(self, *options)
jax.stages.Lowered.compile = slowly
""",
}


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.long
def test_ctrl_c_is_heeded_at_any_moment(tmp_path, moment):
    path = written(tmp_path, SWEPT.replace("horizon = 100", "horizon = 1e6"))
    with running("run", path, before=PRESS + MOMENTS[moment]) as child:
        assert (child.communicate(timeout=60)[0], child.returncode) == ("", 130)
