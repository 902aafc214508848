"""Advances the runs of several problems of one shape as one, to fill an accelerator."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from mkvjax._base.monitor import Monitor, Snapshot

from . import programs
from .driver import Run
from .replay import Piece
from .scan import NEVER, Carry


def finish_together(runs: Sequence[Run], monitors: Sequence[Monitor]) -> list[Snapshot | None]:
    """Each run's last snapshot, from which it can `finish`; None for one that diverged.

    The runs have one stage and one device, and differ only in their arrays and keys. Each monitor
    sees what it would of its run alone.
    """
    saved = [monitor.restore(run.name) for run, monitor in zip(runs, monitors, strict=True)]
    steps = [snapshot.step if snapshot else 0 for snapshot in saved]
    for step in set(steps) - {runs[0].term.grid.steps}:
        places = [place for place, reached in enumerate(steps) if reached == step]
        members = [(runs[place], monitors[place], saved[place]) for place in places]
        for place, snapshot in zip(places, _StackedRun(members).ends(step), strict=True):
            saved[place] = snapshot
    return saved


class _StackedRun(Run, Monitor):
    """One run, whose rows are those of its members in turn. It is its own monitor."""

    _advance = staticmethod(programs.advance_each)

    def __init__(self, members: Sequence[tuple[Run, Monitor, Snapshot | None]]):
        self._members = members
        first = members[0][0]
        stages = jax.tree.map(
            lambda *each: np.stack(each), *(run.term.stages for run, *_ in members)
        )
        term = dataclasses.replace(
            first.term, stages=stages, clouds=first.term.clouds * len(members)
        )
        super().__init__(term, first.placement, first.key)

    @property
    def _stride(self) -> int:
        """So that a member can go on alone, in longer blocks."""
        return self.term.grid.granule

    def ends(self, step: int) -> list[Snapshot | None]:
        groups = [run.started(0) for run, *_ in self._members]
        for place, (run, monitor, saved) in enumerate(self._members):
            if saved:
                (groups[place],) = run._restored(saved, [groups[place]])
                monitor.advance(run.term.clouds * run.term.stages[0].cost(0, step))
        group = jax.tree.map(self.placement.scatter, self._joined(groups))
        last = self.term.grid.steps
        whole = self._snapshot(
            last, self._run_stage(self.term.stages[0], [group], step, last, self)
        )
        return [self._share(whole, place) if ok else None for place, ok in enumerate(self._sound)]

    def _diverged(self, groups: list[Carry]) -> bool:
        """Only if all have. The others go on beside those that have, which they never touch."""
        failed = self.placement.gather(groups[0].failed).reshape(len(self._members), -1)
        self._sound = failed.min(1) == NEVER
        return not self._sound.any()

    def _blame(self, piece: Piece, before: list[Carry], after: list[Carry]) -> None:
        """A member that diverged runs again alone, and finds its own cause."""

    def _share(self, whole: Snapshot, place: int) -> Snapshot:
        count = self.term.clouds // len(self._members)
        return Snapshot(whole.step, [a[place * count : (place + 1) * count] for a in whole.arrays])

    def advance(self, work: int) -> None:
        for _, monitor, _ in self._members:
            monitor.advance(work // len(self._members))

    def offer(self, name: str, snapshot: Callable[[], Snapshot], finished: bool) -> None:
        whole = functools.cache(snapshot)
        for place, (run, monitor, _) in enumerate(self._members):
            if self._sound[place]:
                monitor.offer(run.name, lambda place=place: self._share(whole(), place), finished)
