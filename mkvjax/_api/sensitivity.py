"""The derivative of an average with respect to a model's parameters, with its own error bar.

An error bar needs the derivative of every cloud and batch, which reverse mode would give one at a
time. So a fixed method takes forward mode, through the same `run_traced` as `jax.grad`. `Adaptive`
takes differences of copies, as only those see a jump.
"""

import collections
import dataclasses
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from mkvjax._adaptive import Adaptive
from mkvjax._adaptive.slopes import slopes_adaptively
from mkvjax._averages.diagnostics import Flags, no_flags, rounding
from mkvjax._averages.errorbars import Series, across_clouds, margin
from mkvjax._averages.result import Result, fixed_result
from mkvjax._averages.summary import series_of, summarise
from mkvjax._base.context import entry_point, on_device
from mkvjax._base.datasets import by_output, dataset_of_a_run
from mkvjax._base.leaves import is_traced
from mkvjax._base.monitor import Monitor
from mkvjax._base.parameters import Names, Parameters, parameters_of
from mkvjax._base.progress import progress_bar
from mkvjax._base.tables import Row, Tabular, named_leaves, rows_of
from mkvjax._base.threefry import Words, words_of
from mkvjax._density import FokkerPlanck, is_transformed, solved
from mkvjax._estimators.fixed import raise_with_cause, run_traced, terms_of
from mkvjax._estimators.training import cost_of
from mkvjax._loop.capacity import check_fits, fitting
from mkvjax._loop.devices import Devices, Placement, Split
from mkvjax._loop.inspection import Inspection, inspect, jumps_near
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.discontinuities import jump_warnings
from mkvjax._problem.equation import with_model_parameters
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.outputs import Outputs
from mkvjax._problem.problem import Observable, Problem
from mkvjax._problem.start import Start

from .estimate import Method, problem_for

if TYPE_CHECKING:
    import xarray

_FALSE_ALARMS = 1e-4
_LEAST_GROWTH = 2.0
_ADVICE = {
    "not_finite": (
        "The derivative is NaN or infinite{}: it has overflowed, as it does where nearby paths "
        "separate, or the model or the observable has an infinite slope at some particles."
    ),
    "variance_grows": (
        "The variance of the pathwise derivative grows with the horizon{}, so a longer run will "
        "not improve it. Unless {wait} is too short, nearby paths do not contract: use "
        "Adaptive as the method, which takes a finite difference."
    ),
    "remembers_start": (
        "The derivative has not settled{}: early values differ from late ones. It starts from "
        "zero, and can need longer than the average does. Raise {waits}."
    ),
    "jump": (
        "The observable jumps{}. The pathwise derivative leaves out the jump's part, and is "
        "wrong: smooth the jump, or use Adaptive as the method."
    ),
    "flat": (
        "The pathwise derivative is exactly zero{}. That is wrong if the parameter acts through "
        "a jump, such as an indicator in the observable or the kernel: smooth the jump."
    ),
}


class SensitivityResult(Tabular, eqx.Module):
    """The derivatives of an average.

    Attributes:
        value: For each parameter's dotted name, the derivative. It is shaped like the
            observable's output, with the parameter's axes, if any, appended to each leaf.
        stderr: Its standard error, which like `Result.stderr` leaves out all bias.
        average: The estimate that was differentiated, from the same run.
        cost: The work done. With a fixed method that is the average's, once for itself and once
            for each scalar parameter.
        rmse: With `Adaptive`, each derivative's estimated error, bias included; else None.
        converged: With `Adaptive`, whether every `rmse` is within the tolerance; else None.
        reason: Why not, or None.
    """

    value: dict[str, PyTree[Array]]
    stderr: dict[str, PyTree[Array]]
    average: Result
    cost: int = eqx.field(static=True)
    _flags: dict[str, Flags] = eqx.field(repr=False)
    _jumps: dict[str, Flags] = eqx.field(repr=False)  # in the model's methods
    _outputs: Outputs = eqx.field(static=True, repr=False)
    rmse: dict[str, PyTree[Array]] | None = None
    converged: bool | None = eqx.field(static=True, default=None)
    reason: str | None = eqx.field(static=True, default=None)

    @property
    def times(self) -> Float[Array, " times"] | None:
        """Those of a curve, which are then the first axis of each derivative; else None."""
        return self.average.times

    @property
    def history(self) -> tuple[str, ...]:
        """With `Adaptive`, what it decided and why; else empty."""
        return getattr(self.average, "history", ())

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is amiss with the average or its derivatives; empty if nothing is."""
        of_average = self.average.warnings
        if np.any(self.average.diverged):
            return of_average
        # `MCA` has no burn_in.
        waits = ["horizon"] if self.average._at_end else ["burn_in", "horizon"]
        words = {"wait": waits[0], "waits": " and ".join(waits)}
        advice = {n: text.format("{}", **words) for n, text in _ADVICE.items() if n in self._flags}
        return (
            of_average + self._outputs.sentences(advice, self._flags) + jump_warnings(self._jumps)
        )

    def to_xarray(self) -> "xarray.Dataset":
        """The average's dataset, with derivatives under names such as `d_mean_d_sigma`."""
        slopes = by_output(**self._by_name("value", "stderr", "rmse"))
        return dataset_of_a_run(self, self.average._by_output() | slopes, self.average._mapped_axes)

    def _rows(self) -> list[Row]:
        """The average, and then its derivatives."""
        slopes = rows_of(times=self.times, **self._by_name("value", "stderr", "rmse"))
        return [*self.average._rows(), *slopes]

    def _by_name(self, *fields: str) -> dict[str, dict[str, np.ndarray]]:
        """For each field that it has, the derivatives by names such as "d mean / d sigma"."""
        return {
            field: collections.OrderedDict(
                (f"d {name} / d {parameter}", leaf)
                for parameter, tree in trees.items()
                for name, leaf in named_leaves(tree).items()
            )
            for field in fields
            if (trees := getattr(self, field)) is not None
        }

    def _notes_shown(self) -> list[str]:
        return dataclasses.replace(self.average, cost=self.cost, _work=None)._notes_shown()


@entry_point
def sensitivity(
    model: AbstractModel,
    f: Observable,
    method: Method,
    *,
    parameters: Names,
    x0: Start,
    key: PRNGKeyArray,
    times: Float[ArrayLike, " times"] | list[float] | None = None,
    devices: Devices = None,
    split: Split = "clouds",
    progress: bool | None = None,
) -> SensitivityResult:
    """The derivative of `estimate(...).value` with respect to some of the model's parameters.

    With `Adaptive` or `FokkerPlanck`, the average and each derivative are within `tol`, bias
    included, also where the observable or the model jumps. With a fixed method, each cloud carries
    its own derivative along in forward mode, which gives a standard error. The work grows with the
    number of scalar parameters: for the gradient of one number in many, use `jax.grad`.

    Args:
        parameters: The names of fields, as `"sigma"` or `["theta", "confining.scale"]`.
        times: If given, the derivative is that of the curve of `evolve`, with time as its first
            axis. The other arguments are those of `estimate`.

    Raises:
        DivergenceError: If the run diverges, unless it is under a JAX transformation.

    Examples:
        >>> import jax, mkvjax as mk
        >>> method = mk.CAEA(horizon=30, dt=0.01, particles=256, clouds=16, burn_in=10)
        >>> result = mk.sensitivity(
        ...     mk.models.Linear(alpha=1.0, beta=0.5, sigma=1.0), lambda x: x[0] ** 2, method,
        ...     parameters="sigma", x0=[0.0], key=jax.random.key(0),
        ... )
        >>> print(f"{result.value['sigma']:.1f}")
        1.0
    """
    problem, placement = problem_for(method, model, f, x0, times), Placement.of(devices, split)
    with progress_bar(progress if isinstance(method, Adaptive) else False) as monitor:
        return differentiate(problem, parameters, method, key, placement, monitor)


def differentiate(
    problem: Problem,
    parameters: Names,
    method: Method,
    key: PRNGKeyArray,
    placement: Placement,
    monitor: Monitor,
) -> SensitivityResult:
    chosen, words = parameters_of(problem.model, parameters), words_of(key)
    if isinstance(method, FokkerPlanck):
        if is_transformed(problem, words):
            raise TypeError(
                "sensitivity with FokkerPlanck cannot be jitted, mapped or differentiated. Take "
                "jax.grad or jax.jacobian of an estimate with a result's plan."
            )
        average, slopes, errors = solved(problem, method, words, monitor, chosen)
        tables = slopes, np.zeros_like(slopes), errors
    elif isinstance(method, Adaptive):
        average, *tables = slopes_adaptively(problem, chosen, method, words, placement, monitor)
    else:
        return _pathwise(problem, chosen, terms_of(problem, method, placement), placement, words)
    outputs = _derivatives_of(average._outputs, chosen)
    arranged = outputs.arranged if isinstance(method, FokkerPlanck) else outputs.tree
    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(chosen)])[:-1]
    value, stderr, rmse = (
        arranged(
            np.concatenate([rows.T.ravel() for rows in np.split(table, ends)], dtype=problem.dtype)
        )
        for table in tables
    )
    return SensitivityResult(
        value,
        stderr,
        average,
        average.cost,
        {},
        {},
        outputs,
        rmse,
        average.converged,
        average.reason,
    )


def _pathwise(
    problem: Problem, chosen: Parameters, terms: list[Term], placement: Placement, words: Words
) -> SensitivityResult:
    for term in terms:
        check_fits(term, placement)
    arguments = chosen, terms, placement, words
    samples, tangents, inspection, jumps = fitting(_run_with_tangents, placement, *arguments)(
        *arguments
    )
    if not is_traced(samples):
        samples, tangents = jax.tree.map(_on_host, (samples, tangents))
        for term, each in zip(terms, samples, strict=True):
            raise_with_cause(term, placement, words, each)

    with np.errstate(all="ignore"):
        average = fixed_result(terms, summarise(terms, samples, inspection), cost_of(terms))
        summary, series = summarise(terms, tangents), series_of(terms[0], tangents[0])
        grows = variance_grows(series, problem.dtype)
    flags = {
        "not_finite": summary.findings.not_finite,
        "variance_grows": grows,
        "remembers_start": summary.findings.remembers_start & ~grows,
        "flat": (series == 0).all((0, 1)) & _varies(series_of(terms[0], samples[0]), chosen),
    }
    if "f" in jumps:
        in_f = _at_each_time(terms[0], jumps.pop("f"))
        flags["jump"] = _by_parameter(in_f, chosen) & ~flags["flat"]
    outputs = _derivatives_of(terms[0].outputs, chosen)
    value, stderr = (outputs.tree(flat.astype(problem.dtype)) for flat in summary[:2])
    cost = average.cost * (1 + sum(leaf.size for leaf in chosen.values()))
    return SensitivityResult(value, stderr, average, cost, on_device(flags), jumps, outputs)


def variance_grows(series: Series, dtype: Any) -> Flags:
    """Whether the last quarter of the run is noisier than the first, surely and by enough.

    Logarithms are compared, because a contractive model's derivative can have heavy tails.
    """
    xp = series.__array_namespace__()
    clouds, batches, outputs = series.shape
    if batches < 4:
        return no_flags(series)
    # Differences have lost the mean, and those of disjoint pairs are independent.
    noise = series[: clouds - 1 : 2] - series[1::2] if clouds > 1 else xp.diff(series, axis=1)
    floor = rounding(series[:, : batches // 4], dtype)[None] + float(np.finfo(dtype).tiny)
    early, late = (
        2 * xp.log(abs(quarter).mean(1) + floor)
        for quarter in (noise[:, : batches // 4], noise[:, -(batches // 4) :])
    )
    growth = late - early
    # At worst a quarter is one Gaussian draw, and the log ratio has standard deviation pi.
    by_chance = 4 * math.pi / math.sqrt(len(growth))
    if len(growth) > 1:
        by_chance = xp.minimum(by_chance, margin(across_clouds(growth), _FALSE_ALARMS / outputs))
    return growth.mean(0) > xp.maximum(by_chance, math.log(_LEAST_GROWTH))


def _run_with_tangents(
    chosen: Parameters, terms: list[Term], placement: Placement, key: Words
) -> tuple[list[Samples], list[Samples], Inspection, dict[str, Array]]:
    """Each term's samples, and their derivatives with a column for each output and parameter."""

    def run(values: Parameters) -> tuple[list[Any], list[Samples]]:
        samples = run_traced(with_model_parameters(terms, values), placement, key)
        return [(each.means, each.final) for each in samples], samples

    def columns(jacobian: Parameters, axes: int) -> Array:
        leaves = jax.tree.leaves(jacobian)
        return jnp.concatenate([leaf.reshape(*leaf.shape[:axes], -1) for leaf in leaves], -1)

    jacobians, samples = jax.jacfwd(run, has_aux=True)(chosen)
    tangents = [
        Samples(columns(means, 3), None if final is None else columns(final, 2), each.failed)
        for (means, final), each in zip(jacobians, samples, strict=True)
    ]
    inspection = inspect(terms[-1], placement, samples[-1].state)
    jumps = jumps_near(terms[0], samples[0].state)
    return [each._replace(state=None) for each in samples], tangents, inspection, jumps


def _derivatives_of(outputs: Outputs, chosen: Parameters) -> Outputs:
    """The layout of those columns."""
    leaves, structure = jax.tree.flatten(chosen)
    shapes = tuple(shape + leaf.shape for leaf in leaves for shape in outputs.shapes)
    return Outputs(structure.compose(outputs.structure), shapes, outputs.is_complex * len(leaves))


def _varies(series: Series, chosen: Parameters) -> Flags:
    """For each of those columns, whether its output is anything but a constant."""
    return _by_parameter((series != series[:1, :1]).any((0, 1)), chosen)


def _at_each_time(term: Term, flags: Flags) -> Flags:
    if not (schedule := term.grid.schedule):
        return flags
    outputs, count = term.stages[0].cloud.signature.outputs, len(schedule.times)
    return flags[outputs.stacking(count, 1) % outputs.size]


def _by_parameter(flags: Flags, chosen: Parameters) -> Flags:
    xp = flags.__array_namespace__()
    return xp.concatenate([xp.repeat(flags, leaf.size) for leaf in jax.tree.leaves(chosen)])


def _on_host(array: Array) -> np.ndarray:
    return np.asarray(array, np.float64 if eqx.is_inexact_array(array) else None)
