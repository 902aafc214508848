"""How the outside follows a run: the core itself does no I/O."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Snapshot(NamedTuple):
    """All that is needed to go on from `step`."""

    step: int
    arrays: list[np.ndarray]


class Monitor:
    """Does nothing. A progress bar or a checkpoint overrides what it needs."""

    def begin(self, label: str, work: int | None) -> None:
        """A phase begins, which will take `work` if that is known."""

    def advance(self, work: int) -> None:
        """More work is done. Raising an exception here stops the run."""

    def correct(self, work: int) -> None:
        """A run that has ended did this much more than was forecast, and reported as done."""

    def restore(self, name: str) -> Snapshot | None:
        """The last snapshot of the run of this name, if one was kept."""
        return None

    def offer(self, name: str, snapshot: Callable[[], Snapshot], finished: bool) -> None:
        """The run of this name could be saved now. Taking the snapshot costs a copy."""

    def forget(self, name: str) -> None:
        """What has been offered since makes the snapshot of this name needless."""
