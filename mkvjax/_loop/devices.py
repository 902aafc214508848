"""Spreads clouds, or the particles of each cloud, over devices and hosts."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree, UInt32

from mkvjax._base.compile import call
from mkvjax._base.context import is_staged
from mkvjax._base.errors import one_of, positive_count
from mkvjax._base.exhaustion import as_memory_error
from mkvjax._base.leaves import is_traced
from mkvjax._base.numerics import ceil_div
from mkvjax._laws import DEVICE_AXIS
from mkvjax._laws.tick import Setting

Devices = int | Literal["all"] | Sequence[Any] | None
Split = Literal["clouds", "particles"]


@dataclasses.dataclass(frozen=True)
class Placement:
    """Without `devices`, JAX's default device does the work.

    Arrays have a row for each cloud or, where particles are split, each shard and cloud.
    """

    devices: tuple[Any, ...] = ()
    splits_particles: bool = False
    tuned_for: str | None = None  # a platform, if not that of the devices

    @classmethod
    def of(cls, devices: Devices, split: Split = "clouds") -> "Placement":
        splits_particles = one_of("split", split, ("clouds", "particles")) == "particles"
        if devices is None and splits_particles:
            raise ValueError("split='particles' needs devices: give their number, or 'all'.")
        if devices is None:
            return cls()
        if isinstance(devices, str):
            one_of("devices", devices, ["all"])
            devices = jax.devices()
        if not isinstance(devices, Sequence):
            count = positive_count("devices", devices)
            if count > jax.device_count():
                raise ValueError(
                    f"devices is {count}, but JAX sees {jax.device_count()}. For several CPU "
                    f"devices, set JAX_NUM_CPU_DEVICES={count} before JAX starts."
                )
            devices = jax.devices()[:count]
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError(f"devices must be a count, 'all' or JAX devices, got {devices!r}.")
        if len(set(devices)) < len(devices):
            raise ValueError(f"devices names one device twice: {devices!r}.")
        return cls(tuple(devices), splits_particles)

    @property
    def count(self) -> int:
        return max(1, len(self.devices))

    @property
    def shards(self) -> int:
        """The number of slices that each cloud is cut into."""
        return self.count if self.splits_particles else 1

    @property
    def device(self) -> Any:
        """A local device that stands for all."""
        local = [d for d in self.devices if d.process_index == jax.process_index()]
        default = jax.default_device.value
        if isinstance(default, str):
            default = jax.local_devices(backend=default)[0]
        return local[0] if local else default or jax.local_devices()[0]

    @property
    def platform(self) -> str:
        """The one whose forms and sizes are used."""
        return self.tuned_for or self.device.platform

    def unspread(self) -> "Placement":
        """For a little work that JAX may place as it likes."""
        return Placement(tuned_for=self.platform)

    def setting(self, clouds: int) -> Setting:
        return Setting(self.platform, clouds)

    @property
    def spans_hosts(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def clouds_on_each(self, clouds: int) -> int:
        return ceil_div(clouds, self.count // self.shards)

    def cloud_indices(self, first: int, last: int, clouds: int) -> UInt32[np.ndarray, " rows"]:
        """The cloud in each row of a group. Rows past `last` repeat it, and are dropped later."""
        rows = self.clouds_on_each(clouds) * (self.count // self.shards)
        return np.tile(np.minimum(first + np.arange(rows), last - 1), self.shards).astype(np.uint32)

    def spread(self, function: Callable[..., Any], shared: Any, *rows: PyTree[Array]) -> Any:
        """Calls `function(shared, *rows)` on each device with its own rows, and joins its rows."""
        if not self.devices:
            return function(shared, *rows)
        by_row = PartitionSpec(DEVICE_AXIS)
        specs = (PartitionSpec(), *[by_row] * len(rows))
        return jax.shard_map(
            function, mesh=self._mesh, in_specs=specs, out_specs=by_row, check_vma=False
        )(self.brought_over(shared), *rows)

    def scatter(self, rows: np.ndarray) -> Array:
        if not self.devices:
            return jax.device_put(rows)
        sharding = NamedSharding(self._mesh, PartitionSpec(DEVICE_AXIS))
        return jax.make_array_from_callback(rows.shape, sharding, lambda index: rows[index])

    def gather(self, rows: Array) -> np.ndarray:
        if self.spans_hosts:
            return np.asarray(multihost_utils.process_allgather(rows, tiled=True))
        return np.asarray(rows)

    def brought_over(self, tree: Any) -> Any:
        """With the traced values that live on another mesh copied to each of these devices."""

        def moved(leaf: Any) -> Any:
            if not self.devices or not is_traced(leaf) or jax.typeof(leaf).sharding.mesh.empty:
                return leaf
            return jax.device_put(leaf, NamedSharding(self._mesh, PartitionSpec()))

        return jax.tree.map(moved, tree)

    def on_every_host(self, rows: PyTree[Array]) -> PyTree[Array]:
        """Traced rows, copied so that each host can read them all."""
        if not self.spans_hosts:
            return rows
        return jax.lax.with_sharding_constraint(rows, NamedSharding(self._mesh, PartitionSpec()))

    def agreed(self, number: float) -> float:
        """The largest of the hosts' numbers, so that they all take the same decision."""
        if not self.spans_hosts:
            return number
        with ThreadPoolExecutor(1) as pool:  # A new thread is outside the caller's `jit`.
            numbers = pool.submit(multihost_utils.process_allgather, np.float32(number))
        return float(np.max(numbers.result()))

    def recoverable(self) -> contextlib.AbstractContextManager[None]:
        """Within it a full device raises `MemoryError`, which a caller may catch and go on from.

        Not across hosts: the others know nothing of it, and wait in a collective of this run.
        """
        return contextlib.nullcontext() if self.spans_hosts else as_memory_error()

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (DEVICE_AXIS,))


def on_its_platform(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args, platform)`, compiled. Within `jit`, the caller picks the device."""
    platform = Placement().platform
    if platform != "cpu" or not is_staged():
        return call(function, *args, platform)
    return jax.lax.platform_dependent(
        cpu=lambda: call(function, *args, "cpu"), default=lambda: call(function, *args, "gpu")
    )
