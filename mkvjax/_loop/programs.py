"""The programs that are compiled: the time loop's parts, spread over devices."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, UInt32

from mkvjax._base.numerics import ceil_div
from mkvjax._base.threefry import Words, derive
from mkvjax._laws.pairs import Account
from mkvjax._steps.process import AbstractProcess

from . import scan, tuning
from .devices import Placement
from .grid import Clock
from .scan import Blocks, Carry
from .schedule import Schedule
from .term import Counted, Samples, Term


def start(
    process: AbstractProcess,
    placement: Placement,
    batches: int,
    keys: UInt32[Array, "rows 2"],
    numbers: UInt32[Array | np.ndarray, " rows"],
) -> Carry:
    return placement.spread(functools.partial(scan.start, batches=batches), process, keys, numbers)


def start_all(term: Term, placement: Placement, key: Words) -> Carry:
    numbers = placement.cloud_indices(0, term.clouds, term.clouds)
    keys, batches = derive(key, term.stream, numbers), term.grid.rows
    return start(term.stages[0], placement, batches, keys, numbers)


def adopt(process: AbstractProcess, placement: Placement, carry: Carry) -> Carry:
    return placement.spread(scan.adopt, process, carry)


def advance(
    process: AbstractProcess,
    placement: Placement,
    clock: Clock,
    blocks: Blocks,
    last: Int[Array, ""],
    carry: Carry,
) -> Carry:
    return placement.spread(
        lambda process, carry: scan.advance(process, clock, blocks, carry, last),
        process,
        carry,
    )


def advance_each(
    processes: AbstractProcess,
    placement: Placement,
    clock: Clock,
    blocks: Blocks,
    last: Int[Array, ""],
    carry: Carry,
) -> Carry:
    """The arrays of `processes` have a first axis, and each process has an equal share of rows."""
    count = len(jax.tree.leaves(processes)[0])
    shares = jax.tree.map(lambda a: a.reshape(count, len(a) // count, *a.shape[1:]), carry)

    def one(process: AbstractProcess, share: Carry) -> Carry:
        # All are at one step. A loop whose bounds were mapped would copy its state at every turn.
        share = share._replace(steps=carry.steps[: len(share.key)])
        return scan.advance(process, clock, blocks, share, last)

    shares = placement.spread(jax.vmap(one), processes, shares)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), shares, carry)


def observe_last(process: AbstractProcess, placement: Placement, clock: Clock, carry: Carry):
    return placement.spread(
        lambda process, carry: scan.observe_last(
            process, clock, placement.setting(len(carry.key)), carry
        ),
        process,
        carry,
    )


def given_at(process: AbstractProcess, placement: Placement, clock: Clock, carry: Carry):
    return placement.spread(
        lambda process, carry: scan.given_at(
            process, clock, placement.setting(len(carry.key)), carry
        ),
        process,
        carry,
    )


def run_whole(
    term: Term, placement: Placement, key: Words, state: Any = None, age: Array | int = 0
) -> Samples:
    """A term from start to end in one traceable, differentiable piece.

    With `state`, from the samples of an earlier run, the clouds go on from there, and from the
    `age` that they have in steps.
    """
    key = placement.brought_over(key)
    clock = term.grid.clock(term.stages[0].cloud.equation.dtype)
    carry = start_all(term, placement, key)

    def local(term: Term, carry: Carry) -> tuple[Carry, Array | None]:
        setting = placement.setting(len(carry.key))
        for process, first, last in term.spans:
            blocks = tuning.blocks_for(process, setting, last, term.grid.granule, reversible=True)
            carry = scan.adopt(process, carry) if first else carry
            span = first // blocks.steps, ceil_div(last, blocks.steps)
            carry = scan.advance_reversibly(process, clock, blocks, carry, *span)
        return carry, scan.observe_last(
            term.stages[-1], clock, setting, carry
        ) if term.at_end else None

    if state is not None:
        carry = carry._replace(state=state, steps=carry.steps.at[:, 1].set(age))
    carry, final = placement.spread(local, term, carry)
    carry, final = placement.on_every_host((carry, final))
    return samples_of(term, placement, carry, final, accounts_in(term.stages[-1], carry.state))


def accounts_in(process: AbstractProcess, state: Any) -> list[Account]:
    """Those of all its clouds, or none."""
    return [cloud.law for cloud in process.clouds_in(state) if isinstance(cloud.law, Account)]


def samples_of(
    term: Term, placement: Placement, carry: Carry, final: Any, accounts: list[Account]
) -> Samples:
    """Joins the shards of each cloud, and drops the clouds that only filled a device."""

    def by_shard(rows: Any) -> Any:
        return rows.reshape(placement.shards, len(rows) // placement.shards, *rows.shape[1:])[
            :, : term.clouds
        ]

    sums = by_shard(carry.sums.rounded + carry.sums.lost).sum(0)
    steps = np.diff(term.grid.weights).astype(sums.dtype)
    controls, process, schedule = None, term.stages[0], term.grid.schedule
    means = _curve(process, schedule, sums) if schedule else sums / steps[None, :, None, None]
    if (variates := process.cloud.controls) is not None:
        means, controls = means[..., : -process.controls_size], means[..., -process.controls_size :]
        means = means if variates.weights is None else means + controls
    counted = None
    if accounts:
        # Copies and halves have further axes.
        work, miss = (
            by_shard(
                sums.__array_namespace__().concatenate([a.reshape(len(a), -1) for a in each], 1)
            )
            for each in zip(*((a.work, a.miss) for a in accounts), strict=True)
        )
        counted = Counted(process.cloud.pair_sums * work.sum((0, 2)), miss.max((0, 2)))
    return Samples(
        account=counted,
        means=means,
        controls=controls,
        final=None if final is None else by_shard(final).sum(0),
        failed=by_shard(carry.failed).min(0),
        state=carry.state,
    )


def _curve(process: AbstractProcess, schedule: Schedule, rows: Any) -> Any:
    """As the one batch of an average that has an output for each time."""
    (steps, shares), outputs = schedule.places, process.cloud.signature.outputs
    before = np.searchsorted(schedule.observed, steps)
    before, after = rows[:, before], rows[:, before + (shares > 0)]
    means = process.between(before, after, shares.astype(rows.dtype)[None, :, None, None])
    clouds, times, parts, columns = means.shape
    order = outputs.stacking(times, columns // outputs.size)
    return means.swapaxes(1, 2).reshape(clouds, 1, parts, -1)[..., order]
