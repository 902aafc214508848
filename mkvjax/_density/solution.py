"""From a problem to the solver's verdict, and from that to a result."""

import dataclasses
from typing import Any

import jax
import numpy as np

from mkvjax._adaptive import Adaptive, Budget
from mkvjax._averages.result import Running
from mkvjax._base.monitor import Monitor
from mkvjax._base.parameters import Parameters
from mkvjax._base.threefry import Words
from mkvjax._loop.devices import Placement
from mkvjax._problem.equation import Equation
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.outputs import Outputs
from mkvjax._problem.problem import Observable, Problem, check_is_model, prepare
from mkvjax._problem.start import Start
from mkvjax._problem.times import Times

from .equation.chart import Shear
from .equation.field import positive
from .equation.system import System, equation_of
from .host import in_float64, on_the_host
from .interface import Density, DensityResult, FokkerPlanck, GridErrors
from .meshing.box import planned_mesh
from .meshing.ridges import ridge_of
from .questions.base import AbstractQuestion, Level
from .questions.curve import Curve, Limit
from .questions.slopes import Slopes
from .questions.stationary import Stationary, Varies
from .refinement import Verdict, on_plan, refined


def budget_of(goals: Adaptive | FokkerPlanck, monitor: Monitor) -> Budget:
    own = Adaptive(tol=goals.tol, max_seconds=goals.max_seconds, max_cost=goals.max_cost)
    return Budget(own, Placement.of(None), monitor)


def exact_problem(model: AbstractModel, f: Observable, x0: Start, times: Any = None) -> Problem:
    """In float64, and for infinitely many particles."""
    check_is_model(model)
    with in_float64():
        return prepare(model._in_the_limit(), f, x0, times, np.dtype(np.float64))


def verdict_on(
    system: System, times: Times | None, method: FokkerPlanck, chosen: Parameters | None = None
) -> Verdict:
    """With `chosen` parameters, its values are followed by their slopes in each number."""
    shear = Shear(int(method.shear[0]), *method.shear[1:]) if method.shear else None
    system = system.sheared(shear if method.edges else ridge_of(system))
    given = system, method.tol

    def ask(question: AbstractQuestion) -> Verdict:
        question = Slopes(question, chosen) if chosen else question
        if method.edges is None or method.fineness is None:
            return refined(question)
        return on_plan(
            question,
            planned_mesh(system, method.edges),
            Level(method.fineness, method.tol, system.axes),
        )

    try:
        return ask(Stationary(*given) if times is None else Curve(*given, times))
    except Varies as family:
        return ask(Limit(*given, family))


def solved(
    problem: Problem,
    method: FokkerPlanck,
    key: Words,
    monitor: Monitor,
    chosen: Parameters | None = None,
) -> tuple[DensityResult, np.ndarray, np.ndarray]:
    """The result; and the slopes and their errors, with a row for each of the chosen numbers."""
    with on_the_host():
        budget, equation, times = budget_of(method, monitor), equation_of(problem), problem.times
        verdict = verdict_on(System(equation, times is None, key, budget), times, method, chosen)
        numbers = sum(leaf.size for leaf in (chosen or {}).values())
        tables = tables_of(verdict, equation.signature.outputs, times, 1 + numbers)
        return _result(verdict, tables[:, 0], equation, times, method, budget.cost), *tables[:2, 1:]


def tables_of(verdict: Verdict, outputs: Outputs, times: Times | None, copies: int) -> np.ndarray:
    """The values, their rmse and its parts. In each, a row for the averages and for each slope."""
    count = len(times or [0])
    tables = np.full((6, copies * count * outputs.size), np.inf)
    tables[0] = np.nan if verdict.answer is None else verdict.answer.values
    if verdict.errors is not None:
        tables[1:] = np.nan_to_num(
            [verdict.errors.total, *verdict.errors], nan=np.inf, posinf=np.inf
        )
    return tables.reshape(6, copies, -1)[:, :, outputs.stacking(count, 1)]


def density_of(verdict: Verdict, times: Times | None) -> Density | None:
    if verdict.answer is None:
        return None
    field, weights = verdict.answer.field, np.array([*map(positive, verdict.answer.laws)])
    nodes = field.system.points_at(field.mesh.nodes)
    return Density(nodes, weights if times else weights[0], field.system.volumes_of(field.mesh))


def _result(
    verdict: Verdict,
    table: np.ndarray,
    equation: Equation,
    times: Times | None,
    method: FokkerPlanck,
    cost: int,
) -> DensityResult:
    """`table` has the rows of `tables_of`, for the averages."""
    outputs = equation.signature.outputs
    outputs = outputs.stacked(len(times)) if times else outputs
    value, rmse, *errors = map(outputs.arranged, table)
    reason, plan, axes = verdict.reason and f"Not converged: {verdict.reason}", None, ()
    if verdict.answer is not None:
        mesh, sides = verdict.answer.field.mesh, verdict.answer.field.system.sides
        edges = [axis.edges for axis in mesh.axes]
        axes = tuple(
            (s.kind.name.lower(), s.coordinate, n) for s, n in zip(sides, mesh.shape, strict=True)
        )
        grid = {"edges": edges, "fineness": verdict.level.fineness}
        plan = dataclasses.replace(method, **grid, shear=verdict.answer.field.system.shear)
    return DensityResult(
        **fields_of(value, outputs, times, cost),
        _notes=(*filter(None, [reason]), *verdict.findings.notes, *equation.notes),
        rmse=rmse,
        errors=GridErrors(*errors),  # pyright: ignore[reportArgumentType]
        converged=reason is None,
        reason=reason,
        plan=plan,  # pyright: ignore[reportArgumentType]
        history=tuple(verdict.history),
        density=density_of(verdict, times),
        rate=verdict.findings.rate,
        _axes=axes,
    )


def fields_of(value: Any, outputs: Outputs, times: Times | None, cost: int) -> dict[str, Any]:
    """Those of a `Result` that has no sampling error, and no earlier estimate."""
    stderr = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), value)
    moments: Any = np.array(times or [np.inf])
    running = (value, stderr) if times else jax.tree.map(lambda leaf: leaf[None], (value, stderr))
    return {
        "value": value,
        "stderr": stderr,
        "running": Running(moments, *running),
        "times": moments if times else None,
        "cost": cost,
        "_findings": None,
        "_outputs": outputs,
        "_at_end": False,
        "_remedy": None,
    }
