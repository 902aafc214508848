"""What an estimate returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from mkvjax._base.context import on_device
from mkvjax._base.leaves import is_traced
from mkvjax._base.tables import SAMPLING_ONLY, Row, Tabular, rows_of
from mkvjax._loop.inspection import Inspection
from mkvjax._loop.term import Term
from mkvjax._problem.outputs import Outputs

from .summary import Summary, WarningFlags, missing_error_bar

_ADVICE = {
    "not_finite": "The observable is NaN or infinite at some particles{}.",
    "remembers_start": (
        "The run has not forgotten its start{}: early values differ from late ones. "
        "Raise burn_in and horizon."
    ),
    "clouds_disagree": (
        "The clouds disagree{}: they may sit in several phases, or the horizon is too short for "
        "them to mix. Start within one phase, and raise particles or horizon."
    ),
    "too_short": (
        "The run spans too few correlation times for a reliable standard error{}. "
        "Raise horizon or clouds."
    ),
}
# `MCA` has no burn_in.
_ADVICE_AT_END = _ADVICE | {
    "remembers_start": (
        "The run has not forgotten its start{}: the law still moves in the last quarter of the "
        "horizon. Raise horizon."
    )
}
_UNTRACED = "If the model itself returned a NaN, a call outside any transformation says where."
_INSPECTION_ADVICE = {
    "long_step": (
        "The step is too long for the drift, which changes by much of itself within one. That "
        "biases the result. Lower dt; if this stays, the drift is singular, and needs smoothing."
    ),
    "taming": (
        "Taming still holds the drift back at the end of the run, which biases the result. Lower "
        "dt; if this stays, the drift is singular, and needs smoothing."
    ),
    "lost_steps": (
        "A coordinate is so large beside its steps that rounding takes a part of them, which "
        "changes its path. Run in float64, lengthen dt, or keep it near zero: shift it, or give "
        "a clock or a phase a Periodic domain."
    ),
    "potential_jumps": (
        "The log density or the potential jumps where the particles go. They follow its gradient, "
        "which does not see a jump, so they sample another density. Smooth it."
    ),
    "disorder": (
        "A coordinate is frozen at its random start. One cloud has one draw of those, and its "
        "standard error leaves out how much another would differ. Use more clouds."
    ),
}


class Running(NamedTuple):
    """The estimate and its standard error, had the run ended at each of `times`."""

    times: Float[Array, " times"]
    value: PyTree[Float[Array, "times ..."]]
    stderr: PyTree[Float[Array, "times ..."]]


class Result(Tabular, eqx.Module):
    """An estimate, as a pytree that can leave `jax.jit` and `jax.vmap`.

    Attributes:
        value: The estimate, shaped like the observable's output.
        stderr: Its standard error, scaled so that `value +- 1.96 stderr` is a 95% interval for
            the estimator's own mean. It leaves out all bias, has no gradient, and is NaN
            where none can be had.
        running: The estimate had the run ended earlier, with fields `times`, `value` and `stderr`.
        cost: The work done: kernel evaluations or, without a kernel, particle-steps.
    """

    value: PyTree[Array]
    stderr: PyTree[Array]
    running: Running = eqx.field(repr=False)
    cost: int = eqx.field(static=True)
    _findings: WarningFlags = eqx.field(repr=False)
    _outputs: Outputs = eqx.field(static=True, repr=False)
    _notes: tuple[str, ...] = eqx.field(static=True, repr=False)
    _at_end: bool = eqx.field(static=True, repr=False)
    _remedy: str | None = eqx.field(static=True, repr=False)  # the model's, for a divergence

    @property
    def diverged(self) -> Bool[Array, ""]:
        """Whether the run left the finite numbers. Only a traced run returns if it did."""
        return jnp.isfinite(self._findings.diverged_by)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is amiss, in words; empty if nothing is. After `vmap`, in any of the runs."""
        if is_traced(self._findings):
            raise TypeError(
                "warnings are not known while a run is traced. Return the result from the "
                "transformed function, and read them there."
            )
        if np.isfinite(time := np.min(np.asarray(self._findings.diverged_by))):
            return (f"{divergence_message(time, remedy=self._remedy)} {_UNTRACED}",)
        advice = _ADVICE_AT_END if self._at_end else _ADVICE
        found = self._outputs.sentences(advice, self._findings._asdict())
        return self._notes + found + inspection_warnings(self._findings.inspection)

    def _rows(self) -> list[Row]:
        return [*rows_of(value=self.value, stderr=self.stderr)]

    def _notes_shown(self) -> list[str]:
        return [f"Cost {self.cost:.2g}. {SAMPLING_ONLY}"]


def fields_of(terms: Sequence[Term], summary: Summary, cost: int) -> dict[str, Any]:
    """The fields of a `Result`."""
    process, grid = terms[0].stages[0], terms[0].grid
    outputs, dtype = process.cloud.signature.outputs, process.cloud.equation.dtype
    value, stderr, *running = (outputs.tree(flat.astype(dtype)) for flat in summary[:4])
    times = on_device((np.array(grid.edges[1:]) * grid.dt).astype(dtype))
    reasons = sorted({reason for term in terms if (reason := missing_error_bar(term))})
    findings = summary.findings._replace(diverged_by=summary.findings.diverged_by.astype(dtype))
    return {
        "value": value,
        "stderr": stderr,
        "running": Running(times, *running),
        "cost": cost,
        "_findings": findings,
        "_outputs": outputs,
        "_at_end": terms[0].at_end,
        "_remedy": process.cloud.equation.remedy,
        "_notes": process.cloud.equation.notes
        + tuple(f"There is no standard error: {r}. Use more clouds." for r in reasons),
    }


def inspection_warnings(inspection: Inspection) -> tuple[str, ...]:
    return tuple(_INSPECTION_ADVICE[name] for name, f in inspection._asdict().items() if np.any(f))


def divergence_message(time: float, cause: str | None = None, remedy: str | None = None) -> str:
    """A `cause` that is known comes with its own remedy."""
    remedy = remedy or (
        "Lower dt, use scheme='tamed-euler', or start nearer the bulk; if none helps, check that "
        "the model has an invariant measure."
    )
    cause = cause or f"some particles are NaN or infinite. {remedy}"
    return f"The run diverged by time {time:.6g}: {cause}"
