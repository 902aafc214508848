"""Goes over a piece that diverged again, up to the last step at which it was still finite."""

from typing import NamedTuple

import jax
import numpy as np

from mkvjax._base.compile import Executable, call
from mkvjax._base.numerics import ceil_div
from mkvjax._steps.process import AbstractProcess

from . import faults, programs
from .devices import Placement
from .grid import Clock
from .scan import NEVER, Carry


class Piece(NamedTuple):
    program: Executable
    block: int
    process: AbstractProcess
    clock: Clock

    def clock_until(self, stop: int) -> Clock:
        return self.clock._replace(edges=np.minimum(self.clock.edges, np.int32(stop)))

    def until(self, stop: int, group: Carry) -> Carry:
        last = np.asarray(ceil_div(stop, self.block), np.int32)
        return self.program(self.process, self.clock_until(stop), last, group)


def blame(
    piece: Piece, placement: Placement, before: list[Carry], after: list[Carry]
) -> faults.Fault | None:
    """What the model did wrong, if anything, in the group that failed first."""

    def failed_rows(group: Carry) -> np.ndarray:
        return np.flatnonzero(placement.gather(group.failed) < NEVER)

    ends = [int(placement.gather(group.failed).min()) for group in after]
    good, bad = (min(ends) - 1) // piece.block * piece.block, min(ends)
    group = piece.until(good, before[np.argmin(ends)])
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (
            (good, middle) if len(failed_rows(piece.until(middle, group))) else (middle, bad)
        )
    rows, last = failed_rows(piece.until(bad, group)), piece.until(good, group)
    clouds = piece.process.clouds_in(last.state)
    if any(faults.is_far(placement.gather(cloud.columns)[rows]) for cloud in clouds):
        return None
    given = call(programs.given_at, piece.process, placement, piece.clock, last)
    given = jax.tree.map(placement.gather, given)
    # Where particles are split, one shard's fault spreads to the others at once.
    count = len(last.failed) // placement.shards
    shards = [
        jax.tree.map(lambda a, n=n: a[n], given) for n in rows[rows % count == rows[0] % count]
    ]
    return faults.fault_in(piece.process, [each for shard in shards for each in shard], good == 0)
