"""How particles stand to a model's events: beyond a barrier, or out of reach for good."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mkvjax._base.compile import evaluated

from .equation import Equation
from .law import Law

_DRAWS, _POINTS_IN_A_LAW = 1024, 256
_AT_ONCE = 4096  # particles, whose pairs with that law may be stored


def check_start(equation: Equation) -> None:
    """What is being traced cannot be checked here, and gets a warning with its result."""
    beyond = evaluated(starts_beyond, equation) if equation.signature.has_barriers else None
    if beyond is not None and beyond.any(1).all():
        event = equation.signature.events[beyond.sum(0).argmax()]
        raise ValueError(
            f"x0 lies on or beyond a barrier: {event.trigger} is not positive there. Start inside, "
            "or turn the level's sign: it must be positive until it falls to zero."
        )


def starts_beyond(equation: Equation) -> Bool[Array, "draws events"]:
    """For some draws of x0. A state is where its own run has put it, and is not looked at."""
    events = equation.signature.events
    if "salt" in equation.programs:
        return jnp.zeros((1, len(events)), bool)
    points = equation.first_points(_DRAWS)

    def at(x: Float[Array, " d"]) -> Bool[Array, " events"]:
        law = equation.law_of(points[:_POINTS_IN_A_LAW], x)
        beyond = jnp.stack([(equation.trigger(e, x, law) <= 0) & e.is_barrier for e in events])
        # The clouds of an earlier run may hold particles that have been absorbed.
        return beyond & ~_is_dead(equation, x, law) if equation.goes_on else beyond

    return jax.vmap(at)(points)


def are_all_dead(equation: Equation, cloud: Float[Array, "n d"], elapsed: Array) -> Bool[Array, ""]:
    def one(x: Float[Array, " d"]) -> Bool[Array, ""]:
        return _is_dead(equation, x, equation.law_of(cloud[:_POINTS_IN_A_LAW], x, elapsed=elapsed))

    return jax.lax.map(one, cloud, batch_size=_AT_ONCE).all()


def _is_dead(equation: Equation, x: Float[Array, " d"], law: Law) -> Bool[Array, ""]:
    """Whether it has no noise and no chance of a jump, and its drift nears no barrier.

    A NaN counts as none, since a mean over no survivors makes one.
    """
    drift = equation.drift(x, law)
    signs_of_life = [equation.noise_variances(x, law) > 0]
    if not equation.signature.has_barriers:
        signs_of_life.append(abs(drift) > 0)
    for event in equation.signature.events:
        trigger = functools.partial(equation.trigger, event, law=law)
        if event.is_barrier:
            signs_of_life.append(abs(jax.jvp(trigger, (x,), (drift,))[1]) > 0)
        else:  # A rate that reads the time may only be waiting.
            signs_of_life.append((trigger(x) > 0) | equation.programs[event.trigger].reads("time"))
    return ~jnp.stack([sign.any() for sign in signs_of_life]).any()
