"""A user's kernel as a traced program whose parameters are explicit arguments."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float, PyTree

from mkvjax._base.numerics import safe_sqrt
from mkvjax._trace.jaxprs import interpret, run_equation


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    jaxpr: Jaxpr
    structure: Any
    outputs: list[jax.ShapeDtypeStruct]
    sqrt: Callable[[Array], Array] = safe_sqrt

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
        return interpret(self.jaxpr, constants, [x, y], self._with_safe_roots, lambda value: value)

    def _with_safe_roots(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        """Every particle meets itself, where a distance would otherwise have a NaN derivative."""
        match equation.primitive.name:
            case "jit":
                inner = equation.params["jaxpr"]
                return interpret(
                    inner.jaxpr, inner.consts, operands, self._with_safe_roots, lambda v: v
                )
            case "sqrt":
                return [self.sqrt(operands[0])]
            case "pow" if not jnp.iscomplexobj(operands[0]):
                base, exponent = jnp.broadcast_arrays(*operands)
                cusp = (base == 0) & (exponent > 0) & (exponent < 1)
                return [jnp.where(cusp, 0, jax.lax.pow(jnp.where(cusp, 1, base), exponent))]
        return run_equation(equation, operands)
