"""Keeps what finished clouds gave, so that a later attempt has only to add to them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mkvjax._base.monitor import Monitor, Snapshot

from .driver import Run
from .scan import NEVER
from .term import Samples

# What is worth keeping of a last state, for a run that is never added to.
Keep = Callable[[Any], list[np.ndarray]]


class Archive:
    """A snapshot for each family of runs: its `step` counts the clouds, which begin with 0."""

    def __init__(self, monitor: Monitor):
        self._monitor = monitor
        self._arrays: dict[str, list[np.ndarray]] = {}

    def finish(self, run: Run, keep: Keep | None) -> Samples:
        """As `run.finish`, but it runs only the clouds that are new."""
        family, first, count = run.family, run.first_cloud, run.term.clouds
        if run.placement.spans_hosts:
            return self._finished(run, keep)
        if family not in self._arrays:
            saved = self._monitor.restore(family)
            self._arrays[family] = list(saved.arrays) if saved else []
        arrays = self._arrays[family]
        known = min(len(arrays[0]) - first, count) if arrays else 0
        self._monitor.advance(known * run.term.cloud_cost)
        if known < count:
            rest = run.without_first(known)
            new = self._finished(rest, keep)
            if new.failed.min() < NEVER or new.has_missed:
                return new
            table = new.means
            table = table if new.controls is None else np.concatenate([table, new.controls], -1)
            arrays[:] = [np.concatenate([*arrays[:1], table]), *new.state]
            self._monitor.offer(family, lambda: Snapshot(len(arrays[0]), arrays), finished=True)
            self._monitor.forget(rest.name)
        means, controls = arrays[0][first : first + count], None
        if size := run.term.stages[0].controls_size:
            means, controls = means[..., :-size], means[..., -size:]
        return Samples(means, None, np.full(count, NEVER), arrays[1:], controls)

    def _finished(self, run: Run, keep: Keep | None) -> Samples:
        samples = run.finish(self._monitor, None if keep else 0)
        return samples._replace(state=keep(samples.state) if keep else [])
