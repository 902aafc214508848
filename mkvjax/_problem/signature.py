"""Traces a problem once, to check its shapes and to learn what it needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from mkvjax._base.leaves import is_traced

from .law import Law
from .outputs import Outputs
from .problem import Problem


@dataclasses.dataclass(frozen=True)
class Signature:
    """A view that the model has is traced, but it costs work only if a result reads it."""

    has_features: bool
    has_kernel: bool
    reads_features: bool
    reads_kernel: bool
    reads_atoms: bool  # single particles, through the kernel or directly
    feature_size: int
    brownian_motions: int
    constant_noise: bool
    outputs: Outputs
    closes_over_tracers: bool


def signature_of(problem: Problem, atoms: int) -> Signature:
    """`atoms` is the length of `law.particles`, on which shapes may depend."""
    arrays, rest = eqx.partition(problem, eqx.is_array)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arrays)
    leaves, structure = jax.tree.flatten((shapes, rest))
    try:
        return _signature(tuple(leaves), structure, atoms, bool(jax.enable_x64.value))
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            "The model or the observable uses a parameter or a position as a Python value, as in "
            "`if self.sigma > 0` or `math.sqrt(self.sigma)`. Use jax.numpy (jnp.where, jnp.sqrt), "
            "or declare the field with eqx.field(static=True)."
        ) from error


def as_inexact(tree: PyTree[Any], dtype: Any) -> PyTree[Array]:
    """Features and kernels are averaged, so that counts and indicators become reals."""
    wide = jax.dtypes.canonicalize_dtype(jnp.complex64 if dtype == jnp.float32 else jnp.complex128)
    return jax.tree.map(lambda a: jnp.asarray(a, wide if jnp.iscomplexobj(a) else dtype), tree)


@functools.lru_cache(maxsize=256)
def _signature(leaves: tuple[Any, ...], structure: Any, atoms: int, x64: bool) -> Signature:
    del x64  # only a part of the cache's key
    arrays, rest = jax.tree.unflatten(structure, leaves)
    dim, dtype = rest.dim, rest.dtype
    x = jax.ShapeDtypeStruct((dim,), dtype)
    constants: list[Any] = []

    def trace(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
        """The shapes of the results, and for each argument whether they depend on it."""
        closed, shapes = jax.make_jaxpr(
            lambda arrays, *args: function(eqx.combine(arrays, rest), *args), return_shape=True
        )(arrays, *args)
        constants.extend(closed.consts)
        _, used = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars))
        return shapes, jax.tree.unflatten(jax.tree.structure((arrays, *args)), used)[1:]

    def view(name: str, *args: Any) -> Any:
        if not callable(getattr(rest.model, name, None)):
            return None
        return trace(lambda p, *args: as_inexact(getattr(p.model, name)(*args), dtype), *args)[0]

    law = Law(
        view("features", x),
        view("kernel", x, x),
        jax.ShapeDtypeStruct((atoms, dim), dtype),  # pyright: ignore[reportArgumentType]
        jax.ShapeDtypeStruct((atoms,), dtype),  # pyright: ignore[reportArgumentType]
    )
    drift, by_drift = trace(lambda p, x, law: _coefficient(p, "drift", x, law), x, law)
    noise, by_noise = trace(lambda p, x, law: _coefficient(p, "diffusion", x, law), x, law)
    outputs, by_observable = trace(Problem.observe, x, law)
    trace(lambda p: p.first_position(jax.random.key(0)))
    if drift.shape != (dim,):
        raise ValueError(
            f"drift returned shape {drift.shape}, but x0 has shape ({dim},): they must be equal."
        )
    if len(noise.shape) > 2 or noise.shape[:1] not in ((), (dim,)) or 0 in noise.shape:
        raise ValueError(
            f"diffusion returned shape {noise.shape}. With x0 of shape ({dim},) it must be () for "
            f"isotropic noise, ({dim},) for diagonal noise, or ({dim}, k) for k Brownian motions."
        )
    if not any(leaf.size for leaf in jax.tree.leaves(outputs)):
        raise ValueError("f returned no numbers to average.")
    read = [law for _, law in (by_drift, by_noise, by_observable)]
    return Signature(
        has_features=law._features is not None,
        has_kernel=law._kernel is not None,
        reads_features=any(jax.tree.leaves([law._features for law in read])),
        reads_kernel=any(jax.tree.leaves([law._kernel for law in read])),
        reads_atoms=any(jax.tree.leaves([(w._kernel, w._particles, w._weights) for w in read])),
        feature_size=sum(leaf.size for leaf in jax.tree.leaves(law._features)),
        brownian_motions=noise.shape[1] if len(noise.shape) == 2 else dim,
        constant_noise=not any(jax.tree.leaves(by_noise)),
        outputs=Outputs.like(outputs),
        closes_over_tracers=is_traced(constants),
    )


def _coefficient(problem: Problem, name: str, x: Array, law: Law) -> Array:
    value = getattr(problem.model, name)(x, law)
    if value is None or isinstance(value, dict) or jnp.iscomplexobj(jnp.asarray(value)):
        raise TypeError(f"{name} must return a real array, got {value!r}.")
    return jnp.asarray(value)
