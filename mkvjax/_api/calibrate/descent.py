"""One compiled step: the clouds go on, and the parameters descend on the loss."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mkvjax._averages.summary import cloud_values
from mkvjax._base.node import node, static
from mkvjax._base.numerics import EXACT
from mkvjax._base.parameters import Parameters
from mkvjax._base.threefry import Words, derive
from mkvjax._loop import programs
from mkvjax._loop.devices import Placement
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Term
from mkvjax._problem.equation import with_model_parameters
from mkvjax._trace.program import Program

# Up to this many scalars, the clouds carry their derivatives from one step to the next.
MOST_CARRIED = 8


@node
class Fit:
    terms: list[Term]
    loss: Program  # of the flat averages and the fitted parameters
    placement: Placement = static()
    optimiser: Any = static()
    positive: tuple[str, ...] = static()

    def natural(self, free: Parameters) -> Parameters:
        return free | {name: jnp.exp(free[name]) for name in self.positive}


class State(NamedTuple):
    free: Parameters  # what the optimiser sees: logarithms, where a parameter is positive
    optimiser: Any
    clouds: list[Any]
    slopes: list[Any] | None  # of `clouds`, with a last axis for the scalars in `free`


class Record(NamedTuple):
    loss: Any
    parameters: Any
    averages: Any
    gradient: Any
    diverged: Any


def first_state(fit: Fit, free: Parameters, key: Words) -> State:
    def started(term: Term) -> Any:
        keys = derive(key, term.stream, fit.placement.cloud_indices(0, term.clouds, term.clouds))
        return programs.start(term.stages[0], fit.placement, 1, keys).state

    clouds = [started(term) for term in fit.terms]
    count = sum(leaf.size for leaf in free.values())
    slopes = jax.tree.map(lambda a: jnp.zeros((*a.shape, count), a.dtype), clouds)
    # A weak type would harden in the first update, and compile the step a second time.
    optimiser = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), fit.optimiser.init(free))
    return State(free, optimiser, clouds, slopes if count <= MOST_CARRIED else None)


def descend(fit: Fit, state: State, key: Words, step: Array) -> tuple[State, Record]:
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
        loss, clouds, *seen = _jackknifed_loss(fit, unravel(flat), clouds, key, step)
        return (loss, clouds), (loss, clouds, *seen)

    def objective(flat: Float[Array, " scalars"]) -> tuple[Array, Any]:
        (loss, _), everything = evaluate(flat)
        return loss, everything

    if state.slopes is None:
        slopes, (gradient, everything) = None, jax.grad(objective, has_aux=True)(here)
    else:
        (gradient, slopes), everything = jax.jacfwd(evaluate, has_aux=True)(here)
    loss, clouds, averages, diverged = everything
    free, optimiser = updated(
        fit.optimiser,
        state,
        loss,
        unravel(gradient),
        lambda free: objective(ravel_pytree(free)[0])[0],
    )
    record = Record(loss, fit.natural(state.free), averages, gradient, diverged)
    return State(free, optimiser, clouds, slopes), record


def updated(
    optimiser: Any, state: State, loss: Array, gradient: Parameters, objective: Callable[..., Array]
) -> tuple[Parameters, Any]:
    """The next parameters, and the optimiser's state. It is offered all that Optax's may ask."""
    import optax  # here, so that importing mkvjax stays quick

    update = functools.partial(
        optax.with_extra_args_support(optimiser).update, gradient, state.optimiser, state.free
    )
    try:
        updates, inner = update(value=loss, grad=gradient, value_fn=objective)
    except (TypeError, ValueError) as error:
        # Sophia has its own name for the function, which a line search would refuse.
        if "obj_fn" not in str(error):
            raise
        updates, inner = update(value=loss, obj_fn=objective)
    return optax.apply_updates(state.free, updates), inner  # pyright: ignore[reportReturnType]


def _jackknifed_loss(
    fit: Fit, free: Parameters, clouds: list[Any], key: Words, runs: Array
) -> tuple[Float[Array, ""], list[Any], Float[Array, " outputs"], Array]:
    """Also gives the clouds at the end, the averages, and whether a cloud diverged."""
    natural = fit.natural(free)
    terms = with_model_parameters(fit.terms, natural)
    samples = [
        programs.run_whole(
            term, fit.placement, key, state, runs.astype(jnp.int32) * term.grid.steps
        )
        for term, state in zip(terms, clouds, strict=True)
    ]
    values = [cloud_values(*pair) for pair in zip(terms, samples, strict=True)]
    first, second = (jnp.stack([v[half::2].mean(0) for v in values]).sum(0) for half in (0, 1))

    def loss(averages: Float[Array, " outputs"]) -> Float[Array, ""]:
        return fit.loss(averages, natural)

    both = (first + second) / 2
    diverged = jnp.stack([each.failed.min() for each in samples]).min() < NEVER
    jackknifed = 2 * loss(both) - (loss(first) + loss(second)) / 2
    return jackknifed, [each.state for each in samples], both, diverged
