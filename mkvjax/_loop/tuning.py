"""Sizes that decide the speed of a run, and none of its draws."""

from mkvjax._base.numerics import ceil_div, power_of_two_below
from mkvjax._steps.process import AbstractProcess

from .scan import Blocks

# Reals in a group of clouds, and in a block of their noise. On a CPU both stay in the cache.
_GROUP = 2**13
_NOISE = {"cpu": 2**18}
_NOISE_ELSEWHERE = 2**26
# The work in a block, which no progress bar, checkpoint or interrupt can cut.
_BLOCK_COST = 2**28
_UNROLL_ELSEWHERE = 8
_NARROW = 256


def group_size(process: AbstractProcess, clouds: int, platform: str) -> int:
    """How many clouds one call advances. A CPU runs groups on all its cores at once.

    The count of cores has no say, so that a run resumes bit for bit on another machine.
    """
    if platform != "cpu" or clouds * process.cost(0, 1) <= 2 * _NARROW:
        return clouds
    groups = ceil_div(clouds, max(1, _GROUP // process.size))
    return ceil_div(clouds, groups + groups % 2)


def blocks_for(
    process: AbstractProcess,
    clouds: int,
    last: int,
    granule: int,
    platform: str,
    reversible: bool = False,
) -> Blocks:
    """The blocks in which `clouds` clouds, side by side, run up to step `last`."""
    width = clouds * process.size
    draws = max(1, _NOISE.get(platform, _NOISE_ELSEWHERE) // width * 2)
    by_noise = draws * process.cloud.increments.steps_per_draw // 2
    by_cost = _BLOCK_COST // (clouds * process.cost(last - 1, last))
    steps = min(granule, power_of_two_below(min(by_noise, by_cost)))
    # Two steps a turn spare a CPU a copy of the state, but slow its reverse pass. A device
    # saves launches with more.
    unroll = _UNROLL_ELSEWHERE if platform != "cpu" else 1 if reversible else 2
    return Blocks(steps, 1 if process.has_long_step(platform) else min(steps, unroll))
