"""Fits a model's parameters to stationary averages by stochastic gradient descent."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from mkvjax._averages.errorbars import FEWEST_BATCHES, along_time, margin
from mkvjax._averages.summary import cloud_values
from mkvjax._base.compile import call
from mkvjax._base.errors import DivergenceError, positive_count
from mkvjax._base.leaves import as_parameters
from mkvjax._base.node import node, static
from mkvjax._base.numerics import EXACT
from mkvjax._base.parameters import Names, Parameters, choose, parameters_of, with_parameters
from mkvjax._base.progress import progress_bar
from mkvjax._base.threefry import Words, derive, words_of
from mkvjax._estimators import CSAEA, ESAEA, MCA, AbstractMethod
from mkvjax._estimators.fixed import is_transformed, terms_of
from mkvjax._loop import programs
from mkvjax._loop.capacity import check_fits
from mkvjax._loop.devices import Devices, Placement
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Term
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.outputs import Outputs
from mkvjax._problem.problem import Observable, Problem, Start, prepare

if TYPE_CHECKING:
    from optax import GradientTransformation

Loss = Callable[[PyTree[Array], Any], Float[ArrayLike, ""]]

# Up to this many scalars, the clouds carry their derivatives from one step to the next.
_MOST_CARRIED = 8
_FALSE_ALARMS = 1e-4
_NEGLIGIBLE = 0.01


class History(NamedTuple):
    """A row for each step, taken before its update."""

    loss: Float[Array, " steps"]
    parameters: dict[str, Float[Array, "steps ..."]]
    averages: PyTree[Float[Array, "steps ..."]]


@dataclasses.dataclass(frozen=True)
class CalibrationResult:
    """A fitted model.

    Attributes:
        model: The model with the fitted parameters.
        parameters: Those, by dotted name: their means over the last quarter of the steps.
        history: The `loss`, `parameters` and `averages` of each step. The loss is corrected for
            the estimator's variance, so a squared loss can fall below zero.
        cost: The work of the simulations, without that of their derivatives.
        warnings: What is amiss, in words; empty if nothing is.
    """

    model: Any = dataclasses.field(repr=False)
    parameters: Parameters
    history: History = dataclasses.field(repr=False)
    cost: int
    warnings: tuple[str, ...]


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
    mode differentiates each step alone, and `burn_in` must cover the model's relaxation time.

    Args:
        method: What one step runs: a fixed method of interacting particles, with 2 or more clouds.
        parameters: The names of the fields to fit, as `"sigma"` or `["theta", "confining"]`.
        optimiser: Any Optax optimiser.
        steps: The number of its updates.
        targets: Shaped like the output of `f`. The loss is the sum of squared differences.
        loss: Instead of `targets`, a function `loss(averages, model)` that gives a scalar.
        positive: Those of `parameters` that must stay positive. Their logarithms are fitted.

    Raises:
        DivergenceError: If the particles, the loss or its gradient leave the finite numbers.
    """
    problem, placement, words = prepare(model, f, x0), Placement.of(devices), words_of(key)
    terms, steps = terms_of(problem, method, placement), positive_count("steps", steps)
    outputs = terms[0].stages[0].cloud.signature.outputs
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
    loss = as_parameters(loss, problem.dtype, "loss")
    fit = _Fit(problem, goal, loss, method, placement, optimiser, tuple(logged))
    free = chosen | {name: np.log(value) for name, value in logged.items()}
    state, records = call(_start, fit, free, words), []
    cost = sum(term.cost for term in terms)
    with progress_bar(progress) as monitor:
        monitor.begin("Calibrating", steps * cost)
        for step in range(steps):
            state, record = call(_step, fit, state, words, np.uint32(step))
            records.append(_checked(jax.device_get(record), step))
            monitor.advance(cost)

    rows = jax.tree.map(lambda *each: np.stack(each), *records)
    tail = jax.tree.map(lambda each: each[3 * steps // 4 :], rows)
    fitted = jax.device_put({name: each.mean(0) for name, each in tail.parameters.items()})
    losses, path = jax.device_put((rows.loss, rows.parameters))
    history = History(losses, path, outputs.tree(rows.averages))
    warnings = _warnings(rows, tail, goal, outputs)
    if state.slopes is None and not isinstance(method, MCA) and not terms[0].grid.edges[0]:
        warnings += (
            f"With more than {_MOST_CARRIED} scalar parameters each step's derivative starts from "
            "zero, so without a burn_in it is too small. Set burn_in to a few relaxation times.",
        )
    return CalibrationResult(
        with_parameters(model, fitted), fitted, history, steps * cost, warnings
    )


@node
class _Fit:
    problem: Problem
    targets: Float[np.ndarray, " outputs"] | None
    loss: Any
    method: AbstractMethod = static()
    placement: Placement = static()
    optimiser: Any = static()
    positive: tuple[str, ...] = static()

    def natural(self, free: Parameters) -> Parameters:
        return free | {name: jnp.exp(free[name]) for name in self.positive}


class _State(NamedTuple):
    free: Parameters  # what the optimiser sees: logarithms, where a parameter is positive
    optimiser: Any
    clouds: list[Any]
    slopes: list[Any] | None  # of `clouds`, with a last axis for the scalars in `free`


class _Record(NamedTuple):
    loss: Any
    parameters: Any
    averages: Any
    gradient: Any
    diverged: Any


def _start(fit: _Fit, free: Parameters, key: Words) -> _State:
    def started(term: Term) -> Any:
        keys = derive(key, term.stream, fit.placement.cloud_indices(0, term.clouds, term.clouds))
        return programs.start(term.stages[0], fit.placement, 1, keys).state

    clouds = [started(term) for term in terms_of(fit.problem, fit.method, fit.placement)]
    count = sum(leaf.size for leaf in free.values())
    slopes = jax.tree.map(lambda a: jnp.zeros((*a.shape, count), a.dtype), clouds)
    # A weak type would harden in the first update, and compile the step a second time.
    optimiser = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), fit.optimiser.init(free))
    return _State(free, optimiser, clouds, slopes if count <= _MOST_CARRIED else None)


def _step(fit: _Fit, state: _State, key: Words, step: Array) -> tuple[_State, _Record]:
    import optax  # here, so that importing mkvjax stays quick

    here, unravel = ravel_pytree(state.free)
    # Indices from the top are not those of any cloud.
    key = derive(key, 0, ~step)

    def evaluate(flat: Float[Array, " scalars"]) -> tuple[Any, Any]:
        clouds = state.clouds
        if state.slopes is not None:
            # To first order, where the clouds would be had the parameters always been `flat`.
            def shifted(a: Array, slope: Array) -> Array:
                return a + jnp.dot(slope, (flat - here).astype(a.dtype), precision=EXACT)

            clouds = jax.tree.map(shifted, clouds, state.slopes)
        loss, clouds, *seen = _jackknifed_loss(fit, unravel(flat), clouds, key)
        return (loss, clouds), (loss, clouds, *seen)

    def objective(flat: Float[Array, " scalars"]) -> tuple[Array, Any]:
        (loss, _), everything = evaluate(flat)
        return loss, everything

    if state.slopes is None:
        slopes, (gradient, everything) = None, jax.grad(objective, has_aux=True)(here)
    else:
        (gradient, slopes), everything = jax.jacfwd(evaluate, has_aux=True)(here)
    loss, clouds, averages, diverged = everything
    updates, optimiser = optax.with_extra_args_support(fit.optimiser).update(
        unravel(gradient),
        state.optimiser,
        state.free,
        value=loss,
        grad=unravel(gradient),
        value_fn=lambda free: objective(ravel_pytree(free)[0])[0],
    )
    free: Any = optax.apply_updates(state.free, updates)
    record = _Record(loss, fit.natural(state.free), averages, gradient, diverged)
    return _State(free, optimiser, clouds, slopes), record


def _jackknifed_loss(
    fit: _Fit, free: Parameters, clouds: list[Any], key: Words
) -> tuple[Float[Array, ""], list[Any], Float[Array, " outputs"], Array]:
    """Also gives the clouds at the end, the averages, and whether a cloud diverged."""
    model = with_parameters(fit.problem.model, fit.natural(free))
    terms = terms_of(dataclasses.replace(fit.problem, model=model), fit.method, fit.placement)
    pairs = zip(terms, clouds, strict=True)
    samples = [programs.run_whole(term, fit.placement, key, state) for term, state in pairs]
    values = [cloud_values(*pair) for pair in zip(terms, samples, strict=True)]
    first, second = (jnp.stack([v[half::2].mean(0) for v in values]).sum(0) for half in (0, 1))

    def loss(averages: Float[Array, " outputs"]) -> Float[Array, ""]:
        if fit.targets is not None:
            return jnp.sum((averages - fit.targets) ** 2)
        value = jnp.asarray(
            fit.loss(terms[0].stages[0].cloud.signature.outputs.tree(averages), model)
        )
        if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"loss must return one real number, got {jax.typeof(value)}.")
        return value.reshape(()).astype(averages.dtype)

    both = (first + second) / 2
    diverged = jnp.stack([each.failed.min() for each in samples]).min() < NEVER
    jackknifed = 2 * loss(both) - (loss(first) + loss(second)) / 2
    return jackknifed, [each.state for each in samples], both, diverged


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


def _checked(record: _Record, step: int) -> _Record:
    if record.diverged:
        cause = "some particles are NaN or infinite. Lower dt or the learning rate"
    elif not np.isfinite(record.loss):
        cause = "the loss is NaN or infinite. Check it and f, or lower the learning rate"
    elif not np.isfinite(record.gradient).all():
        cause = "the gradient is NaN or infinite. See what mkvjax.sensitivity warns of"
    else:
        return record
    scalars = [f"{name} = {v:.6g}" for name, v in record.parameters.items() if v.ndim == 0]
    where = f", with {', '.join(scalars)}" if scalars else ""
    raise DivergenceError(f"The calibration diverged in step {step}{where}: {cause}.")


def _warnings(
    rows: _Record, tail: _Record, targets: np.ndarray | None, outputs: Outputs
) -> tuple[str, ...]:
    if not rows.gradient.any():
        return (
            "The gradient is exactly zero: the parameters have no effect on the loss, or act "
            "only through a jump, such as an indicator in f. Smooth the jump.",
        )
    if len(tail.loss) < FEWEST_BATCHES:
        return (f"Convergence cannot be judged from fewer than {4 * FEWEST_BATCHES} steps.",)

    def noise(series: Float[np.ndarray, "steps columns"]) -> Any:
        variance = along_time(series[None].astype(np.float64), tuple(range(len(series) + 1)))
        # A smooth drift passes for slow noise, but it outruns a random walk of its own steps.
        walk = 2 * np.diff(series, axis=0).std(0) * np.sqrt(len(series))
        return np.minimum(margin(variance, _FALSE_ALARMS), walk)

    found, norm = [], np.linalg.norm
    steepest = norm(rows.gradient, axis=1).max()
    if norm(tail.gradient.mean(0)) > max(norm(noise(tail.gradient)), _NEGLIGIBLE * steepest):
        found.append(
            "The fit has not converged: the gradient does not average to zero over the last "
            "quarter of the steps. Raise steps or the learning rate."
        )
    if targets is not None:
        allowed = np.maximum(noise(tail.averages), _NEGLIGIBLE * abs(targets))
        if (missed := abs(tail.averages.mean(0) - targets) > allowed).any():
            found.append(
                f"The averages miss their targets{outputs.mention(missed)}: the fit needs more "
                "steps, or no values of these parameters reach them."
            )
    return tuple(found)
