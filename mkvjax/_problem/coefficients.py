"""A model's methods in the one form that is traced: Ito's, on the model's domain."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from mkvjax._base.numerics import times
from mkvjax._base.threefry import Words

from .geometry import space_of
from .law import Law, without_keys
from .model import AbstractModel, Stratonovich, kernel_at
from .optional import cuts_itself
from .reach import reach_of

# Up to this many Brownian motions, a term for each vectorises better than a map over them.
_FEW_MOTIONS = 4


def as_inexact(tree: PyTree[Any], dtype: Any) -> PyTree[Array]:
    """Features and kernels are averaged, so that counts and indicators become reals."""
    wide = jax.dtypes.canonicalize_dtype(jnp.complex64 if dtype == jnp.float32 else jnp.complex128)
    return jax.tree.map(lambda a: jnp.asarray(a, wide if jnp.iscomplexobj(a) else dtype), tree)


@dataclasses.dataclass(frozen=True)
class Coefficients:
    """Functions of the model, a point and the law.

    Stratonovich noise that reads the kernel varies with x through it too. The kernel's view is
    then `sloped`: a pair of the mean and its Jacobian.
    """

    sloped: bool = False

    def seen(self, law: Law) -> Law:
        """As the user's functions are given it."""
        return law._with(kernel=law.kernel[0]) if self.sloped else law

    def features(self, model: Any, y: Float[Array, " d"]) -> PyTree[Array]:
        return as_inexact(model.features(y), y.dtype)

    def kernel(
        self, model: Any, x: Float[Array, " d"], y: Float[Array, " d"], law: Law
    ) -> PyTree[Array]:
        space = space_of(model, len(x), x.dtype)
        y = y if space is None else space.nearest(x, y)
        reach = None if cuts_itself(model) else reach_of(model, len(x), x.dtype)

        def at(x: Float[Array, " d"]) -> PyTree[Array]:
            if reach is None:
                return as_inexact(kernel_at(model, x, y, law), x.dtype)
            # Beyond its radius it may be NaN, and so is asked at y = x, where it must be finite.
            is_near = reach.holds(x, y)
            values = as_inexact(kernel_at(model, x, jnp.where(is_near, y, x), law), x.dtype)
            return jax.tree.map(lambda value: jnp.where(is_near, value, 0), values)

        if not self.sloped:
            return at(x)
        # A distance has no slope where a particle meets itself.
        return at(x), jax.tree.map(lambda a: jnp.where((x == y).all(), 0, a), jax.jacfwd(at)(x))

    def batch(self, dtype: Any, model: Any, words: Words) -> PyTree[Array]:
        drawn = without_keys(model.batch(jax.random.wrap_key_data(words, impl="threefry2x32")))
        leaves = jax.tree.leaves(drawn)
        if not (leaves and all(map(eqx.is_array_like, leaves))):
            raise TypeError(f"batch must return an array, or a pytree of them, got {drawn!r:.80}.")
        arrays = jax.tree.map(jnp.asarray, drawn)
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, arrays)

    def noise(self, name: str, model: AbstractModel, x: Array, law: Law) -> Array | Stratonovich:
        """As the model's method of that name gives it."""
        value = getattr(model, name)(x, self.seen(law))
        if isinstance(value, Stratonovich):
            return Stratonovich(as_real(name, value.value, x))
        return as_real(name, value, x)

    def scale(self, name: str, model: AbstractModel, x: Array, law: Law) -> Array:
        return jax.tree.leaves(self.noise(name, model, x, law))[0]

    def drift(self, model: AbstractModel, x: Array, law: Law) -> Array:
        """As the model gives it."""
        return as_real("drift", model.drift(x, self.seen(law)), x)

    def ito_drift(self, noises: Sequence[str], model: AbstractModel, x: Array, law: Law) -> Array:
        """With half of each Brownian motion's field, differentiated along itself.

        On a curved domain it is the tangent part, since folding a step supplies the rest.
        """
        space = space_of(model, len(x), x.dtype)

        def tangent(y: Array, vector: Array) -> Array:
            return vector if space is None else space.tangent(y, vector)

        def bend(name: str, varies: bool, scale: Array, unit: Float[Array, " k"]) -> Array:
            def field(y: Array) -> Array:
                there = self.scale(name, model, y, self._shifted(law, y - x)) if varies else scale
                return tangent(y, times(there, unit))

            direction = tangent(x, times(scale, unit))
            # A root's slope is infinite just where it vanishes.
            return jnp.where((direction != 0).any(), jax.jvp(field, (x,), (direction,))[1], 0)

        given = {name: self.noise(name, model, x, law) for name in noises}
        drift = self.drift(model, x, law)
        for name, noise in given.items():
            varies, scale = isinstance(noise, Stratonovich), jnp.asarray(jax.tree.leaves(noise)[0])
            if varies or scale.ndim:  # Else it is isotropic, and bends no way along the domain.
                units = jnp.eye(scale.shape[-1] if scale.ndim else len(x), dtype=x.dtype)
                along, few = (
                    functools.partial(bend, name, varies, scale),
                    len(units) <= _FEW_MOTIONS,
                )
                drift += (sum(map(along, units)) if few else jax.vmap(along)(units).sum(0)) / 2
        return tangent(x, drift)

    def _shifted(self, law: Law, shift: Float[Array, " d"]) -> Law:
        if not self.sloped:
            return law
        means, slopes = law.kernel

        def moved(mean: Array, slope: Array) -> Array:
            return mean + jnp.sum(
                slope * jnp.broadcast_to(shift, slope.shape).astype(slope.dtype), -1
            )

        return law._with(kernel=(jax.tree.map(moved, means, slopes), slopes))


def as_real(name: str, value: Any, x: Array) -> Array:
    if (
        value is None
        or isinstance(value, dict | Stratonovich)
        or jnp.iscomplexobj(jnp.asarray(value))
    ):
        raise TypeError(f"{name} must return a real array, got {value!r}.")
    return jnp.asarray(value, x.dtype)
