"""Tells whether two problems compute the same, whatever files their code is in."""

import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mkvjax._problem.law import Law
from mkvjax._problem.problem import Problem
from mkvjax._problem.signature import as_inexact, signature_of


def fingerprint(problem: Problem, atoms: int) -> str:
    """A hash of the traced program and its parameters, which a comment does not change."""
    signature_of(problem, atoms)  # for its clear errors
    # Parameters are traced: folded in, `sigma` and `sigma**2` would look alike at 1.
    parameters, rest = eqx.partition(problem, eqx.is_array)

    def everything(
        parameters: Problem, x: Float[Array, " d"], y: Float[Array, "n d"], key: PRNGKeyArray
    ) -> Any:
        problem = eqx.combine(parameters, rest)
        model = problem.model

        def view(name: str, *points: Array) -> Any:
            method = getattr(model, name, None)
            return as_inexact(method(*points), problem.dtype) if callable(method) else None

        law = Law(view("features", y[0]), view("kernel", x, y[0]), y, y[:, 0])
        coefficients = model.drift(x, law), model.diffusion(x, law)
        return coefficients, problem.observe(x, law), problem.first_position(key)

    shapes = [(problem.dim,), (atoms, problem.dim)]
    points = [jax.ShapeDtypeStruct(shape, problem.dtype) for shape in shapes]
    traced = jax.jit(everything).trace(parameters, *points, jax.eval_shape(jax.random.key, 0))
    found = hashlib.sha256(traced.lower(lowering_platforms=("cpu",)).as_text().encode())
    for leaf in jax.tree.leaves(parameters):
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        found.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return found.hexdigest()
