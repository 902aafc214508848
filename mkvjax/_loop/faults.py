"""Tells a model that returns NaN at an ordinary point from a step that blows up."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mkvjax._base.compile import call
from mkvjax._problem.barriers import are_all_dead
from mkvjax._problem.equation import Equation
from mkvjax._problem.events import Event
from mkvjax._problem.law import Law, Views
from mkvjax._problem.optional import COMMON
from mkvjax._problem.velocities import WHITENED
from mkvjax._steps.cloud import Given
from mkvjax._steps.process import AbstractProcess
from mkvjax._trace.overflow import is_finite, overflows, reals_in
from mkvjax._trace.program import Program


class Fault(NamedTuple):
    text: str
    is_certain: bool  # whether it would arise with any step


class Call(NamedTuple):
    points: tuple[Any, ...]
    views: Views

    def of(self, program: Program) -> Any:
        return program(*self.points, **self.views)


def is_far(positions: np.ndarray) -> bool:
    """So far out that low powers overflow."""
    return bool(np.abs(positions).max() > np.finfo(positions.dtype).max ** 0.25)


def fault_in(process: AbstractProcess, clouds: Sequence[Given], at_start: bool) -> Fault | None:
    """From what one step hands to the model, for each of its clouds."""
    equation = process.cloud.equation
    names = [equation.potential, "features", "kernel", "drift", "diffusion", COMMON]
    for name in names + [event.trigger for event in equation.signature.events]:
        for positions, law in clouds:
            equation = process.equation_for(len(positions))
            if name not in equation.programs:
                continue
            program = equation.programs[name]
            for arguments in _failing(name, program, positions, law):
                if is_finite(arguments) and not overflows(functools.partial(arguments.of, program)):
                    fault = _described(name, program, arguments, equation, at_start)
                    return _with_the_dead(fault, equation, positions)
    return next(_faults_of_events(process, clouds), None)


def _with_the_dead(fault: Fault, equation: Equation, x: Any) -> Fault:
    if not (equation.signature.events and call(are_all_dead, equation, x, np.zeros((), x.dtype))):
        return fault
    return Fault(
        f"every particle of a cloud has died, and {fault.text.partition('. ')[0]}. A mean over the "
        "survivors needs some: use more particles, stop earlier, or let them respawn.",
        True,
    )


def _faults_of_events(process: AbstractProcess, clouds: Sequence[Given]) -> Iterator[Fault]:
    for event, (x, law) in itertools.product(process.cloud.signature.events, clouds):
        triggers, destinations = map(
            np.asarray, call(_tried, process.equation_for(len(x)), event, x, law)
        )
        if not event.is_barrier and triggers.min() < 0:
            what = f"{event.trigger} returned {triggers.min():.6g} at x = {x[triggers.argmin()]}"
            yield Fault(f"{what}. A rate cannot be negative: bound it with jnp.maximum.", True)
        may_happen = (triggers > 0) | event.is_barrier
        for place in np.flatnonzero(~np.isfinite(destinations).all(1) & may_happen)[:1]:
            what = f"{event.to} returned {destinations[place]} at x = {x[place]}"
            yield Fault(f"{what}. Make it finite wherever that event can happen.", False)


def _tried(equation: Equation, event: Event, x: Array, law: Law) -> tuple[Array, Array]:
    def one(x: Array, kernel: Any, word: Array) -> tuple[Array, Array]:
        own = law._with(kernel=kernel)
        to = equation.programs[event.to](x, (word, word), **own._views)
        return equation.trigger(event, x, own), to

    return jax.vmap(one)(x, law._kernel, jax.lax.iota(np.uint32, len(x)))


def _failing(name: str, program: Program, x: Any, law: Law) -> Iterator[Call]:
    """The call at the first particle for which `program` is not finite, if there is one."""

    def row(place: int) -> Any:
        return jax.tree.map(lambda each: each[place], law._kernel)

    if name == "kernel":
        place = next((n for n in range(len(x)) if not is_finite(row(n))), None)
        if place is not None:
            others = law._with(kernel=None)
            pairs = list(np.broadcast_arrays(x[place], law.particles))
            for other in np.flatnonzero(~call(_each_is_finite, program, pairs, others))[:1]:
                yield Call((x[place], law.particles[other]), _read_by(program, others))
    else:
        for place in np.flatnonzero(~call(_each_is_finite, program, [x], law))[:1]:
            yield Call((x[place],), _read_by(program, law._with(kernel=row(place))))


def _read_by(program: Program, law: Law) -> Views:
    return {name: law._views[name] for name in program.code.keywords}


def _each_is_finite(program: Program, points: list[Array], law: Law) -> Bool[Array, " n"]:
    def one(points: list[Array], kernel: Any) -> Array:
        leaves = jax.tree.leaves(program(*points, **law._with(kernel=kernel)._views))
        return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()

    return jax.vmap(one)(points, law._kernel)


def _described(
    name: str, program: Program, arguments: Call, equation: Equation, at_start: bool
) -> Fault:
    values = np.concatenate([each.ravel() for each in reals_in(arguments.of(program))])
    value = values[~np.isfinite(values)][0]
    seen = equation.dim // 2 if WHITENED in equation.programs else None  # Momenta are hidden.
    points = (arguments.points[n][:seen] for n in (0, int(name == "kernel")))
    x, y = (np.array2string(point, threshold=12) for point in points)
    what = f"{name} returned {'NaN' if np.isnan(value) else value} at x = {x}"
    if name == "kernel" and np.array_equal(*arguments.points):
        return Fault(
            f"{what} and y = x. Every particle meets itself: leave that term out, with jnp.where "
            "both before and after the singular operation.",
            True,
        )
    if name == equation.potential:
        remedy = (
            "The density is zero or undefined there, and its gradient cannot keep particles out. "
            "Give a sampler its support, or change to variables that have no bound, such as a "
            "logarithm."
        )
        if equation.remedy and not at_start:
            remedy += f" Or else: {equation.remedy}"
    elif at_start:
        remedy = "That is where the run starts: change x0, or make it finite there."
    elif equation.remedy:
        remedy = f"{equation.remedy} If that does not help, make it finite there."
    else:
        remedy = (
            "Make it finite there. A step can carry a particle where the exact process never "
            "goes, so guard a root or a logarithm, as in jnp.sqrt(jnp.maximum(x, 0)), or give the "
            "model a domain."
        )
    return Fault(f"{what}{f' and y = {y}' * (name == 'kernel')}. {remedy}", at_start)
