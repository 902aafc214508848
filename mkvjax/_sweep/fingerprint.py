"""Tells whether two problems compute the same, whatever files their code is in."""

import hashlib
from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from .._law import Law
from .._problem import Problem
from .._signature import as_inexact, signature_of


def fingerprint(problem: Problem, atoms: int) -> str:
    """A hash of the traced program: an edited constant changes it, and a comment does not."""
    signature_of(problem, atoms)  # for its clear errors
    model: Any = problem.model

    def everything(
        x: Float[Array, " d"],
        y: Float[Array, "n d"],
        weights: Float[Array, " n"],
        key: PRNGKeyArray,
    ) -> Any:
        def view(name: str, *points: Array) -> Any:
            method = getattr(model, name, None)
            return as_inexact(method(*points), problem.dtype) if callable(method) else None

        law = Law(view("features", y[0]), view("kernel", x, y[0]), y, weights)
        coefficients = model.drift(x, law), model.diffusion(x, law)
        return coefficients, problem.observe(x, law), problem.first_position(key)

    shapes = [(problem.dim,), (atoms, problem.dim), (atoms,)]
    arguments = [jax.ShapeDtypeStruct(shape, problem.dtype) for shape in shapes]
    traced = jax.jit(everything).trace(*arguments, jax.eval_shape(jax.random.key, 0))
    program = traced.lower(lowering_platforms=("cpu",)).as_text()
    return hashlib.sha256(program.encode()).hexdigest()
