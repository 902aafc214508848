import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, Float, PRNGKeyArray

OfAParticle = Callable[[Any, Any], Float[ArrayLike, ""]]
Destination = Callable[[Any, Any, PRNGKeyArray], Any]


class AbstractEvent(eqx.Module):
    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            arguments = ("x", "law", "key")[: 2 + (field.name == "to")]
            if not takes(function := getattr(self, field.name), len(arguments)):
                raise TypeError(
                    f"{field.name} of a {type(self).__name__} must be a function, as "
                    f"`lambda {', '.join(arguments)}: ...`, got {function!r:.80}."
                )


class Jump(AbstractEvent):
    """At its `rate`, a particle moves to `to(x, law, key)`.

    Attributes:
        rate: `rate(x, law)`, a number that is not negative: the mean count of jumps in unit time.
        to: Gives the new particle, shaped like `x`. The key is new for each particle and jump.

    Examples:
        >>> import jax, mkvjax as mk
        >>> upwards = mk.events.Jump(
        ...     rate=lambda x, law: 2.0, to=lambda x, law, key: x + jax.random.exponential(key)
        ... )
    """

    rate: OfAParticle
    to: Destination


class Barrier(AbstractEvent):
    """When its `level` falls to zero, a particle moves to `to(x, law, key)`.

    A crossing between two steps counts too, with the chance that a Brownian bridge gives it (Gobet,
    Stochastic Processes and their Applications 87, 2000).

    Attributes:
        level: `level(x, law)`, a number that is positive inside, and smooth near its zero.
        to: Is given the point on the barrier, and gives the new particle, shaped like it.

    Examples:
        >>> import jax.numpy as jnp, mkvjax as mk
        >>> spike = mk.events.Barrier(
        ...     level=lambda x, law: 1.0 - x[0], to=lambda x, law, key: jnp.zeros(1)
        ... )
    """

    level: OfAParticle
    to: Destination


def takes(function: Any, count: int) -> bool:
    """Whether it can be called with this many arguments."""
    if not callable(function):
        return False
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # a builtin without a signature
        pass
    return True
