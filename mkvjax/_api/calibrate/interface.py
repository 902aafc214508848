"""What a user gives to a calibration, and gets back."""

import collections
import dataclasses
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from mkvjax._averages.result import inspection_warnings
from mkvjax._base.compile import call
from mkvjax._base.context import entry_point
from mkvjax._base.errors import positive_count
from mkvjax._base.leaves import as_parameters
from mkvjax._base.monitor import Monitor
from mkvjax._base.parameters import Names, Parameters, choose, parameters_of, with_parameters
from mkvjax._base.progress import progress_bar
from mkvjax._base.tables import Row, Tabular, rows_of
from mkvjax._base.threefry import Words, words_of
from mkvjax._estimators import CSAEA, ESAEA, AbstractMethod
from mkvjax._estimators.fixed import is_transformed, terms_of
from mkvjax._loop.capacity import check_fits, fitting
from mkvjax._loop.devices import Devices, Placement
from mkvjax._loop.driver import Run
from mkvjax._loop.inspection import inspect, jumps_near
from mkvjax._loop.term import Term
from mkvjax._problem.discontinuities import jump_warnings
from mkvjax._problem.equation import with_model_parameters
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.outputs import Outputs
from mkvjax._problem.problem import Observable, Problem, prepare
from mkvjax._problem.start import Start
from mkvjax._problem.tracing import traced
from mkvjax._trace.program import Program

from .descent import Calibration, State, descend, first_state, updated
from .truncation import STEPS_KEPT, lost_share
from .verdict import checked, meets_targets, truncation_warnings, warnings_of

if TYPE_CHECKING:
    from optax import GradientTransformation

Loss = Callable[[PyTree[Array], Any], Float[ArrayLike, ""]]


class History(NamedTuple):
    """A row for each step, taken before its update."""

    loss: Float[Array, " steps"]
    parameters: dict[str, Float[Array, "steps ..."]]
    averages: PyTree[Float[Array, "steps ..."]]


@dataclasses.dataclass(frozen=True, repr=False)
class CalibrationResult(Tabular):
    """A fitted model.

    Attributes:
        model: The model with the fitted parameters.
        parameters: Those, by dotted name: their means over the last quarter of the steps.
        history: The `loss`, `parameters` and `averages` of each step. The loss is corrected for
            the estimator's variance, so a squared loss can fall below zero.
        cost: The work of the simulations, without that of their derivatives.
        warnings: What is amiss, in words; empty if nothing is.
    """

    model: Any
    parameters: Parameters
    history: History
    cost: int
    warnings: tuple[str, ...]

    def _rows(self) -> list[Row]:
        path = self.history.parameters
        first = {name: each[0] for name, each in path.items()}
        spread = {name: np.std(each[3 * len(each) // 4 :], 0) for name, each in path.items()}
        return [*rows_of("parameter", start=first, value=self.parameters, spread=spread)]

    def _notes_shown(self) -> list[str]:
        losses = self.history.loss
        return [
            f"The loss went from {losses[0]:.2g} to {np.mean(losses[3 * len(losses) // 4 :]):.2g}. "
            "spread is that of the last quarter of the steps, and leaves out the bias."
        ]


@entry_point
def calibrate(
    model: AbstractModel,
    f: Observable,
    method: AbstractMethod,
    *,
    parameters: Names,
    optimiser: "GradientTransformation",
    steps: int,
    x0: Start,
    key: PRNGKeyArray,
    times: Float[ArrayLike, " times"] | list[float] | None = None,
    targets: PyTree[ArrayLike] | None = None,
    loss: Loss | None = None,
    positive: Names = (),
    devices: Devices = None,
    progress: bool = False,
) -> CalibrationResult:
    """Fits parameters so that the averages of `f` match `targets`, or minimise `loss`.

    Each step runs `method` on from where the last one left its clouds, with new noise. With A
    and B the averages over the two halves of the clouds, it descends on the jackknifed loss
    `2 L((A + B) / 2) - (L(A) + L(B)) / 2`. For a squared loss that is `(A - t) (B - t)`, which
    the estimator's variance does not bias.

    With up to 8 scalar parameters, the clouds keep their derivatives too. With more, reverse
    mode differentiates each step alone, and `burn_in` must cover a few relaxation times. A
    warning says if it does not.

    Args:
        method: What one step runs: a fixed method of interacting particles, with 2 or more clouds.
        parameters: The names of the fields to fit, as `"sigma"` or `["theta", "confining"]`.
        optimiser: An Optax optimiser of plain parameters. Any other is refused by name.
        steps: The number of its updates.
        times: If given, the averages are the curve of `evolve`, with time as the first axis of
            each. Every step then runs from `x0`, and has the whole gradient.
        targets: Shaped like the output of `f`. The loss is the sum of squared differences.
        loss: Instead of `targets`, a function `loss(averages, model)` that gives a scalar.
        positive: Those of `parameters` that must stay positive. Their logarithms are fitted.

    Raises:
        DivergenceError: If the particles, the loss or its gradient leave the finite numbers.
    """
    problem, placement, words = prepare(model, f, x0, times), Placement.of(devices), words_of(key)
    if getattr(method, "controls", None):  # They would be fitted to the first parameters only.
        method = dataclasses.replace(method, controls=None)
    terms, steps = terms_of(problem, method, placement), positive_count("steps", steps)
    outputs = terms[0].outputs
    _check_run(method, terms, placement, words)
    if (targets is None) == (loss is None):
        raise TypeError("Give either targets or loss, and not both.")
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise TypeError(f"optimiser must be Optax's, as optax.adam(0.05), got {optimiser!r}.")
    chosen = parameters_of(problem.model, parameters)
    logged = choose("positive", positive, chosen)
    for name, value in logged.items():
        if not (value > 0).all():
            raise ValueError(f"{name} is to stay positive, so it must start so, got {value}.")

    goal = None if targets is None else _flat_targets(targets, outputs, problem.dtype)
    if loss is None:
        like = np.zeros(outputs.size, problem.dtype), chosen
        objective = traced("loss", lambda goal, flat, _: jnp.sum((flat - goal) ** 2), goal, *like)
    else:
        objective = _traced_loss(loss, problem, outputs, chosen)
    calibration = Calibration(terms, objective, placement, optimiser, tuple(logged))
    free = chosen | {name: np.log(value) for name, value in logged.items()}
    _check_optimiser(optimiser, chosen)
    state, records = call(first_state, calibration, free, words), []
    fitting(descend, placement, calibration, state, words, np.uint32(0))
    cost, kept = sum(term.cost for term in terms), collections.deque(maxlen=STEPS_KEPT)

    def cause(values: Parameters) -> str | None:
        """From a run of as many steps as have been taken, with the last parameters."""
        method_so_far = dataclasses.replace(method, horizon=method.horizon * (len(records) + 1))
        for term in with_model_parameters(terms_of(problem, method_so_far, placement), values):
            if fault := Run(term, placement, words).finish(Monitor()).fault:
                return fault.text
        return None

    with progress_bar(progress) as monitor:
        monitor.begin("Calibrating", steps * cost)
        for step in range(steps):
            if state.later is not None and times is None:
                kept.append((step, state))
            state, record, _ = call(descend, calibration, state, words, np.uint32(step))
            records.append(checked(jax.device_get(record), step, cause))
            monitor.advance(cost)

    rows = jax.tree.map(lambda *each: np.stack(each), *records)
    tail = jax.tree.map(lambda each: each[3 * steps // 4 :], rows)
    fitted = jax.device_put({name: each.mean(0) for name, each in tail.parameters.items()})
    losses, path = jax.device_put((rows.loss, rows.parameters))
    history = History(losses, path, outputs.tree(rows.averages))
    warnings = warnings_of(rows, tail, goal, outputs)
    last = with_model_parameters(terms, fitted)
    warnings += inspection_warnings(inspect(last[-1], placement, state.clouds[-1]))
    warnings += jump_warnings(call(jumps_near, last[0], state.clouds[0]))
    # A gradient that is too small still vanishes where the targets are met.
    if kept and not (terms[0].grid.edges[0] and meets_targets(tail, goal)):
        warnings += truncation_warnings(lost_share(calibration, kept, words), terms[0].at_end)
    return CalibrationResult(
        with_parameters(model, fitted), fitted, history, steps * cost, warnings
    )


def _check_run(method: AbstractMethod, terms: list[Term], placement: Placement, key: Words) -> None:
    if is_transformed(terms, key):
        raise TypeError("calibrate compiles its own step: call it outside jit, vmap and grad.")
    if isinstance(method, ESAEA | CSAEA):
        raise TypeError(
            "A self-interacting cloud would remember earlier parameters. Calibrate with CAEA."
        )
    for term in terms:
        if term.clouds < 2:
            raise ValueError(
                "calibrate needs clouds of at least 2, on every level: independent clouds keep "
                "the estimator's variance out of the loss."
            )
        check_fits(term, placement)


def _check_optimiser(optimiser: Any, free: Parameters) -> None:
    """Tries one update on a stand-in for the loss."""
    kinds = []

    def objective(values: Parameters) -> Array:
        return jnp.sum(ravel_pytree(values)[0] ** 2)

    def update(values: Parameters) -> Parameters:
        inner = optimiser.init(values)
        kinds.extend(re.findall(r"(\w+)State\b", str(jax.tree.structure(inner))))
        return updated(optimiser, State(values, inner, []), objective(values), values, objective)[0]

    try:
        if jax.tree.map(jnp.shape, jax.eval_shape(update, free)) != jax.tree.map(np.shape, free):
            raise ValueError("its updates have other shapes than the parameters")
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        name = ", ".join(dict.fromkeys(kind.lower() for kind in kinds if kind != "Empty"))
        raise TypeError(
            f"calibrate cannot use this optimiser ({name}): it must update plain parameters from "
            f"a gradient and the loss, as optax.adam does. It failed with: {error}"
        ) from error


def _traced_loss(loss: Loss, problem: Problem, outputs: Outputs, chosen: Parameters) -> Program:
    def scalar(owner: tuple[Loss, Any], flat: Array, values: Parameters) -> Float[Array, ""]:
        value = jnp.asarray(owner[0](outputs.tree(flat), with_parameters(owner[1], values)))
        if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"loss must return one real number, got {jax.typeof(value)}.")
        return value.reshape(()).astype(flat.dtype)

    owner = as_parameters(loss, problem.dtype, "loss"), problem.model
    return traced("loss", scalar, owner, np.zeros(outputs.size, problem.dtype), chosen)


def _flat_targets(targets: Any, outputs: Outputs, dtype: np.dtype) -> Float[np.ndarray, " outputs"]:
    expected = jax.tree.unflatten(outputs.structure, outputs.shapes)
    try:
        leaves = [np.asarray(leaf) for leaf in outputs.structure.flatten_up_to(targets)]
        pairs = zip(leaves, outputs.shapes, strict=True)
        leaves = [np.broadcast_to(leaf, shape) for leaf, shape in pairs]
        flat = np.concatenate(outputs.pieces(jax.tree.unflatten(outputs.structure, leaves), dtype))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"targets must be numbers shaped like the output of f, {expected}, got {targets!r}."
        ) from error
    if not np.isfinite(flat).all():
        raise ValueError(f"targets must be finite, got {targets!r}.")
    return flat
