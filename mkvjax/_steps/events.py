"""The part of a step that follows the scheme's: jumps, and then barriers."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mkvjax._base.threefry import threefry
from mkvjax._problem.equation import Equation
from mkvjax._problem.events import Event, KeyWords
from mkvjax._problem.law import Law
from mkvjax._trace.sampling import with_quick_draws

from .crossing import Crossing, crossing_of, law_at_the_end
from .field import Columns, Field

Flags = Bool[Array, " n"]
Row = Float[Array, " n"]

# Of a step's chance of an event, among the particles that it befalls. Here a count of jumps has a
# mean that is 1% too low, and a variance that is 9% too low.
_MOST_CHANCE = 0.3
_ROUNDED_ZERO = -1e-6  # A rate times dt below this is no zero that was rounded.
_RARE = 2.0**-8  # Below it a series keeps the digits of a chance, at a third of the cost of expm1.
_UNMARKED = -1.0


class Record(NamedTuple):
    """What each particle keeps of one event."""

    # Negative unless it has just befallen the particle, or has absorbed it. At a barrier it is then
    # the level that the particle was left at, or 0.
    mark: Row
    strain: Row  # Its sum over particles is positive if the steps are too long for this event.


def first_records(equation: Equation, x: Columns) -> tuple[Record, ...] | None:
    """Of clouds that go on from a run, those that rest on a barrier have been absorbed."""
    marks = (
        0 if equation.goes_on and e.is_barrier else _UNMARKED for e in equation.signature.events
    )
    return tuple(Record(jnp.full_like(x[0], mark), jnp.zeros_like(x[0])) for mark in marks) or None


class _Place(NamedTuple):
    """Where the events so far have left the particles."""

    x: Columns  # not yet wrapped around, so that a barrier at the seam sees it
    is_moved: Flags | None = None  # None before the first


class _Outcome(NamedTuple):
    """Of one event."""

    happens: Flags
    point: Columns  # that `to` is given
    is_sound: Flags  # whether its rate or level makes sense
    strain: Row
    mark: Row | float = 0.0  # if it happens
    other_mark: Row | float = _UNMARKED
    unused: Row | None = None  # the share of the step that is left after it


def after_events(
    field: Field,
    x: Columns,
    law: Law,
    end: Columns,
    increments: Float[Array, "k n"],
    records: Sequence[Record],
) -> tuple[Columns, tuple[Record, ...], Flags]:
    """From the scheme's step to `end`: where it ends, the new records, and who was moved."""
    events, setting = field.equation.signature.events, field.tick.setting
    uniforms, keys = field.tick.shocks.chances
    end, nobody = setting.stored(end), jnp.zeros(x.shape[1], bool)
    crossings = {e: crossing_of(field, e, x, law, end, increments) for e in events if e.is_barrier}
    hits = {
        e: (uniforms[e.place] <= each.chance) & ~_is_absorbed(each, records[e.place])
        for e, each in crossings.items()
    }
    # A particle that meets a barrier has no jump in that step.
    may_jump = ~functools.reduce(jnp.logical_or, hits.values(), nobody)
    place, new = _Place(end), {}
    for event in sorted(events, key=lambda event: event.is_barrier):
        record = records[event.place]
        if event.is_barrier:
            level = _level_of(field, event, law, end)
            found = _at_a_barrier(level, crossings[event], hits[event], place, record)
        else:
            found = _of_a_jump(field, event, x, law, uniforms[event.place], place, record)
            found = found._replace(happens=found.happens & may_jump)
        key = keys[0][event.place], keys[1][event.place]
        there = _destinations(field, event, found.point, law, key, found.unused)
        there = setting.stored(there) if len(there) > 1 else there  # Joined rows do not vectorise.
        # A NaN ends the run, and its cause is then looked for.
        there += jnp.where(found.is_sound[None], 0, jnp.nan)
        happens = setting.stored((found.happens | ~found.is_sound) & field.moves)
        mark = jnp.where(happens, found.mark, found.other_mark).astype(x.dtype)
        strain = jnp.where(happens, jnp.minimum(found.strain, 1) - _MOST_CHANCE, 0)
        new[event] = Record(jnp.where(field.moves, mark, record.mark), record.strain + strain)
        is_moved = happens if place.is_moved is None else place.is_moved | happens
        place = _Place(jnp.where(happens[None], there, place.x), is_moved)
    space = field.equation.space
    wrapped = jax.vmap(space.fold, 1, 1)(place.x) if space.periodic.any() else place.x
    assert place.is_moved is not None
    return wrapped, jax.lax.stop_gradient(tuple(new[event] for event in events)), place.is_moved


def _at_a_barrier(
    level: Callable[[Columns], Row], crossing: Crossing, hit: Flags, place: _Place, record: Record
) -> _Outcome:
    is_absorbed, point, unused = _is_absorbed(crossing, record), crossing.point, crossing.unused
    if place.is_moved is not None:  # An earlier event may have carried it away, or across.
        hit = jnp.where(place.is_moved, (level(place.x) <= 0) & ~is_absorbed, hit)
        point = jnp.where(place.is_moved[None], place.x, point)
        unused = jnp.where(place.is_moved, 0, unused)
    marks = jnp.maximum(level(point), 0), jnp.where(is_absorbed, record.mark, _UNMARKED)
    is_again = (record.mark >= 0).astype(point.dtype)
    return _Outcome(hit, point, ~jnp.isnan(crossing.chance), is_again, *marks, unused)


def _is_absorbed(crossing: Crossing, record: Record) -> Flags:
    """A barrier acts only once on a particle that it leaves at rest there."""
    return (record.mark >= 0) & crossing.is_at_rest & (crossing.level <= record.mark)


def _of_a_jump(
    field: Field, event: Event, x: Columns, law: Law, uniform: Row, place: _Place, record: Record
) -> _Outcome:
    """A jump leaves half of its step unused, on average. The next step takes that over, which makes
    up for the second jumps that no step has."""

    def one(x: Array, law: Law, mark: Array) -> tuple[Array, Array]:
        mean = field.equation.trigger(event, x, law) * field.tick.dt
        chance = jnp.where(mean < _RARE, mean - mean**2 / 2, 1 - jnp.exp(-mean))
        return mean, jnp.where(mark >= 0, 1.5 * chance, chance)

    x = x if place.is_moved is None else jnp.where(place.is_moved[None], place.x, x)
    mean, chance = jax.lax.stop_gradient(field.by_rows(one, x, law, record.mark))
    return _Outcome(uniform <= chance, place.x, mean >= _ROUNDED_ZERO, mean)


def _level_of(field: Field, event: Event, law: Law, end: Columns) -> Callable[[Columns], Row]:
    """As a function of particles, at the end of the step."""
    law = law_at_the_end(field, event, law, end)
    return lambda x: field.by_rows(lambda *one: field.equation.trigger(event, *one), x, law)


def _destinations(
    field: Field, event: Event, x: Columns, law: Law, key: KeyWords, unused: Row | None
) -> Columns:
    """`to` sees the cloud as the step found it, when all were inside.

    The drift then takes what is left of the step. Without that, a path that no noise blurs would
    have its period rounded up to whole steps, which is a bias that no halving need change.
    """
    equation, space = field.equation, field.equation.space

    def inside(x: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.where(space.periodic, x, space.fold(x))

    def placed(x: Float[Array, " d"], law: Law, key: KeyWords) -> Float[Array, " d"]:
        to = functools.partial(equation.programs[event.to], inside(x), key, **law._views)
        is_cpu = field.tick.setting.platform == "cpu"
        return inside(with_quick_draws(to, threefry) if is_cpu else to())

    def drifted(x: Float[Array, " d"], law: Law, unused: Array) -> Float[Array, " d"]:
        push = equation.drift(space.fold(x), law) * (unused * field.tick.dt)
        return jnp.where(unused > 0, inside(x + space.tangent(x, push)), x)

    there = field.by_rows(placed, x, field.at_the_end(law), key)
    return there if unused is None else field.by_rows(drifted, there, law, unused)
