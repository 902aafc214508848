"""Tells a model that returns NaN at an ordinary point from a step that blows up."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool

from mkvjax._base.compile import call
from mkvjax._problem.equation import Equation, views_of
from mkvjax._problem.law import Law
from mkvjax._steps.cloud import Given
from mkvjax._steps.process import AbstractProcess
from mkvjax._trace.jaxprs import CALLS, interpret, run_equation
from mkvjax._trace.program import Program

_POLES_AT_ONE = ("log1p", "atanh")


class Fault(NamedTuple):
    text: str
    is_certain: bool  # whether it would arise with any step


def is_far(positions: np.ndarray) -> bool:
    """So far out that low powers overflow."""
    return bool(np.abs(positions).max() > np.finfo(positions.dtype).max ** 0.25)


def fault_in(process: AbstractProcess, clouds: Sequence[Given], at_start: bool) -> Fault | None:
    """From what one step hands to the model, for each of its clouds."""
    for name in (process.cloud.equation.potential, "features", "kernel", "drift", "diffusion"):
        for positions, law in clouds:
            equation = process.equation_for(len(positions))
            if name not in equation.programs:
                continue
            program = equation.programs[name]
            for arguments in _failing(name, program, positions, law):
                if _is_finite(arguments) and not _overflows(program, arguments):
                    return _described(name, program, arguments, equation, at_start)
    return None


def _failing(name: str, program: Program, x: Any, law: Law) -> Iterator[tuple[Any, ...]]:
    """The arguments at the first particle for which `program` is not finite, if there is one."""
    features, kernel, particles, weights = views_of(law)

    def row(place: int) -> Any:
        return jax.tree.map(lambda each: each[place], kernel)

    if name == "kernel":
        place = next((n for n in range(len(x)) if not _is_finite(row(n))), None)
        if place is not None:
            finite = call(_each_is_finite, program, (None, 0), x[place], particles)
            yield from [(x[place], particles[other]) for other in np.flatnonzero(~finite)[:1]]
    elif name in ("drift", "diffusion"):
        finite = call(_each_is_finite, program, (0, None, 0, None, None), x, *views_of(law))
        for place in np.flatnonzero(~finite)[:1]:
            yield x[place], features, row(place), particles, weights
    else:
        finite = call(_each_is_finite, program, (0,), x)
        yield from [(x[place],) for place in np.flatnonzero(~finite)[:1]]


def _each_is_finite(program: Program, axes: Any, *arguments: Any) -> Bool[Array, " n"]:
    def one(*arguments: Any) -> Array:
        leaves = jax.tree.leaves(program(*arguments))
        return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()

    return jax.vmap(one, axes)(*arguments)


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(each).all() for each in _reals_in(tree))


def _reals_in(tree: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree)
    return [np.asarray(a) for a in leaves if jnp.issubdtype(jax.typeof(a).dtype, np.inexact)]


def _overflows(program: Program, arguments: tuple[Any, ...]) -> bool:
    """Whether some operation makes an infinity, other than at a pole."""
    found = []

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if (name := equation.primitive.name) in CALLS:
            inner = equation.params[CALLS[name]]
            return interpret(inner.jaxpr, inner.consts, operands, apply, lambda value: value)
        results = run_equation(equation, operands)
        if _is_finite(operands) and any(np.isinf(each).any() for each in _reals_in(results)):
            at_zero = any((each == 0).any() for each in _reals_in(operands))
            found.append(name in ("exp", "mul") or not (at_zero or name in _POLES_AT_ONE))
        return results

    closed = jax.make_jaxpr(lambda: program(*arguments))()
    interpret(closed.jaxpr, closed.consts, [], apply, lambda value: value)
    return any(found)


def _described(
    name: str, program: Program, arguments: tuple[Any, ...], equation: Equation, at_start: bool
) -> Fault:
    values = np.concatenate([each.ravel() for each in _reals_in(program(*arguments))])
    value = values[~np.isfinite(values)][0]
    x, y = (np.array2string(arguments[n], threshold=12) for n in (0, int(name == "kernel")))
    what = f"{name} returned {'NaN' if np.isnan(value) else value} at x = {x}"
    if name == "kernel" and np.array_equal(*arguments):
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
    elif at_start:
        remedy = "That is where the run starts: change x0, or make it finite there."
    else:
        remedy = (
            "Make it finite there. A step can carry a particle where the exact process never "
            "goes, so guard a root or a logarithm, as in jnp.sqrt(jnp.maximum(x, 0)), or give the "
            "model a domain."
        )
    return Fault(f"{what}{f' and y = {y}' * (name == 'kernel')}. {remedy}", at_start)
