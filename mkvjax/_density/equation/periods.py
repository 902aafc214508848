"""The period of a free coordinate. An unwrapped phase never comes to rest, but its angle does."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.compile import evaluated
from mkvjax._problem.equation import Equation, shapes_of_views
from mkvjax._trace.periods import may_repeat, shifts_of

_NAMES = ("features", "kernel", "drift", "diffusion", "f")
_MOST_TURNS = 64  # of the slowest wave, until all waves have come round together
_WHOLE = 1e-9


def period_of(equation: Equation, coordinate: int) -> float:
    """NaN unless the model and the observable are proved to have one."""
    programs = {name: equation.programs[name] for name in _NAMES if name in equation.programs}
    if not any(map(may_repeat, programs.values())):
        return np.nan
    holds, turns = evaluated(_turns, programs, equation.atoms, np.eye(equation.dim)[coordinate])
    turns = np.unique(np.abs(turns[turns != 0]))
    if not (holds and len(turns) and np.isfinite(turns).all()):
        return np.nan
    periods = np.arange(1, _MOST_TURNS + 1) / turns[0]
    counts = np.outer(periods, turns)
    fits = (np.abs(counts - counts.round()) < _WHOLE * counts).all(1)
    return float(periods[fits.argmax()]) if fits.any() else np.nan


def _turns(programs: dict, atoms: int, unit: Float[Array, " d"]) -> tuple[Array, Array]:
    """Any one particle may be a period further on: this one, a partner, or one of the law's."""
    shapes = shapes_of_views(programs, atoms, jax.ShapeDtypeStruct(unit.shape, unit.dtype))
    views, turns = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes), []

    def moved(name: str, *points: Array) -> list[Array]:
        """For each leaf of the results, NaN where it does not stay."""
        program, marks = programs[name], []
        cases = [([p * (n == m) for m, p in enumerate(points)], views) for n in range(len(points))]
        if program.reads("particles"):
            law = views | {"particles": views["particles"].at[0].set(unit)}
            cases.append(([0 * unit] * len(points), law))
        for at, law in cases:
            shifts, own = shifts_of(program, *at, **law)
            turns.append(own)
            marks.append([jnp.where(shift == 0, shift, jnp.nan) for shift in shifts])
        return [jnp.stack(each).sum(0) for each in zip(*marks, strict=True)]

    for name, points in {"features": [unit], "kernel": [unit, unit]}.items():
        if name in programs:
            like, structure = jax.tree.flatten(views[name])
            marks = [a.astype(b.dtype) for a, b in zip(moved(name, *points), like, strict=True)]
            views[name] = jax.tree.unflatten(structure, marks)
    marks = [mark for name in ("drift", "diffusion", "f") for mark in moved(name, unit)]
    return jnp.stack([jnp.all(mark == 0) for mark in marks]).all(), jnp.concatenate(turns)
