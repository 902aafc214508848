"""Runs the points of a study that its folder does not hold yet."""

import contextlib
import functools
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from mkvjax._base.errors import DivergenceError
from mkvjax._base.progress import progress_bar
from mkvjax._studies.store import Folder, Point, StoreError, SweepResult

from .batch import Batch
from .outcome import is_settled, run_point
from .point_monitor import TICKS_FOR_A_POINT, PointMonitor, Stopped
from .stacks import simulate_together, stackable_groups
from .study import Job, Study

CHECKPOINT_SECONDS = 5.0


def run_study(
    study: Study,
    out: Path | None = None,
    task: tuple[int, int] | None = None,
    progress: bool | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
) -> SweepResult:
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

            def work(jobs: dict[int, Job]) -> None:
                monitors = {
                    number: PointMonitor(
                        bar,
                        bool(study.grid),
                        folder and folder.checkpointer(number, checkpoint_every, len(jobs)),
                        batch.stopping,
                    )
                    for number in jobs
                }
                try:
                    if len(jobs) > 1:
                        _prepare_together(jobs, monitors)
                    for number, job in jobs.items():
                        finish(number, job, monitors[number])
                        del monitors[number]
                except (KeyboardInterrupt, Stopped):
                    for monitor in monitors.values():
                        monitor.save()
                    raise

            def finish(number: int, job: Job, monitor: PointMonitor) -> None:
                try:
                    point = run_point(job, number, study.parameters(number), monitor)
                except DivergenceError:
                    if folder:
                        folder.drop_checkpoints(number)
                    raise
                before = points.get(number)
                attempt = (before.attempt or 0) + 1 if before and before.status == "ok" else None
                point = point.model_copy(update={"made_by": header.versions, "attempt": attempt})
                if point.asked:
                    monitor.save()
                if folder:
                    folder.add(point)
                points[number] = point
                monitor.reach(TICKS_FOR_A_POINT)

            if study.grid and waiting:
                bar.begin(f"{len(numbers):,} points", len(numbers) * TICKS_FOR_A_POINT)
                bar.advance((len(numbers) - len(waiting)) * TICKS_FOR_A_POINT)
            for jobs in stackable_groups((number, study.job(number)) for number in waiting):
                batch.run(next(iter(jobs.values())), functools.partial(work, jobs))
        finished: list[Point] = [points[number] for number in numbers if number in points]
        results = SweepResult(
            folder.stored_header() if folder and not waiting else header, finished
        )
        if folder:
            folder.finish(results)
    return results


def _prepare_together(jobs: dict[int, Job], monitors: dict[int, PointMonitor]) -> None:
    for number, job in jobs.items():
        monitors[number].begin("Simulating", job.cost)
    found = simulate_together([*jobs.values()], [*monitors.values()])
    for monitor, finished in zip(monitors.values(), found, strict=True):
        monitor.finished = finished


def _is_done(study: Study, point: Point | None) -> bool:
    return point is not None and is_settled(point, point.asked and study.job(point.number).method)


def _leaders_choice(numbers: range, waiting: list[int] | None) -> list[int]:
    """Every host must run the points that process 0 does, or stop if it has."""
    flags = np.append(np.isin(numbers, waiting or []), waiting is None).astype(np.int32)
    *wanted, refused = np.asarray(multihost_utils.broadcast_one_to_all(flags))
    if refused and waiting is not None:
        raise StoreError("Process 0 could not use the output folder; it gives the reason.")
    return [number for number, flag in zip(numbers, wanted, strict=True) if flag]
