"""Groups a sweep's points into those that an accelerator runs as one."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp

from mkvjax._base.exhaustion import as_memory_error
from mkvjax._base.monitor import Monitor, Snapshot
from mkvjax._base.threefry import words_of
from mkvjax._estimators.training import trainers_of
from mkvjax._loop.capacity import bytes_available
from mkvjax._loop.driver import Run
from mkvjax._loop.stacked import finish_together

from .study import Job

_MOST_POINTS = 256
# Reals in a step, beyond which a device has nothing left to fill.
_FULL = 2**22
_SHARE_OF_MEMORY = 0.25


def stackable_groups(jobs: Iterable[tuple[int, Job]]) -> Iterator[dict[int, Job]]:
    """By their numbers. On a CPU each point is alone."""
    forming: dict[Hashable, dict[int, Job]] = {}
    for number, job in jobs:
        room = _room_for(job)
        if room < 2:
            yield {number: job}
            continue
        leaves, structure = jax.tree.flatten(job.terms)
        shape = structure, job.x64, *((leaf.shape, leaf.dtype) for leaf in leaves)
        forming.setdefault(shape, {})[number] = job
        if len(forming[shape]) >= room:
            yield forming.pop(shape)
    yield from forming.values()


def _room_for(job: Job) -> int:
    placement = job.placement
    if placement.platform == "cpu" or placement.count > 1 or job.sensitivities:
        return 1
    try:
        with as_memory_error():
            terms = job.terms
    except (MemoryError, TypeError, ValueError):  # Running it records the reason.
        return 1
    arrays = jax.tree.leaves(terms)
    has_keys = any(jnp.issubdtype(each.dtype, jax.dtypes.prng_key) for each in arrays)
    if not arrays or has_keys or any(len(term.stages) > 1 for term in terms):
        return 1
    if trainers_of(terms):
        return 1
    size = job.bytes_needed + sum(each.nbytes for each in arrays)
    by_memory = int(_SHARE_OF_MEMORY * bytes_available(placement.device) / size)
    return min(_MOST_POINTS, by_memory, _FULL // max(t.clouds * t.stages[0].size for t in terms))


def simulate_together(
    jobs: Sequence[Job], monitors: Sequence[Monitor]
) -> list[dict[str, Snapshot]]:
    """For each job, its finished runs by name. What is missing is run alone."""
    found: list[dict[str, Snapshot]] = [{} for _ in jobs]
    with contextlib.suppress(MemoryError), as_memory_error(), jax.enable_x64(jobs[0].x64):
        keys = [words_of(jax.random.key(job.seed)) for job in jobs]
        for level in range(len(jobs[0].terms)):
            runs = [
                Run(j.terms[level], j.placement, key) for j, key in zip(jobs, keys, strict=True)
            ]
            ends = finish_together(runs, monitors)
            for own, run, snapshot in zip(found, runs, ends, strict=True):
                own.update({run.name: snapshot} if snapshot else {})
    return found
