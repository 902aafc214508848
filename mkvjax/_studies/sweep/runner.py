"""Runs the points of a study that its folder does not hold yet."""

import contextlib
import functools
import threading
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from mkvjax._base.errors import DivergenceError
from mkvjax._base.monitor import Monitor, Snapshot
from mkvjax._base.progress import progress_bar
from mkvjax._studies.store import Folder, Point, Results, StoreError

from .batch import Batch
from .outcome import is_settled, run_point
from .study import Job, Study

CHECKPOINT_SECONDS = 5.0
_TICKS_FOR_A_POINT = 1000


def run_study(
    study: Study,
    out: Path | None = None,
    task: tuple[int, int] | None = None,
    progress: bool | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
) -> Results:
    """Where a study spans hosts, only process 0 reads or writes `out`."""
    numbers = study.numbers(task)
    header, spans_hosts = study.header(), study.job(0).placement.spans_hosts
    leads = not spans_hosts or jax.process_index() == 0
    with contextlib.ExitStack() as stack:
        folder, points = None, {}
        try:
            if out is not None and leads:
                folder = stack.enter_context(
                    Folder(out, header, study.fingerprint_of_format_1).held(task)
                )
                points = folder.points()
                folder.warn_of_doubts()
        except (OSError, StoreError):
            if spans_hosts:
                _leaders_choice(numbers, None)
            raise
        waiting = [n for n in numbers if not _is_done(study, points.get(n))]
        if folder and waiting:
            folder.take_over()
        if spans_hosts:
            waiting = _leaders_choice(numbers, waiting)
        with progress_bar(progress if leads else False) as bar, Batch() as batch:

            def work(number: int, job: Job) -> None:
                saver = folder.checkpointer(number, checkpoint_every) if folder else None
                watch = _Watch(bar, bool(study.grid), saver or Monitor(), batch.stopping)
                try:
                    point = run_point(job, number, study.parameters(number), watch)
                except (KeyboardInterrupt, _Stopped):
                    if saver:
                        saver.save()
                    raise
                except DivergenceError:
                    if folder:
                        folder.drop_checkpoints(number)
                    raise
                before = points.get(number)
                attempt = (before.attempt or 0) + 1 if before and before.status == "ok" else None
                point = point.model_copy(update={"made_by": header.versions, "attempt": attempt})
                if saver and point.asked:
                    saver.save()
                if folder:
                    folder.add(point)
                points[number] = point
                watch.reach(_TICKS_FOR_A_POINT)

            if study.grid and waiting:
                bar.begin(f"{len(numbers):,} points", len(numbers) * _TICKS_FOR_A_POINT)
                bar.advance((len(numbers) - len(waiting)) * _TICKS_FOR_A_POINT)
            for number in waiting:
                job = study.job(number)
                batch.run(job, functools.partial(work, number, job))
        finished: list[Point] = [points[number] for number in numbers if number in points]
        results = Results(folder.stored_header() if folder and not waiting else header, finished)
        if folder:
            folder.finish(results)
    return results


def _is_done(study: Study, point: Point | None) -> bool:
    return point is not None and is_settled(point, point.asked and study.job(point.number).method)


def _leaders_choice(numbers: range, waiting: list[int] | None) -> list[int]:
    """Every host must run the points that process 0 does, or stop if it has."""
    flags = np.append(np.isin(numbers, waiting or []), waiting is None).astype(np.int32)
    *wanted, refused = np.asarray(multihost_utils.broadcast_one_to_all(flags))
    if refused and waiting is not None:
        raise StoreError("Process 0 could not use the output folder; it gives the reason.")
    return [number for number, flag in zip(numbers, wanted, strict=True) if flag]


class _Stopped(Exception):
    """The sweep has ended while this point was running."""


class _Watch(Monitor):
    """Follows one point. In a sweep, the bar counts points and not their phases."""

    def __init__(self, bar: Monitor, in_sweep: bool, saver: Monitor, stopping: threading.Event):
        self._bar, self._in_sweep, self._saver, self._stopping = bar, in_sweep, saver, stopping
        self._work, self._done, self._ticks = None, 0, 0

    def begin(self, label: str, work: int | None) -> None:
        self._work, self._done = work, 0
        if not self._in_sweep:
            self._bar.begin(label, work)

    def advance(self, work: int) -> None:
        if self._stopping.is_set():
            raise _Stopped
        self._done += work
        if not self._in_sweep:
            self._bar.advance(work)
        elif self._work:
            self.reach(_TICKS_FOR_A_POINT * min(self._done, self._work) // self._work)

    def reach(self, ticks: int) -> None:
        if self._in_sweep:
            self._bar.advance(ticks - self._ticks)
            self._ticks = ticks

    def restore(self, name: str) -> Snapshot | None:
        return self._saver.restore(name)

    def offer(self, name: str, snapshot: Callable[[], Snapshot], finished: bool) -> None:
        self._saver.offer(name, snapshot, finished)

    def forget(self, name: str) -> None:
        self._saver.forget(name)
