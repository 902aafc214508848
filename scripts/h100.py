"""Compiles for an H100 without one, and reads the launches and buffers of the result.

It needs `jax-cuda13-plugin` of JAX's own version, and `ptxas` on the path. It gives no time.
"""

import collections
import functools
import importlib.util
import re
import shutil
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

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
LAUNCHES = ("fusion", "copy", "custom-call", "sort")


def why_not():
    """The reason that nothing can be compiled here, or None."""
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        return f"needs pip install jax-cuda13-plugin=={jax.__version__}"
    return None if shutil.which("ptxas") else "needs ptxas on the path"


@functools.cache
def device():
    topology = topologies.get_topology_desc("h100", "cuda", target_config=FIGURES, topology="1x1x1")
    return topology.devices[0]


class Report(NamedTuple):
    launches: float  # a step
    mebibytes: float  # of temporary buffers


def compiled(function, *arguments):
    jitted = jax.jit(function, out_shardings=SingleDeviceSharding(device()))
    return jitted.lower(*arguments).compile()


def report(program, steps, unknown_trips=1):
    """A loop whose length is an argument counts `unknown_trips` times."""
    bodies, name = collections.defaultdict(list), None
    for line in program.as_text().splitlines():
        if head := re.match(r"(ENTRY )?%([\w.-]+) .*\{$", line):
            name = "entry" if head[1] else head[2]
        elif operation := re.search(r" = .*? ([a-z][\w-]*)\(", line):
            bodies[name].append((operation[1], line))

    @functools.cache
    def launches(name):
        total = 0
        for operation, line in bodies[name]:
            inner = re.findall(r"%([\w.-]+)", line.partition("), ")[2] or "")
            called = [each for each in inner if each in bodies]
            if operation == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                body = re.search(r"body=%([\w.-]+)", line)[1]
                total += (int(trips[1]) if trips else unknown_trips) * launches(body)
            elif operation in ("conditional", "call", "async-start"):
                total += max(map(launches, called), default=0)
            else:
                total += operation in LAUNCHES
        return total

    temporary = program.memory_analysis().temp_size_in_bytes
    return Report(launches("entry") / steps, temporary / 2**20)
