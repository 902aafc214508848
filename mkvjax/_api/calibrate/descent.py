"""One compiled step: the clouds go on, and the parameters descend on the loss.

Both modes differentiate one function. Forward mode can carry its derivatives from step to step, and
so has the stationary gradient, but pays for each scalar. Reverse mode pays once, and sees one step.
"""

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
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.equation import with_model_parameters
from mkvjax._trace.program import Program

# Up to this many scalars, the clouds carry their derivatives from one step to the next.
MOST_CARRIED = 8


@node
class Calibration:
    """What stays the same in all steps."""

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
    # In forward mode, the derivatives of `clouds`, with a last axis for the scalars in `free`.
    slopes: list[Any] | None = None
    # In reverse mode, those of later losses in the clouds that the step will leave. The descent
    # cannot know them yet, and takes zeros.
    later: list[Any] | None = None


class Record(NamedTuple):
    loss: Any
    parameters: Any
    averages: Any
    gradient: Any
    diverged: Any


class PulledBack(NamedTuple):
    """From reverse mode, the derivatives of a step's loss and of later ones through its run."""

    free: Parameters
    clouds: list[Any]  # those that the step began with


def first_state(calibration: Calibration, free: Parameters, key: Words) -> State:
    clouds = [programs.start_all(t, calibration.placement, key).state for t in calibration.terms]
    # A weak type would harden in the first update, and compile the step a second time.
    inner = calibration.optimiser.init(free)
    state = State(free, jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), inner), clouds)
    if (count := sum(leaf.size for leaf in free.values())) > MOST_CARRIED:
        return state._replace(later=jax.tree.map(jnp.zeros_like, clouds))
    slopes = jax.tree.map(lambda a: jnp.zeros((*a.shape, count), a.dtype), clouds)
    return state._replace(slopes=slopes)


def descend(
    calibration: Calibration, state: State, key: Words, step: Array
) -> tuple[State, Record, PulledBack | None]:
    here, unravel = ravel_pytree(state.free)
    # Indices from the top are not those of any cloud.
    key = derive(key, 0, ~step)

    def evaluate(in_run: Array, in_loss: Array, clouds: list[Any]) -> tuple[Any, Any]:
        found = _jackknifed_loss(calibration, unravel(in_run), unravel(in_loss), clouds, key, step)
        return found[:2], found

    def at(flat: Float[Array, " scalars"]) -> tuple[Any, Any]:
        def shifted(a: Array, slope: Array) -> Array:
            """To first order, where the clouds would be had the parameters always been `flat`."""
            return a + jnp.dot(slope, (flat - here).astype(a.dtype), precision=EXACT)

        if state.slopes is None:
            return evaluate(flat, flat, state.clouds)
        return evaluate(flat, flat, jax.tree.map(shifted, state.clouds, state.slopes))

    slopes = pulled = None
    if state.slopes is None:
        _, pull_back, found = jax.vjp(evaluate, here, here, state.clouds, has_aux=True)
        through_run, direct, earlier = pull_back((jnp.ones_like(found[0]), state.later))
        gradient, pulled = through_run + direct, PulledBack(unravel(through_run), earlier)
    else:
        (gradient, slopes), found = jax.jacfwd(at, has_aux=True)(here)
    loss, clouds, averages, diverged = found
    free, optimiser = updated(
        calibration.optimiser,
        state,
        loss,
        unravel(gradient),
        lambda free: at(ravel_pytree(free)[0])[0][0],
    )
    record = Record(loss, calibration.natural(state.free), averages, gradient, diverged)
    return State(free, optimiser, clouds, slopes, state.later), record, pulled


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
    calibration: Calibration,
    in_run: Parameters,
    in_loss: Parameters,
    clouds: list[Any],
    key: Words,
    runs: Array,
) -> tuple[Float[Array, ""], list[Any], Float[Array, " outputs"], Array]:
    """Also gives the clouds at the end, the averages, and whether a cloud diverged."""
    terms = with_model_parameters(calibration.terms, calibration.natural(in_run))

    def run(term: Term, state: Any) -> Samples:
        """A curve starts anew each time."""
        begun = () if term.grid.schedule else (state, runs.astype(jnp.int32) * term.grid.steps)
        return programs.run_whole(term, calibration.placement, key, *begun)

    samples = [*map(run, terms, clouds)]
    values = [cloud_values(*pair) for pair in zip(terms, samples, strict=True)]
    first, second = (jnp.stack([v[half::2].mean(0) for v in values]).sum(0) for half in (0, 1))

    def loss(averages: Float[Array, " outputs"]) -> Float[Array, ""]:
        return calibration.loss(averages, calibration.natural(in_loss))

    both = (first + second) / 2
    diverged = jnp.stack([each.failed.min() for each in samples]).min() < NEVER
    jackknifed = 2 * loss(both) - (loss(first) + loss(second)) / 2
    return jackknifed, [each.state for each in samples], both, diverged
