"""All that there is to know of some clouds between two steps."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8, UInt32

from mkvjax._base.leaves import is_traced
from mkvjax._base.numerics import Sum
from mkvjax._base.threefry import derive
from mkvjax._estimators import AbstractMethod
from mkvjax._laws.tick import Epoch
from mkvjax._loop.onward import Drawn
from mkvjax._problem.layout import Layout
from mkvjax._problem.pitfalls import as_clouds
from mkvjax._problem.start import AbstractState, Clouds, finite_reals
from mkvjax._steps.cloud import CloudState
from mkvjax._steps.schemes import AbstractScheme

# Users store the leaves in their order, so another order or meaning is another format.
FORMAT = 1
_SALT = 2  # among the purposes that a cloud's key is derived for


class Elapsed(NamedTuple):
    """Steps of the method's length are only counted, which is exact and takes a GPU no launch."""

    steps: Int[Array, ""]  # and so the place in the noise
    other_steps: Int[Array, ""]
    other_time: Sum

    @classmethod
    def since(cls, time: Float[Array, ""]) -> "Elapsed":
        """No two leaves share a buffer, so that a state can be donated."""
        return cls(jnp.zeros((), np.int32), jnp.zeros((), np.int32), Sum.zero(time).plus(time))

    def after(self, steps: int | Int[Array, ""], other_dt: Float[Array, ""] | None) -> "Elapsed":
        if other_dt is None:
            return self._replace(steps=self.steps + steps)
        time = self.other_time.plus(other_dt * jnp.asarray(steps, other_dt.dtype))
        return Elapsed(self.steps + steps, self.other_steps + steps, time)


class State(AbstractState):
    """Clouds between two steps, as `mkvjax.init` and `mkvjax.step` return them.

    It is a pytree of arrays. `eqx.tree_serialise_leaves` saves it, and
    `eqx.tree_deserialise_leaves` reads it into any state of the same model and method.
    """

    _method: AbstractMethod = eqx.field(static=True)
    _scheme: AbstractScheme = eqx.field(static=True)
    _layout: Layout = eqx.field(static=True)
    # The version is this leaf's length, which Equinox checks on reading, and no step has to.
    _format: UInt8[Array, " version"]
    _keys: UInt32[Array, "clouds 2"]
    _elapsed: Elapsed
    _anchors: Float[Array, "count d"] | None
    _clouds: CloudState
    _drawn: Drawn | None

    @property
    def x(self) -> Any:
        """The particles, with the axes `(clouds, particles, ...)`: an array, a dict or a module."""
        return as_clouds(self._layout, self._clouds.x)

    @property
    def time(self) -> Float[Array, ""]:
        """The sum of the steps' lengths."""
        steps, other_steps, other_time = self._elapsed
        usual = (steps - other_steps).astype(other_time.rounded.dtype) * self._method.dt
        return usual + other_time.rounded

    def _epoch(self, is_usual: bool) -> Epoch:
        """For the next steps, which have the method's length or another."""
        steps, other_steps, other_time = self._elapsed
        return Epoch(other_steps, other_time.rounded) if is_usual else Epoch(steps, self.time)

    def replace(self, *, x: Any) -> "State":
        """The same state with other particles, shaped like `self.x`. The noise goes on."""
        old, size = self._alone()._clouds.columns, self._layout.size
        points = self._layout.vector("x", x, leading=(old.shape[0], old.shape[2]))
        new = jnp.asarray(finite_reals("x", points), old.dtype).mT
        moved = (new != old[:, :size]).any(1)
        carried = jax.vmap(self._scheme.after_move)(self._clouds.scheme, moved)
        columns = jnp.concatenate([new, old[:, size:]], 1)
        return dataclasses.replace(
            self, _clouds=self._clouds._replace(columns=columns, scheme=carried)
        )

    def __repr__(self) -> str:
        if not eqx.is_array(self._elapsed.steps) or is_traced(self):
            return "State(traced)"
        *_, clouds, _, particles = self._clouds.columns.shape
        time = np.array2string(np.asarray(self.time), precision=6, threshold=6)
        return f"State(clouds={clouds}, particles={particles}, time={time})"

    def _alone(self) -> "State":
        if self._keys.ndim != 2:
            raise ValueError(
                f"This is a stack of states, of shape {self._keys.shape[:-2]}, as vmap or scan "
                "returns. Map over it, or take one with jax.tree.map(lambda a: a[-1], states)."
            )
        return self

    def _as_start(self) -> tuple[Clouds, Layout]:
        salt = derive(self._alone()._keys[0], _SALT, self._elapsed.steps)
        return Clouds(self._clouds.x, salt, self.time), self._layout
