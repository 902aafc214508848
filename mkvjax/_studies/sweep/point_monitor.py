"""Follows one point, for the progress bar and its checkpoints."""

import threading
from collections.abc import Callable

from mkvjax._base.monitor import Monitor, Snapshot
from mkvjax._studies.store import Checkpointer

TICKS_FOR_A_POINT = 1000


class Stopped(Exception):
    """The sweep has ended while this point was running."""


class PointMonitor(Monitor):
    """In a sweep, the bar counts points and not their phases."""

    def __init__(
        self, bar: Monitor, in_sweep: bool, saver: Checkpointer | None, stopping: threading.Event
    ):
        self._bar, self._in_sweep, self._saver, self._stopping = (
            bar,
            in_sweep,
            saver or Monitor(),
            stopping,
        )
        self.finished: dict[str, Snapshot] = {}  # the runs that were done beside other points'
        self._work, self._done, self._ticks = None, 0, 0

    def begin(self, label: str, work: int | None) -> None:
        self._work, self._done = work, 0
        if not self._in_sweep:
            self._bar.begin(label, work)

    def advance(self, work: int) -> None:
        if self._stopping.is_set():
            raise Stopped
        self._done += work
        if not self._in_sweep:
            self._bar.advance(work)
        elif self._work:
            self.reach(TICKS_FOR_A_POINT * min(self._done, self._work) // self._work)

    def reach(self, ticks: int) -> None:
        if self._in_sweep and ticks > self._ticks:
            self._bar.advance(ticks - self._ticks)
            self._ticks = ticks

    def restore(self, name: str) -> Snapshot | None:
        return self.finished.get(name) or self._saver.restore(name)

    def offer(self, name: str, snapshot: Callable[[], Snapshot], finished: bool) -> None:
        self._saver.offer(name, snapshot, finished)

    def forget(self, name: str) -> None:
        self._saver.forget(name)

    def save(self) -> None:
        if isinstance(self._saver, Checkpointer):
            self._saver.save()
