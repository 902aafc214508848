"""Counts time and work, and stops a run that has used them up."""

import math
import time
from collections.abc import Callable

from mkvjax._base.monitor import Monitor, Snapshot
from mkvjax._loop.archive import Archive, Keep
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._loop.pace import pace_of
from mkvjax._loop.term import Samples

from .interface import Adaptive
from .reasons import GiveUp, Reason

# Past the deadline, a run that has no value at all yet may go on for this long.
_GRACE_SECONDS = 10.0


def spent(method: Adaptive, of_work: bool) -> GiveUp:
    name = "max_cost" if of_work else "max_seconds"
    return GiveUp(Reason.BUDGET, name=name, limit=getattr(method, name))


class Budget(Monitor):
    """Stands between the runs and the user's monitor."""

    def __init__(self, method: Adaptive, placement: Placement, monitor: Monitor):
        self.cost, self.max_cost = 0, method.max_cost or math.inf
        self.pace = pace_of(placement)
        self.has_value = False
        self.method, self._placement, self._monitor = method, placement, monitor
        self._archive = Archive(self)
        self._began = time.monotonic()

    @property
    def seconds_left(self) -> float:
        return self.method.max_seconds - self._placement.agreed(time.monotonic() - self._began)

    @property
    def cost_left(self) -> float:
        return self.max_cost - self.cost

    @property
    def fraction_left(self) -> float:
        work = 1 - self.cost / self.max_cost
        return min(work, self.seconds_left / self.method.max_seconds)

    def spent(self, of_work: bool) -> GiveUp:
        return spent(self.method, of_work)

    def finish(self, run: Run, keep: Keep | None = None) -> Samples:
        if run.term.cost > self.cost_left:
            raise self.spent(of_work=True)
        self.check_time()
        return self._archive.finish(run, keep)

    def check_time(self) -> None:
        if self.seconds_left + (0 if self.has_value else _GRACE_SECONDS) < 0:
            raise self.spent(of_work=False)

    def begin(self, label: str, work: int | None) -> None:
        self._monitor.begin(label, work)

    def advance(self, work: int) -> None:
        self.cost += work
        self._monitor.advance(work)
        if not self._placement.spans_hosts:
            self.check_time()

    def correct(self, work: int) -> None:
        self.cost += work

    def restore(self, name: str) -> Snapshot | None:
        return self._monitor.restore(name)

    def offer(self, name: str, snapshot: Callable[[], Snapshot], finished: bool) -> None:
        self._monitor.offer(name, snapshot, finished)

    def forget(self, name: str) -> None:
        self._monitor.forget(name)
