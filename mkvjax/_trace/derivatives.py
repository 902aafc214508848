"""Mends the derivatives of two operations, and leaves their values as they are."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .jaxprs import run_equation
from .linear import linear_map
from .rewriting import Replacement


def with_better_derivative(equation: JaxprEqn) -> Replacement | None:
    mend = {"custom_vjp_call": _in_both_modes, "qr": _at_full_precision}.get(
        equation.primitive.name
    )
    return mend and mend(lambda *operands: run_equation(equation, operands))


def _at_full_precision(function: Replacement) -> Replacement:
    """JAX's rule for QR multiplies matrices at the default precision, which on a GPU is TF32."""

    def rule(primals: Any, tangents: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.jvp(function, primals, tangents)

    mended = jax.custom_jvp(function)
    mended.defjvp(rule)
    return mended


def _in_both_modes(function: Replacement) -> Replacement:
    """Reverse mode takes the user's own rule, and forward mode its transpose."""
    mended = jax.custom_jvp(function)

    @functools.partial(mended.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        results = mended(*primals)
        moving = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        reals = [n for n, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.inexact)]
        like = [jax.ShapeDtypeStruct(results[n].shape, results[n].dtype) for n in reals]

        def pull_back(point: list[Array], cotangents: list[Array]) -> list[Array]:
            def near(moved: list[Array]) -> list[Array]:
                given = dict(enumerate(point)) | dict(zip(moving, moved, strict=True))
                values = function(*given.values())
                return [values[n] for n in reals]

            return jax.vjp(near, [point[n] for n in moving])[1](cotangents)[0]

        def push_forward(point: list[Array], directions: list[Array]) -> list[Array]:
            return _transposed(functools.partial(pull_back, point), like, directions)

        found = linear_map(push_forward, pull_back, primals, [tangents[n] for n in moving], like)
        slopes = dict(zip(reals, found, strict=True))
        zeros = (np.zeros(result.shape, jax.dtypes.float0) for result in results)
        return results, [slopes.get(n, zero) for n, zero in enumerate(zeros)]

    return mended


def _transposed(
    pull_back: Callable[[list[Array]], list[Array]], like: list[Any], directions: list[Array]
) -> list[Array]:
    zeros = [jnp.zeros(each.shape, each.dtype) for each in like]
    with contextlib.suppress(NotImplementedError, TypeError, ValueError):
        return jax.vjp(pull_back, zeros)[1](directions)[0]

    # A rule that calls back or iterates has no derivative itself, and is applied to each result.
    flat, unravel = ravel_pytree(zeros)

    def slope(place: Array) -> Array:
        row = pull_back(unravel((jnp.arange(flat.size) == place).astype(flat.dtype)))
        return jnp.sum(ravel_pytree(row)[0] * ravel_pytree(directions)[0]).astype(flat.dtype)

    return unravel(jax.lax.map(slope, jnp.arange(flat.size)))
