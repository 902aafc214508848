"""Where clouds are slow, the value of the stable state that they approach."""

import dataclasses
import functools
from collections.abc import Callable

import jax

from mkvjax._averages.result import Running

from .attempt import Attempt
from .interface import AdaptiveResult, Errors, Solved

_NOTE = (
    "Clouds are slow here, as near a critical point, so the value is that of the stationary state "
    "which they approach. The plan, which runs clouds, does not give it again."
)


class Polished(Exception):
    def __init__(self, result: AdaptiveResult):
        self.result = result


def polisher(attempt: Attempt, solve: Callable[..., Solved | None]) -> Callable[[], None]:
    """It tries once, and raises `Polished` if it gets within the tolerance."""

    @functools.cache
    def polish() -> None:
        pilot = attempt.pilot
        if pilot.signature.reads_atoms or not pilot.signature.reads_features or pilot.period:
            return
        step = pilot.stepping.scheme, pilot.stepping.dt
        if solved := solve(
            pilot.problem, *step, pilot.tol, pilot.key, pilot.placement, pilot.budget
        ):
            raise Polished(_result(attempt, solved))

    return polish


def _result(attempt: Attempt, solved: Solved) -> AdaptiveResult:
    attempt.control = None
    rough, pilot, none = attempt.result(), attempt.pilot, 0 * solved.value
    value, rmse, *errors = (
        pilot.signature.outputs.tree(part.astype(pilot.problem.dtype))
        for part in (*solved[:3], none, solved.step, solved.start, none)
    )
    ends = (jax.tree.map(lambda leaf: leaf[None], each) for each in (value, errors[0]))
    return dataclasses.replace(
        rough,
        value=value,
        stderr=errors[0],
        rmse=rmse,
        errors=Errors(*errors),
        running=Running(rough.running.times[-1:], *ends),
        _notes=(_NOTE, *pilot.equation.notes),
    )
