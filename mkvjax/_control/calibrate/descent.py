"""One compiled step: the clouds go on, and the parameters descend on the loss."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mkvjax._averages.summary import cloud_values
from mkvjax._base.node import node, static
from mkvjax._base.numerics import EXACT
from mkvjax._base.parameters import Parameters, with_parameters
from mkvjax._base.threefry import Words, derive
from mkvjax._estimators import AbstractMethod
from mkvjax._estimators.fixed import terms_of
from mkvjax._loop import programs
from mkvjax._loop.devices import Placement
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Term
from mkvjax._problem.problem import Problem

# Up to this many scalars, the clouds carry their derivatives from one step to the next.
MOST_CARRIED = 8


@node
class Fit:
    problem: Problem
    targets: Float[np.ndarray, " outputs"] | None
    loss: Any
    method: AbstractMethod = static()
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

    clouds = [started(term) for term in terms_of(fit.problem, fit.method, fit.placement)]
    count = sum(leaf.size for leaf in free.values())
    slopes = jax.tree.map(lambda a: jnp.zeros((*a.shape, count), a.dtype), clouds)
    # A weak type would harden in the first update, and compile the step a second time.
    optimiser = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), fit.optimiser.init(free))
    return State(free, optimiser, clouds, slopes if count <= MOST_CARRIED else None)


def descend(fit: Fit, state: State, key: Words, step: Array) -> tuple[State, Record]:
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
    record = Record(loss, fit.natural(state.free), averages, gradient, diverged)
    return State(free, optimiser, clouds, slopes), record


def _jackknifed_loss(
    fit: Fit, free: Parameters, clouds: list[Any], key: Words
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
