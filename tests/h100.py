"""Compiles for an H100 without one.

It needs `jax-cuda13-plugin` of JAX's own version, and `ptxas` on the path. It gives no time.
"""

import functools
import importlib.util
import os
import shutil

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

from mkvjax._cli.launches import report
from mkvjax._loop import programs
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run

# Else the plugin reports, as JAX starts, that this machine has no CUDA libraries.
os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
jax.config.update("jax_platforms", "cpu")

FIGURES = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  core_count: 132  fpus_per_core: 128  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  memory_bandwidth: 3352320000000  l2_cache_size: 52428800  device_memory_size: 84942979072
  clock_rate_ghz: 1.98  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA"  dnn_version_info { major: 9 minor: 10 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def why_not():
    """The reason that nothing can be compiled here, or None."""
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        return f"needs pip install jax-cuda13-plugin=={jax.__version__}"
    return None if shutil.which("ptxas") else "needs ptxas on the path"


@functools.cache
def device():
    topology = topologies.get_topology_desc("h100", "cuda", target_config=FIGURES, topology="1x1x1")
    return topology.devices[0]


def compiled(function, *arguments):
    jitted = jax.jit(function, out_shardings=SingleDeviceSharding(device()))
    return jitted.lower(*arguments).compile()


def report_from_host(term):
    """Of the program that a plain call, or `Adaptive`, runs piece by piece."""
    run, process = Run(term, Placement((device(),)), np.zeros(2, np.uint32)), term.stages[0]
    keys, batches = np.zeros((term.clouds, 2), np.uint32), len(term.grid.edges) - 1
    like = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=SingleDeviceSharding(device())),
        jax.eval_shape(lambda: programs.start(process, Placement(), batches, keys, keys[:, 0])),
    )
    program, block = run.program(process, term.grid.steps, like)
    return report(program.compile(), block)
