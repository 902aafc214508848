"""A model's events, as the programs that an equation holds for them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from mkvjax._trace.sampling import joined
from mkvjax.events import Barrier

from .coefficients import Coefficients, as_real
from .law import Law
from .optional import declared_events


class Event(NamedTuple):
    place: int  # in the model's list
    is_barrier: bool

    @property
    def trigger(self) -> str:
        """The name of the program for its rate or its level."""
        return f"events[{self.place}].{'level' if self.is_barrier else 'rate'}"

    @property
    def to(self) -> str:
        return f"events[{self.place}].to"

    def trigger_at(
        self, form: Coefficients, model: Any, x: Float[Array, " d"], law: Law
    ) -> Float[Array, ""]:
        event = declared_events(model)[self.place]
        value = (event.level if self.is_barrier else event.rate)(x, form.seen(law))
        number = as_real(self.trigger, value, x)
        if number.size != 1:
            raise ValueError(
                f"{self.trigger} must return one number, got shape {number.shape}. For several, "
                "list an event for each."
            )
        if self.is_barrier and jnp.asarray(value).dtype == bool:
            raise TypeError(
                f"{self.trigger} returns true or false, but must be a number that falls to zero "
                "at the barrier, as `1 - x[0]` does at 1."
            )
        return number.reshape(())

    def destination(
        self, form: Coefficients, model: Any, x: Float[Array, " d"], words: "KeyWords", law: Law
    ) -> Float[Array, " d"]:
        key = jax.random.wrap_key_data(joined(words, (2,)), impl="threefry2x32")
        point = as_real(self.to, declared_events(model)[self.place].to(x, form.seen(law), key), x)
        if point.shape != x.shape:
            raise ValueError(
                f"{self.to} returned shape {point.shape}, but a particle has shape {x.shape}. It "
                "must return the whole new particle, as x.at[0].set(0.0) does."
            )
        return point


KeyWords = tuple[UInt32[Array, "*n"], UInt32[Array, "*n"]]


def events_of(model: Any) -> tuple[Event, ...]:
    listed = enumerate(declared_events(model))
    return tuple(Event(place, isinstance(event, Barrier)) for place, event in listed)
