"""The class that users' models extend."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mkvjax.domains._space import Space
from mkvjax.events import Barrier, Jump
from mkvjax.events._kinds import takes

from .law import Law
from .layout import Layout, OnVectors, arrays_of, is_structured
from .optional import COMMON, declared_domain, declared_events

# The `checkpoint_name` that a drift may give its potential's value, which is then computed once.
POTENTIAL = "mkvjax_potential"


class Stratonovich(eqx.Module):
    """Marks what `diffusion` or `common_diffusion` returns as noise in Stratonovich's sense.

    The model then means `dX = drift dt + value o dW`, and the drift's correction is derived.
    """

    value: Float[ArrayLike, "..."]


class AbstractModel(eqx.Module):
    """The equation `dX = drift(X, law) dt + diffusion(X, law) dW`, where `law.time` is t.

    Every method sees one particle, of shape `(d,)`, or a dict or a module if `x0` is one.
    Seven more methods are optional:

    - `features(self, y)`, any pytree, whose mean is `law.features`, at O(N) a step;
    - `kernel(self, x, y)`, any pytree, whose mean over y is `law.kernel`, at O(N^2) a step. The
      mean includes y = x, so a singular kernel has to leave that term out. As
      `kernel(self, x, y, law)` it may read the law's other views;
    - `kernel_radius(self)`, the distance beyond which pairs add nothing, which brings that cost to
      O(N); or `(radius, coordinates)`, where only those coordinates are a position;
    - `batch(self, key)`, any pytree, which is drawn anew for each cloud and step as `law.batch`;
    - `domain(self)`, one of `mkvjax.domains` or a list of them, where the particles live;
    - `common_diffusion(self, x, law)`, shaped as `diffusion` is, for Brownian motions that all
      particles of a cloud share. The law is then the cloud's, given that noise;
    - `events(self)`, a list of `mkvjax.events`: jumps, and barriers.
    """

    @abc.abstractmethod
    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        """The drift of the particle at `x`."""

    @abc.abstractmethod
    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[ArrayLike, "..."] | Stratonovich:
        """The noise: shape `()` is isotropic, `(d,)` diagonal and `(d, k)` a full matrix.

        It is Ito's, unless it is wrapped in `mkvjax.Stratonovich`.
        """

    def _on_vectors(self, layout: Layout) -> Any:
        """The same equation for the entries of a dict or a module, laid end to end."""
        return _VectorModel(self, layout)

    def _hidden_coordinates(self, dim: int) -> int:
        """How many follow the user's `dim`. They start at 0, and only the model sees them."""
        return 0

    def _space_of(self, domain: Any, dim: int, dtype: Any) -> Space:
        """Its domain over all `dim` coordinates, the hidden ones too."""
        return Space.of(domain, dim, dtype)

    def _check_start(self, is_random: bool, points: Callable[[], np.ndarray | None]) -> None:
        """Raises if this model cannot start so. `points` gives None if x0 is being traced."""

    def _in_the_limit(self) -> "AbstractModel":
        """The same for infinitely many particles, if it corrects for their number."""
        return self

    def _remedy(self) -> str | None:
        """What to do about a run that diverges, if this model knows better than others."""
        return None

    def _potential_name(self) -> str | None:
        """The field that holds the function whose gradient the drift follows, if there is one.

        Its gradient says nothing of where it is infinite, or jumps, so its value is watched.
        """
        return None

    def _potential(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.reshape(getattr(self, self._potential_name() or "")(x), ())


def required_arguments(function: Callable[..., Any]) -> tuple[int, list[str]]:
    """The number of positional arguments without a default, and the names of all."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a builtin without a signature
        return 0, []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional), [p.name for p in parameters]


def kernel_at(model: Any, x: Any, y: Any, law: Law) -> Any:
    required, names = required_arguments(model.kernel)
    if "law" in names[2:] and required < 3:
        return model.kernel(x, y, law=law)
    return model.kernel(x, y, law) if required == 3 else model.kernel(x, y)


class _VectorModel(OnVectors):
    def __getattr__(self, name: str) -> Any:
        """The optional methods are there only if the model has them."""
        found = super().__getattr__(name)
        if name in ("features", "_potential") and callable(found):
            return self._given_states(found)
        if name == "kernel" and callable(found):
            return self._kernel_on_vectors
        if name == COMMON and takes(found, 2):
            return functools.partial(self._noise, COMMON)
        if name == "events" and (events := declared_events(self._inner)):
            return [*map(self._event_on_vectors, events)]
        if name == "domain":
            return self._layout.domain(declared_domain(self._inner))
        return found

    def _kernel_on_vectors(self, x: Float[Array, " d"], y: Float[Array, " d"], law: Law) -> Any:
        layout = self._layout
        x, y, law = layout.arranged(x), layout.arranged(y), layout.law(law)
        return arrays_of(kernel_at(self._inner, x, y, law))

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        layout = self._layout
        return layout.vector("drift", self._inner.drift(layout.arranged(x), layout.law(law)))

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Any:
        return self._noise("diffusion", x, law)

    def _noise(self, name: str, x: Float[Array, " d"], law: Law) -> Any:
        layout = self._layout
        noise = getattr(self._inner, name)(layout.arranged(x), layout.law(law))
        value = noise.value if isinstance(noise, Stratonovich) else noise
        if is_structured(value) or jnp.shape(value):
            value = layout.vector(name, value, spreads=True)
        return Stratonovich(value) if isinstance(noise, Stratonovich) else value

    def _event_on_vectors(self, event: Jump | Barrier) -> Jump | Barrier:
        layout = self._layout

        def given(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda x, law, *key: function(layout.arranged(x), layout.law(law), *key)

        def to(x: Float[Array, " d"], law: Law, key: Array) -> Float[Array, " d"]:
            return layout.vector("An event's `to`", given(event.to)(x, law, key))

        if isinstance(event, Jump):
            return Jump(given(event.rate), to)
        return Barrier(given(event.level), to)
