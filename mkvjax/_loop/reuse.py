"""Tells whether the particles of x0 were made by the very noise that a run is about to draw."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, UInt32

from mkvjax._base.compile import evaluated
from mkvjax._base.numerics import ceil_div
from mkvjax._base.threefry import Words
from mkvjax._steps.cloud import Cloud
from mkvjax._steps.noise import AbstractIncrements

from .driver import Run

# Of each test. Normal increments make it exact, whatever the particles are.
_FALSE_ALARMS = 1e-12
# They show a correlation of a third, and take some milliseconds.
_MOST_PARTICLES, _MOST_ROWS, _MOST_STEPS = 512, 4, 2**13
_FEWEST_PARTICLES = 8  # With fewer, not even a near-perfect correlation is sure.


def check_noise_is_new(run: Run, last: Any = None) -> None:
    """With the `last` state of the run, a start that it has forgotten does no harm."""
    process, placement = run.term.stages[0], run.placement
    cloud, width = process.cloud, process.cloud.source.width
    is_checked = cloud.rows == width >= _FEWEST_PARTICLES and "salt" not in cloud.equation.programs
    if not is_checked or placement.spans_hosts or placement.shards > 1:
        return
    carry = jax.device_get(run.started(0))
    first = _some(process.clouds_in(carry.state)[0].columns)
    if last is not None:
        end = _some(process.clouds_in(last)[0].columns[:1])
        if end.shape[1:] != first.shape[1:] or not _are_correlated(first[0], end[0]):
            return
    lanes = _some(evaluated(Cloud.lanes, cloud)[None])[0]
    # The pieces of a run tend to be alike in length.
    octaves = min(_MOST_STEPS, 4 * run.term.grid.steps).bit_length()
    for number in {0, len(first) - 1}:
        sums = evaluated(_walks, cloud.increments, carry.key[number], lanes, octaves)
        if _are_correlated(first[number], sums.reshape(-1, lanes.shape[1])):
            raise ValueError(
                "x0 is where a run with this same key ended, so this run would draw the same noise "
                "again, and spread too widely. Take a new key, from jax.random.split, or go on "
                "with mkvjax.init and mkvjax.step, whose state keeps its place in the noise."
            )


def _some(tables: Any) -> np.ndarray:
    """A few rows of each, up to the last, at which a kinetic model has its noise."""
    return np.asarray(tables)[:, :: -ceil_div(tables.shape[1], _MOST_ROWS), :_MOST_PARTICLES]


def _walks(
    increments: AbstractIncrements, key: Words, lanes: UInt32[Array, "k n"], octaves: int
) -> Float[Array, "octaves k n"]:
    """The sums of the first 1, 2, 4, ... increments."""
    keys = jnp.broadcast_to(key[:, None], (2, lanes.size))

    def add(step: Array, total: Array) -> Array:
        packed = increments.draw(keys, step, 1, lanes.ravel(), np.float32)
        return total + increments.pick(packed, step, np.float32)

    def octave(total: Array, end: Array) -> tuple[Array, Array]:
        return (total := jax.lax.fori_loop(end // 2, end, add, total)), total

    ends = 1 << jax.lax.iota(np.int32, octaves)
    return jax.lax.scan(octave, jnp.zeros(lanes.size, np.float32), ends)[1].reshape(
        -1, *lanes.shape
    )


def _are_correlated(some: Float[np.ndarray, "a n"], others: Float[np.ndarray, "b n"]) -> bool:
    """Whether any two rows surely are, by Student's test."""
    freedom = some.shape[1] - 2
    limit = scipy.special.stdtrit(freedom, _FALSE_ALARMS / 2)
    with np.errstate(all="ignore"):
        found = np.corrcoef(some, others)[: len(some), len(some) :]
    return bool(np.any(abs(found) > abs(limit) / math.sqrt(freedom + limit**2)))
