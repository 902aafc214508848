"""Keeps what finished clouds gave, so that a later attempt has only to add to them."""

import numpy as np

from mkvjax._base.monitor import Monitor, Snapshot
from mkvjax._loop.driver import Run
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples


class Archive:
    """A snapshot for each family of runs: its `step` counts the clouds, which begin with 0."""

    def __init__(self, monitor: Monitor):
        self._monitor = monitor
        self._means: dict[str, np.ndarray | None] = {}

    def finish(self, run: Run, state_rows: int) -> Samples:
        """As `run.finish`, but it runs only the clouds that are new."""
        if state_rows or run.placement.spans_hosts:
            return run.finish(self._monitor, state_rows)
        if run.family not in self._means:
            saved = self._monitor.restore(run.family)
            self._means[run.family] = saved and saved.arrays[0]
        means, first, count = self._means[run.family], run.first_cloud, run.term.clouds
        known = 0 if means is None else min(len(means) - first, count)
        self._monitor.advance(known * run.term.cloud_cost)
        if means is None or known < count:
            rest = run.without_first(known)
            new = rest.finish(self._monitor)
            if new.failed.min() < NEVER:
                return new
            means = np.concatenate([new.means] if means is None else [means, new.means])
            self._means[run.family] = means
            self._monitor.offer(run.family, lambda: Snapshot(len(means), [means]), finished=True)
            self._monitor.forget(rest.name)
        return Samples(means[first : first + count], None, np.full(count, NEVER))
