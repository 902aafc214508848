"""Refuses a run that cannot fit in memory, before it starts."""

import math
import sys
from typing import Any

import jax

from mkvjax._base.machine import free_memory

from . import tuning
from .devices import Placement
from .term import Term

# A step holds about this many arrays of the positions' size, besides the state.
_WORKING_COPIES = 6
_SURELY_FITS = 2**26


def bytes_needed(term: Term, placement: Placement) -> int:
    """On one device, without what the model allocates itself and without a gradient."""
    clouds = placement.clouds_on_each(term.clouds)
    platform = placement.platform
    batches = len(term.grid.edges) - 1
    largest = 0
    for process, _, last in term.spans:
        item = process.cloud.equation.dtype.itemsize
        group = tuning.group_size(process, clouds, platform)
        block = tuning.blocks_for(process, placement.setting(group), last, term.grid.granule).steps
        working = group * process.size * item * (_WORKING_COPIES + block)
        # The state exists twice, as a call's argument and its result; the sums also on the host.
        sums = (
            batches
            * len(term.coefficients)
            * process.cloud.signature.outputs.size
            * (4 * item + 32)
        )
        largest = max(largest, clouds * (2 * process.state_bytes + sums) + working)
    return largest


def check_fits(term: Term, placement: Placement) -> None:
    check_available(bytes_needed(term, placement), placement)


def check_available(needed: int, placement: Placement) -> None:
    if needed < _SURELY_FITS:
        return
    available = bytes_available(placement.device)
    if needed > available:
        raise MemoryError(
            f"This run needs about {in_units(needed)} of memory on each device, and "
            f"{in_units(available)} are available. Use fewer particles or clouds, or more devices. "
            "A self-interacting kernel model stores its path: a window memory bounds that."
        )


def bytes_available(device: Any) -> int:
    if device.platform != "cpu":
        try:
            statistics = device.memory_stats() or {}
        except jax.errors.JaxRuntimeError:  # It is only being compiled for.
            statistics = {}
        return statistics.get("bytes_limit", sys.maxsize) - statistics.get("bytes_in_use", 0)
    return free_memory()


def in_units(size: int) -> str:
    units = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")
    power = min(int(math.log(max(size, 1), 1024)), len(units) - 1)
    return f"{size / 1024**power:,.1f} {units[power]}"
