"""A user's kernel as a traced program whose parameters are explicit arguments."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, Float, PyTree

from .._numerics import safe_sqrt


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    jaxpr: Jaxpr
    structure: Any
    outputs: list[jax.ShapeDtypeStruct]

    @classmethod
    def trace(
        cls, function: Callable[[Array, Array], PyTree[Array]], points: Float[Array, "n d"]
    ) -> tuple["Kernel", list[Array]]:
        """The kernel, and the arrays that it closes over."""
        point = jax.ShapeDtypeStruct(points.shape[1:], points.dtype)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(point, point)
        outputs, structure = jax.tree.flatten(shapes)
        return cls(closed.jaxpr, structure, outputs), [jnp.asarray(c) for c in closed.consts]

    def __call__(
        self, constants: Sequence[Array], x: Float[Array, " d"], y: Float[Array, " d"]
    ) -> list[Array]:
        return interpret(self.jaxpr, constants, [x, y], _with_safe_roots, lambda value: value)

    def sizes(self) -> Iterator[int]:
        """The number of elements of every value that one evaluation computes."""
        programs = [self.jaxpr]
        for program in programs:
            for equation in program.eqns:
                programs += jaxprs_in_params(equation.params)
                yield from (math.prod(shape_of(variable)) for variable in equation.outvars)


def shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def interpret(
    jaxpr: Jaxpr,
    constants: Sequence[Any],
    arguments: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    from_literal: Callable[[Any], Any],
) -> list[Any]:
    """Evaluates a program, leaving each operation to `apply`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return from_literal(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def run_equation(equation: JaxprEqn, operands: Sequence[Any]) -> list[Array]:
    """Runs one operation as JAX would, custom derivative rules included."""
    given = {
        atom: operand
        for atom, operand in zip(equation.invars, operands, strict=True)
        if not isinstance(atom, Literal)
    }
    program = Jaxpr([], list(given), equation.outvars, [equation], equation.effects, _ANONYMOUS)
    return jaxpr_as_fun(ClosedJaxpr(program, []))(*given.values())


_ANONYMOUS = jax.make_jaxpr(lambda: None)().jaxpr.debug_info.with_unknown_names()


def _with_safe_roots(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    """Every particle meets itself, where a distance would otherwise have a NaN derivative."""
    match equation.primitive.name:
        case "jit":
            inner = equation.params["jaxpr"]
            return interpret(inner.jaxpr, inner.consts, operands, _with_safe_roots, lambda v: v)
        case "sqrt":
            return [safe_sqrt(operands[0])]
        case "pow" if not jnp.iscomplexobj(operands[0]):
            base, exponent = jnp.broadcast_arrays(*operands)
            cusp = (base == 0) & (exponent > 0) & (exponent < 1)
            return [jnp.where(cusp, 0, jax.lax.pow(jnp.where(cusp, 1, base), exponent))]
    return run_equation(equation, operands)
