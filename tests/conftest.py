import gc
import logging
import os
import platform
import tempfile

# A search draws its noise by the bits of a place, so a seed is fixed only if BLAS rounds alike.
if platform.machine() == "x86_64":
    os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")

import jax
import numpy as np
import pytest
from hypothesis import settings

from mkvjax._loop.driver import Run
from mkvjax._studies.store import Checkpointer

# With the CUDA plugin installed for its compiler, no process should look for a GPU.
os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
# Much of the suite's time is compiling, which these shorten.
_QUICKLY = "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1"
_QUICKLY += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", _QUICKLY)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Much of the rest is tracing, which these two shorten.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)


def pytest_configure(config):
    """The workers, and the processes that tests start, share what any of them has compiled."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="mkvjax-programs-")
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each precision in turn. JAX is in 64-bit mode for both, so that a silent widening shows."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        yield request.param


@pytest.fixture
def first_steps(monkeypatch):
    """The step from which each run is taken up."""
    steps, run_stage = [], Run._run_stage

    def recording(self, process, groups, step, *rest):
        steps.append(step)
        return run_stage(self, process, groups, step, *rest)

    monkeypatch.setattr(Run, "_run_stage", recording)
    return steps


@pytest.fixture
def interrupt(monkeypatch):
    """Runs a function until the given number of snapshots is on offer, and presses Ctrl-C."""

    def until(offers, function):
        offer, steps = Checkpointer.offer, []

        def counting(self, name, snapshot, finished):
            offer(self, name, snapshot, finished)
            steps.append(snapshot().step)
            if len(steps) == offers:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpointer, "offer", counting)
            function()
        return steps[-1]

    return until


@pytest.fixture
def programs_made(caplog):
    """Counts the programs that have been lowered, as each is before it is compiled or fetched."""
    caplog.set_level(logging.DEBUG, "jax._src.dispatch")
    return lambda: caplog.text.count("Finished jaxpr to MLIR module conversion")
