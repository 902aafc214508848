"""What an estimate returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from mkvjax._base.context import on_device
from mkvjax._base.datasets import Output, by_output, dataset_of_a_run
from mkvjax._base.leaves import is_traced
from mkvjax._base.tables import SAMPLING_ONLY, Row, Tabular, named_leaves, rows_of
from mkvjax._loop.inspection import Inspection
from mkvjax._loop.term import Term
from mkvjax._problem.outputs import Outputs

from .summary import Summary, WarningFlags, missing_error_bar

if TYPE_CHECKING:
    import xarray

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
    "high_rate": (
        "A jump's rate is too high for the step. A step holds one jump of a kind at most, so jumps "
        "are lost or late, which biases the result. Lower dt until rate * dt is well below 0.3."
    ),
    "repeated_hits": (
        "Particles hit a barrier again in the very next step, as when every particle dies in one, "
        "which biases the result. Lower dt; if this stays, `to` leaves them on the barrier: let it "
        "put them inside, or clear their drift and noise."
    ),
    "starts_beyond": (
        "Some particles of x0 start on or beyond a barrier, where its level is not positive. It "
        "acts on them in the first step."
    ),
    "all_dead": (
        "Every particle of a cloud has died: all are absorbed, and no event can befall them. A "
        "mean over the survivors then has none. Use more particles, stop earlier, or let them "
        "respawn."
    ),
    "seam": (
        "The kernel has not died away at half the periodic box. It is given the nearest image of a "
        "particle, which changes sides there, so it jumps. Enlarge the box, make the kernel "
        "periodic, or declare a kernel_radius below half the box."
    ),
    "mesh_misses": (
        "Even the finest mesh missed pairs_tol, as it does for a kernel that jumps, has a kink or "
        "is narrow beside the cloud. Use pairs='auto', with a kernel_radius if there is one; or "
        "raise pairs_tol."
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
            Lists and meshes count theirs as they go, so within `jit` it is only a forecast.
        times: Those of a curve, which are then the first axis of `value` and `stderr`; else None.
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
    times: Float[Array, " times"] | None = eqx.field(default=None, kw_only=True)
    # What a transformed run has counted, where the field `cost` is a forecast.
    _work: Float[Array, ""] | None = eqx.field(default=None, kw_only=True, repr=False)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            """`cost` is a field, for `dataclasses` to see, and yet gives way to a known count."""
            work = self._work if name == "cost" else None
            if work is None or is_traced(work):
                return super().__getattribute__(name)
            return round(np.mean(np.asarray(work, float)))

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

    def to_xarray(self) -> "xarray.Dataset":
        """A variable for each output and each of its errors, along `time` if this is a curve."""
        return dataset_of_a_run(self, self._by_output(), self._mapped_axes)

    def _by_output(self) -> dict[str, Output]:
        trees = {kind: getattr(self, kind, None) for kind in ("value", "stderr", "rmse")}
        return by_output(**{k: named_leaves(tree) for k, tree in trees.items() if tree is not None})

    @property
    def _mapped_axes(self) -> int:
        return self.running.times.ndim - 1

    def _rows(self) -> list[Row]:
        return [*rows_of(times=self.times, value=self.value, stderr=self.stderr)]

    def _notes_shown(self) -> list[str]:
        return [f"Cost {self.cost:.2g}. {SAMPLING_ONLY}"]


class Curve(Result):
    """That of a fixed method, which does not know its bias."""

    rmse: ClassVar[None] = None
    converged: ClassVar[None] = None


def fixed_result(terms: Sequence[Term], summary: Summary, cost: int) -> Result:
    """`cost` is the forecast. What it has besides the terms is taken to be as cheap as they."""
    fields, work = fields_of(terms, summary, cost), summary.work
    if work is not None:
        work = work * (cost / sum(term.cost for term in terms))
        fields |= {"_work": work} if is_traced(work) else {"cost": round(float(work))}
    return (Curve if terms[0].grid.schedule else Result)(**fields)


def fields_of(terms: Sequence[Term], summary: Summary, cost: int) -> dict[str, Any]:
    """The fields of a `Result`."""
    process, grid = terms[0].stages[0], terms[0].grid
    outputs, dtype = terms[0].outputs, process.cloud.equation.dtype
    value, stderr, *running = (outputs.tree(flat.astype(dtype)) for flat in summary[:4])
    times = grid.schedule.times if grid.schedule else np.array(grid.edges[1:]) * grid.dt
    times, running = (
        on_device(np.asarray(times, dtype)),
        [value, stderr] if grid.schedule else running,
    )
    reasons = sorted({reason for term in terms if (reason := missing_error_bar(term))})
    findings = summary.findings._replace(diverged_by=summary.findings.diverged_by.astype(dtype))
    return {
        "value": value,
        "stderr": stderr,
        "running": Running(times, *running),
        "times": times if grid.schedule else None,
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
