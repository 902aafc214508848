"""Judges a fit from the records of its steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from mkvjax._averages.errorbars import FEWEST_BATCHES, along_time, margin
from mkvjax._base.errors import DivergenceError
from mkvjax._base.parameters import Parameters
from mkvjax._problem.outputs import Outputs

from .descent import MOST_CARRIED, Record

_FALSE_ALARMS = 1e-4
_NEGLIGIBLE = 0.01
# Where a penalty balances the misfit, this loss of the gradient shifts the fit by 1%.
_MOST_LOST = 2 * _NEGLIGIBLE


def checked(record: Record, step: int, fault: Callable[[Parameters], str | None]) -> Record:
    if record.diverged:
        cause = fault(record.parameters) or (
            "some particles are NaN or infinite. Lower dt or the learning rate"
        )
    elif not np.isfinite(record.loss):
        cause = "the loss is NaN or infinite. Check it and f, or lower the learning rate"
    elif not np.isfinite(record.gradient).all():
        cause = "the gradient is NaN or infinite. See what mkvjax.sensitivity warns of"
    else:
        return record
    scalars = [f"{name} = {v:.6g}" for name, v in record.parameters.items() if v.ndim == 0]
    where = f", with {', '.join(scalars)}" if scalars else ""
    raise DivergenceError(f"The calibration diverged in step {step}{where}: {cause.rstrip('.')}.")


def warnings_of(
    rows: Record, tail: Record, targets: np.ndarray | None, outputs: Outputs
) -> tuple[str, ...]:
    if not rows.gradient.any():
        return (
            "The gradient is exactly zero: the parameters have no effect on the loss, or act "
            "only through a jump, such as an indicator in f. Smooth the jump.",
        )
    if len(tail.loss) < FEWEST_BATCHES:
        return (f"Convergence cannot be judged from fewer than {4 * FEWEST_BATCHES} steps.",)

    found, norm = [], np.linalg.norm
    steepest = norm(rows.gradient, axis=1).max()
    if norm(tail.gradient.mean(0)) > max(norm(_noise(tail.gradient)), _NEGLIGIBLE * steepest):
        found.append(
            "The fit has not converged: the gradient does not average to zero over the last "
            "quarter of the steps. Raise steps or the learning rate."
        )
    if targets is not None and (missed := _missed(tail, targets)).any():
        found.append(
            f"The averages miss their targets{outputs.mention(missed)}: the fit needs more "
            "steps, or no values of these parameters reach them."
        )
    return tuple(found)


def meets_targets(tail: Record, targets: np.ndarray | None) -> bool:
    is_judged = len(tail.loss) >= FEWEST_BATCHES
    return targets is not None and is_judged and not _missed(tail, targets).any()


def truncation_warnings(lost_share: float, at_end: bool) -> tuple[str, ...]:
    if lost_share <= _MOST_LOST:
        return ()
    return (
        f"With more than {MOST_CARRIED} scalar parameters each step's derivative starts from zero, "
        f"and here it misses {min(lost_share, 1):.0%} or more of what a parameter does to the "
        "averages. That shifts the fit, unless it meets its targets. Set "
        f"{'horizon' if at_end else 'burn_in'} to several relaxation times.",
    )


def _missed(tail: Record, targets: Float[np.ndarray, " outputs"]) -> Bool[np.ndarray, " outputs"]:
    allowed = np.maximum(_noise(tail.averages), _NEGLIGIBLE * abs(targets))
    return abs(tail.averages.mean(0) - targets) > allowed


def _noise(series: Float[np.ndarray, "steps columns"]) -> Any:
    variance = along_time(series[None].astype(np.float64), tuple(range(len(series) + 1)))
    # A smooth drift passes for slow noise, but it outruns a random walk of its own steps.
    walk = 2 * np.diff(series, axis=0).std(0) * np.sqrt(len(series))
    return np.minimum(margin(variance, _FALSE_ALARMS), walk)
