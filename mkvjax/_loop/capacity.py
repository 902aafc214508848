"""Refuses a run that cannot fit in memory, before it starts."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import jax

from mkvjax._base.compile import call, executable
from mkvjax._base.context import is_staged
from mkvjax._base.leaves import is_traced
from mkvjax._base.machine import free_memory

from . import tuning
from .devices import Placement
from .term import Term

# A step holds about this many arrays of the positions' size, besides the state.
_WORKING_COPIES = 6
_SURELY_FITS = 2**26


def bytes_kept(term: Term, placement: Placement) -> int:
    """On one device, the least that any program for this term needs."""
    largest = 0
    for process in term.stages:
        equation = process.cloud.equation
        # The state exists twice, as a call's argument and its result; the sums also on the host.
        each = 4 * equation.dtype.itemsize + 32 * (placement.platform == "cpu")
        rows = max(term.grid.rows, len(term.grid.schedule.times) if term.grid.schedule else 0)
        sums = rows * len(term.coefficients) * equation.signature.outputs.size
        largest = max(largest, 2 * process.state_bytes + sums * each)
    return largest * placement.clouds_on_each(term.clouds)


def bytes_needed(term: Term, placement: Placement) -> int:
    """A forecast, without what the model allocates itself and without a gradient."""
    clouds, working = placement.clouds_on_each(term.clouds), 0
    for process, _, last in term.spans:
        group = tuning.group_size(process, clouds, placement.platform)
        block = tuning.blocks_for(process, placement.setting(group), last, term.grid.granule).steps
        copy = group * process.size * process.cloud.equation.dtype.itemsize
        working = max(working, copy * (_WORKING_COPIES + block))
    return bytes_kept(term, placement) + working


def check_fits(term: Term, placement: Placement) -> None:
    """By the forecast, for a run whose program the caller compiles."""
    # A forecast is the same on every host, so a small run needs no word between them.
    if (needed := bytes_needed(term, placement)) >= _SURELY_FITS:
        check_available(needed, placement)


def fitting(function: Callable[..., Any], placement: Placement, *args: Any) -> Callable[..., Any]:
    """`function` compiled for such arguments, if it then fits, or if they are being traced."""
    if is_traced(args) or is_staged():
        return functools.partial(call, function)
    program = executable(function, (), placement.device, *args)
    check_available(program.bytes_needed, placement)
    return program


def check_available(needed: int, placement: Placement) -> None:
    """Every host must call it alike, as they agree on the largest need and the least room."""
    needed = int(placement.agreed(needed))
    if needed < _SURELY_FITS:
        return
    available = least_available(placement)
    if needed > available:
        raise MemoryError(
            f"This run needs about {in_units(needed)} of memory on each device, and "
            f"{in_units(available)} are available. Use fewer particles or clouds, or more devices. "
            "A self-interacting kernel model stores its path: a window memory bounds that."
        )


def least_available(placement: Placement) -> int:
    """Among the hosts, all of which must ask."""
    return -int(placement.agreed(-bytes_available(placement.device)))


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
