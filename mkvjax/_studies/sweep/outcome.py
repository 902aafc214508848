"""Runs one point, and puts its result into the form that is stored."""

import dataclasses
import math
import re
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from mkvjax._adaptive import AdaptiveResult
from mkvjax._api.estimate import solve
from mkvjax._api.sensitivity import SensitivityResult, differentiate
from mkvjax._averages.result import Result
from mkvjax._base.context import insulated
from mkvjax._base.errors import DivergenceError
from mkvjax._base.exhaustion import is_exhaustion
from mkvjax._base.monitor import Monitor
from mkvjax._base.tables import named_leaves
from mkvjax._density import DensityResult
from mkvjax._studies.store import Estimate, GridDensity, Point, Running, StoreError
from mkvjax._studies.store.records import GOALS

from .study import Job

_MASS_THAT_MAY_BE_MISSED = 0.01


@insulated()
def run_point(job: Job, number: int, parameters: dict[str, Any], monitor: Monitor) -> Point:
    known: dict[str, Any] = {"number": number, "parameters": parameters, "device": job.device}
    known["times"] = job.times
    try:
        with job.placement.recoverable():
            return _solved(job, known, monitor)
    except (DivergenceError, MemoryError, TypeError, ValueError) as error:
        # A sweep goes on without this point. A lone run has nothing to go on with, and nor has
        # one host of several whose device is full.
        if not parameters or isinstance(error, StoreError) or is_exhaustion(error):
            raise
        status = "diverged" if isinstance(error, DivergenceError) else "failed"
        return Point(**known, status=status, reason=str(error), warnings=[str(error)])


def _solved(job: Job, known: dict[str, Any], monitor: Monitor) -> Point:
    with jax.enable_x64(job.x64):
        run = job.method, jax.random.key(job.seed), job.placement, monitor
        slopes = differentiate(job.problem, job.sensitivities, *run) if job.sensitivities else None
        result = solve(job.problem, *run) if slopes is None else slopes.average
    # A running estimate is some 100 times the size of the rest, too much for every point.
    is_alone, is_solved = not (known["parameters"] or job.times), isinstance(result, DensityResult)
    estimates = estimates_of(result, with_running=is_alone and not is_solved)
    if isinstance(job.f, dict):  # JAX sorts the keys, and the user has chosen an order.
        order = {str(key): place for place, key in enumerate(job.f)}
        names = sorted(estimates, key=lambda n: order.get(n, order.get(n.partition(".")[0], 0)))
        estimates = {name: estimates[name] for name in names}
    estimates |= {} if slopes is None else derivatives_of(slopes)
    warnings, cost = list((slopes or result).warnings), (slopes or result).cost
    for name, positions in job.positions.items():
        estimates[name] = estimates[name].model_copy(update={"positions": positions})
        missed = 1 - estimates[name].value.sum(-1) * (positions[1] - positions[0])
        if missed.max() > _MASS_THAT_MAY_BE_MISSED:
            when = f" at time {job.times[missed.argmax()]:g}" if job.times else ""
            warnings.append(
                f"{missed.max():.0%} of the mass lies outside the bins of {name}{when}. "
                "Widen density.low and density.high."
            )
    if isinstance(result, AdaptiveResult):
        plan = result.plan and settings_of(result.plan)
        known |= {"converged": result.converged, "reason": result.reason, "plan": plan}
        known["asked"] = _goals_of(job.method)
    if isinstance(result, DensityResult):
        known["rate"] = result.rate if result.rate and math.isfinite(result.rate) else None
        known["density"] = density_in(result) if is_alone else None
    return Point(**known, status="ok", estimates=estimates, cost=cost, warnings=warnings)


def is_settled(point: Point, method: Any) -> bool:
    """Whether running it again could give no more."""
    if point.asked is None or point.status != "ok":
        return point.status != "failed"
    before, now = ({"max_cost": math.inf} | each for each in (point.asked, _goals_of(method)))
    if point.converged:
        return now["tol"] >= before["tol"]
    return now["tol"] == before["tol"] and all(now[goal] <= before[goal] for goal in GOALS)


def _goals_of(method: Any) -> dict[str, float]:
    return {goal: value for goal, value in settings_of(method).items() if goal in GOALS}


def estimates_of(result: Result, with_running: bool) -> dict[str, Estimate]:
    def fields(**trees: PyTree[Array]) -> dict[str, dict[str, Any]]:
        """By observable, and then by field."""
        named = {field: named_leaves(tree) for field, tree in trees.items()}
        return {name: {field: named[field][name] for field in named} for name in names}

    names = list(named_leaves(result.value))
    found = fields(value=result.value, stderr=result.stderr)
    if isinstance(result, AdaptiveResult):
        rmse, errors = fields(rmse=result.rmse), fields(**result.errors._asdict())
        found = {name: found[name] | rmse[name] | {"errors": errors[name]} for name in names}
    if with_running:
        times = np.asarray(result.running.times)
        for name, each in fields(value=result.running.value, stderr=result.running.stderr).items():
            found[name]["running"] = Running(times=times, **each)
    return {name: Estimate.model_validate(each) for name, each in found.items()}


def density_in(result: DensityResult) -> GridDensity | None:
    return result.density and GridDensity(**result.density._asdict(), axes=[*result._axes])


def derivatives_of(slopes: SensitivityResult) -> dict[str, Estimate]:
    fields = slopes._by_name("value", "stderr", "rmse")
    return {
        name: Estimate.model_validate({field: each[name] for field, each in fields.items()})
        for name in fields["value"]
    }


def settings_of(method: Any) -> dict[str, Any]:
    """A method as a config's table."""
    fields = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    given = {k: _listed(v) for k, v in fields.items() if v is not None}
    return {"name": re.sub(r"(?<=[a-z])(?=[A-Z])", "-", type(method).__name__).lower(), **given}


def _listed(value: Any) -> Any:
    return [*map(_listed, value)] if isinstance(value, tuple) else value
