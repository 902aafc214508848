"""Runs a term from the host, piece by piece, where nothing is being traced.

Between pieces a run shows progress, saves itself, heeds Ctrl-C and stops if it has diverged.
How it is cut into pieces changes no bit of its result.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from mkvjax._base.compile import Executable, call, executable, options_for
from mkvjax._base.context import on_device
from mkvjax._base.machine import core_count
from mkvjax._base.monitor import Monitor, Snapshot
from mkvjax._base.numerics import ceil_div
from mkvjax._base.threefry import Words, derive
from mkvjax._laws.pairs import Account
from mkvjax._steps.process import AbstractProcess

from . import programs, tuning
from .capacity import bytes_kept, check_available
from .devices import Placement
from .faults import Fault
from .replay import Piece, blame
from .scan import NEVER, Carry
from .term import Samples, Term

Item = TypeVar("Item")

_PIECE_SECONDS = 0.25
# The work that makes one call from the host worth its overhead.
_SHORTEST_CALL, _SHORTEST_CALL_ELSEWHERE = 2**22, 2**29


def _in_threads(function: Callable[[Item], Any], items: Sequence[Item]) -> Iterator[Any]:
    cores = core_count()
    if len(items) == 1 or cores == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(cores)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


class Run:
    """The clouds of `term`, numbered from `first_cloud`, in groups that share one program."""

    _advance = staticmethod(programs.advance)

    def __init__(
        self,
        term: Term,
        placement: Placement,
        key: Words,
        first_cloud: int = 0,
        group: int | None = None,
    ):
        check_available(bytes_kept(term, placement), placement)
        self.term, self.placement, self.key, self.first_cloud = term, placement, key, first_cloud
        process = term.stages[0]
        self.platform = placement.platform
        self.options = options_for(placement.device.platform, process.cloud.signature.reads_kernel)
        self.clock = term.grid.clock(process.cloud.equation.dtype)
        if group is None and not placement.devices:
            group = tuning.group_size(process, term.clouds, self.platform)
        self.group = group or term.clouds
        self._fault: Fault | None = None

    @property
    def name(self) -> str:
        """Names its checkpoints, so its form must never change."""
        term, placement = self.term, self.placement
        return self._named(
            f"clouds {self.first_cloud}+{term.clouds} by {self.group} on {placement.count} in "
            f"{placement.shards}"
        )

    @property
    def family(self) -> str:
        """The same for all runs whose clouds of one number are the same cloud."""
        return self._named("finished clouds")

    def _named(self, clouds: str) -> str:
        term, process = self.term, self.term.stages[0]
        return (
            f"{process.label} with {process.cloud.scheme}, stream {term.stream}, {clouds}, "
            f"size {process.size}, cost {term.cloud_cost}, {process.cloud.increments}, "
            f"dt {term.grid.dt!r}, steps {term.grid.edges}{', tapered' * term.grid.is_tapered}"
            f"{process.cloud.controls or ''}{term.grid.schedule or ''}{process.cloud.source.label}"
        )

    def without_first(self, count: int) -> "Run":
        term = dataclasses.replace(self.term, clouds=self.term.clouds - count)
        return Run(term, self.placement, self.key, self.first_cloud + count, self.group)

    @property
    def _stride(self) -> int:
        """Pieces end on multiples of this, besides those of a block."""
        return 1

    def started(self, offset: int) -> Carry:
        """The group that begins `offset` clouds into this run, at time 0."""
        first, term = self.first_cloud, self.term
        indices = self.placement.cloud_indices(first + offset, first + term.clouds, self.group)
        keys, batches = derive(self.key, term.stream, indices), term.grid.rows
        return call(programs.start, term.stages[0], self.placement, batches, keys, indices)

    def program(
        self, process: AbstractProcess, last: int, like: Carry, step: int = 0
    ) -> tuple[Executable, int]:
        """What advances a group through a stage, and the steps in each of its blocks."""
        clouds = self.placement.clouds_on_each(self.group)
        # A checkpoint may come from other blocks, and must lie on an edge of these.
        granule = math.gcd(self.term.grid.granule, step)
        blocks = tuning.blocks_for(process, self.placement.setting(clouds), last, granule)
        arguments = (process, self.placement, self.clock, blocks, np.zeros((), np.int32), like)
        device = self.placement.device
        return executable(self._advance, self.options, device, *arguments), blocks.steps

    def first_program(self) -> Executable:
        with self.placement.recoverable():
            return self.program(self.term.stages[0], self.term.stops[0], self.started(0))[0]

    def finish(self, monitor: Monitor, state_rows: int | None = 0) -> Samples:
        """The samples hold at least this many rows of the last state; with None, all."""
        with self.placement.recoverable():
            return self._finish(monitor, state_rows)

    def _finish(self, monitor: Monitor, state_rows: int | None) -> Samples:
        term, placement = self.term, self.placement
        groups = [self.started(offset) for offset in range(0, term.clouds, self.group)]
        saved = None if placement.spans_hosts else monitor.restore(self.name)
        step = 0
        for process, first, last in term.spans:
            if first:
                groups = [call(programs.adopt, process, placement, g) for g in groups]
            if saved is not None:
                step = min(saved.step, last)
                monitor.advance(term.clouds * process.cost(first, step))
                if saved.step > last:
                    continue
                groups, saved = self._restored(saved, groups), None
            if step < last and not self._diverged(groups):
                groups, step = self._run_stage(process, groups, step, last, monitor), last
            if self._diverged(groups):
                break
        final = None
        if term.at_end:
            arguments = (term.stages[-1], placement, self.clock)
            final = self._joined([call(programs.observe_last, *arguments, g) for g in groups])
        carry = self._joined([group._replace(state=None) for group in groups])
        if state_rows != 0:
            kept = groups[: state_rows and ceil_div(state_rows, self.group)]
            carry = carry._replace(state=self._joined([group.state for group in kept]))
        accounts = self._joined([programs.accounts_in(term.stages[-1], g.state) for g in groups])
        sums, accounts = jax.tree.map(np.float64, (carry.sums, accounts))
        final = None if final is None else np.asarray(final, np.float64)
        with np.errstate(invalid="ignore"):
            samples = programs.samples_of(
                term, placement, carry._replace(sums=sums), final, accounts
            )
        if samples.account and not self._diverged(groups):
            monitor.correct(round(float(samples.account.work.sum())) - term.cost)
        return samples._replace(fault=self._fault)

    def _run_stage(
        self, process: AbstractProcess, groups: list[Carry], step: int, last: int, monitor: Monitor
    ) -> list[Carry]:
        program, block = self.program(process, last, groups[0], step)
        check_available(program.bytes_needed * min(len(groups), core_count()), self.placement)
        if self.placement.device.platform != "cpu" and not self.placement.devices:
            process = on_device(process)  # once, and not with each call
        # Hosts must cut a run alike, and should not have to talk in order to do so.
        alone = not self.placement.spans_hosts
        block_cost = self.group * block * max(process.cost(last - 1, last), process.size)
        least = _SHORTEST_CALL if self.platform == "cpu" else _SHORTEST_CALL_ELSEWHERE
        shortest = piece = ceil_div(least, block_cost) if alone else last
        while step < last:
            began = time.perf_counter()
            reached = min(ceil_div(step + piece * block, self._stride) * self._stride, last)
            until = np.asarray(ceil_div(reached, block), np.int32)
            advance = functools.partial(program, process, self.clock, until)
            work, advanced = self.term.clouds * process.cost(step, reached), []
            for group in _in_threads(advance, groups):
                monitor.advance((work + len(advanced)) // len(groups))
                advanced.append(group)
            if self._diverged(advanced):
                self._fault = self._blame(
                    Piece(program, block, process, self.clock), groups, advanced
                )
                return advanced
            groups, step = advanced, reached
            growth = _PIECE_SECONDS / (time.perf_counter() - began)
            piece = max(shortest, int(piece * min(growth, 16)))
            if alone:
                snapshot = functools.partial(self._snapshot, step, groups)
                monitor.offer(self.name, snapshot, finished=step == self.term.grid.steps)
        return groups

    def _blame(self, piece: Piece, before: list[Carry], after: list[Carry]) -> Fault | None:
        return blame(piece, self.placement, before, after)

    def _snapshot(self, step: int, groups: list[Carry]) -> Snapshot:
        return Snapshot(step, jax.tree.leaves(_timeless(self._joined(groups))))

    def _diverged(self, groups: list[Carry]) -> bool:
        return any(self.placement.gather(group.failed).min() < NEVER for group in groups)

    def _joined(self, groups: list[Any]) -> Any:
        gather = self.placement.gather
        return jax.tree.map(lambda *rows: np.concatenate([gather(r) for r in rows]), *groups)

    def _restored(self, saved: Snapshot, like: list[Carry]) -> list[Carry]:
        leaves, structure = jax.tree.flatten(_timeless(like[0]))
        if len(saved.arrays) < len(leaves):
            saved = self._with_accounts(saved, like)
        expected = [((len(like) * len(leaf), *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        if [(array.shape, array.dtype) for array in saved.arrays] != expected:
            raise ValueError("The checkpoint does not fit this run: its arrays have other shapes.")
        by_group = zip(*(np.split(array, len(like)) for array in saved.arrays), strict=True)
        groups = [jax.tree.unflatten(structure, map(self.placement.scatter, g)) for g in by_group]
        steps = np.tile(np.array([saved.step, 0], np.int32), (len(like[0].key), 1))
        return [group._replace(steps=self.placement.scatter(steps)) for group in groups]

    def _with_accounts(self, saved: Snapshot, like: list[Carry]) -> Snapshot:
        """A checkpoint of format 2 may be of a ready model that had summed all pairs so far."""
        fresh, arrays = self._joined([*map(_timeless, like)]), [*saved.arrays]
        process = self.term.stages[0]
        count = max(1, sum(a.miss[0].size for a in programs.accounts_in(process, fresh.state)))
        work = process.cost(0, saved.step) / (
            process.cloud.pair_sums * count * self.placement.shards
        )

        def filled(part: Any) -> list[np.ndarray]:
            if isinstance(part, Account):
                return [np.asarray(part.entries) + np.array([work, 0, 0, 0], part.entries.dtype)]
            return [arrays.pop(0)] if arrays else []

        parts = jax.tree.leaves(fresh, lambda each: isinstance(each, Account))
        return saved._replace(arrays=[array for part in parts for array in filled(part)])


def _timeless(carry: Carry) -> Carry:
    """What a snapshot's arrays hold. Its `step` is the time, as a run from the host begins at 0."""
    return carry._replace(steps=None)


@contextlib.contextmanager
def compiling(runs: Sequence[Run], *others: Callable[[], Executable]) -> Iterator[None]:
    """Each run's program compiles in the background, while the next is traced or one runs."""
    with ThreadPoolExecutor(max(1, len(runs) + len(others))) as pool:
        for program in [*(run.first_program for run in runs), *others]:
            pool.submit(program().compile)  # An error comes again with the first call.
        yield
