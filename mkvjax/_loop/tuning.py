"""Sizes that decide the speed of a run, and none of its draws."""

from mkvjax._base.numerics import ceil_div, power_of_two_below
from mkvjax._laws.tick import Setting
from mkvjax._steps.process import AbstractProcess

from .grid import LONGEST_BLOCK
from .scan import Blocks

# Reals in a group of clouds, and in a block of their noise. On a CPU both stay in the cache.
_GROUP = 2**13
_NOISE = 2**18
# The work in a block, which no progress bar, checkpoint or interrupt can cut.
_BLOCK_COST = 2**28
# A block costs an accelerator a dozen launches, so it has this many steps however wide they are.
_FEWEST_STEPS_ELSEWHERE = 16
_NOISE_ELSEWHERE, _BLOCK_COST_ELSEWHERE = 2**23, 2**40
_UNROLL_ELSEWHERE = 16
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
    process: AbstractProcess, setting: Setting, last: int, granule: int, reversible: bool = False
) -> Blocks:
    """The blocks in which some clouds, side by side, run up to step `last`."""
    on_cpu = setting.platform == "cpu"
    draws = max(1, (_NOISE if on_cpu else _NOISE_ELSEWHERE) // (setting.clouds * process.size) * 2)
    by_noise = draws * process.cloud.increments.steps_per_draw // 2
    cost = setting.clouds * process.cost(last - 1, last)
    if on_cpu:
        # Two steps a turn spare a CPU a copy of the state, but slow its reverse pass.
        most, unroll = min(by_noise, _BLOCK_COST // cost), 1 if reversible else 2
    else:
        cost = 1 if process.cloud.source.keeps_account else cost  # which is then the worst case
        most = min(max(by_noise, _FEWEST_STEPS_ELSEWHERE), _BLOCK_COST_ELSEWHERE // cost)
        unroll = _UNROLL_ELSEWHERE // process.substeps**2
    steps = min(granule, power_of_two_below(most))
    return Blocks(
        steps, 1 if process.has_long_step(setting.platform) else min(steps, unroll), setting
    )


def even_blocks(process: AbstractProcess, setting: Setting, steps: int) -> Blocks:
    """For so many steps from any place in the noise, with few that only pad the last block."""
    blocks = blocks_for(process, setting, steps, LONGEST_BLOCK, reversible=True)
    length = ceil_div(steps, ceil_div(steps, blocks.steps))
    return Blocks(length, min(length, blocks.unroll), setting)
