"""A problem as traced programs. From here on, none of the user's Python runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from mkvjax._base.node import node, static
from mkvjax._base.numerics import times
from mkvjax._base.program import Program

from .law import Law
from .outputs import Outputs


@dataclasses.dataclass(frozen=True)
class Signature:
    """What the programs read and return."""

    reads_features: bool
    reads_kernel: bool
    reads_particles: bool  # or their weights
    feature_size: int
    brownian_motions: int
    constant_noise: bool
    outputs: Outputs

    @property
    def reads_atoms(self) -> bool:
        """Whether single particles count, through the kernel or directly."""
        return self.reads_kernel or self.reads_particles


@node
class Equation:
    """`programs` has the functions by the user's names for them, and only views that are read.

    Those of x and the law take the law as its four fields.
    """

    programs: dict[str, Program]
    signature: Signature = static()
    potential: str | None = static()  # the program that is infinite where no particle may be
    atoms: int = static()
    dim: int = static()
    dtype: np.dtype = static()

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        drift = self.programs["drift"](x, *views_of(law))
        if self.potential is None:
            return drift
        return jnp.where(jnp.isfinite(self.programs[self.potential](x)), drift, jnp.nan)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[Array, "..."]:
        return self.programs["diffusion"](x, *views_of(law))

    def kick(
        self, x: Float[Array, " d"], law: Law, increment: Float[Array, " k"], dt: Float[Array, ""]
    ) -> Float[Array, " d"]:
        """The noise's part of a step, for an increment of unit variance."""
        return times(self.diffusion(x, law) * jnp.sqrt(dt), increment)

    def observe(self, x: Float[Array, " d"], law: Law) -> PyTree[Array]:
        return self.programs["f"](x, *views_of(law))

    def law_of(self, points: Float[Array, "n d"], x: Float[Array, " d"]) -> Law:
        """The law of a few points as x sees it, computed plainly, for probing the programs."""
        features = kernel = None
        if self.signature.reads_features:
            features = jax.vmap(self.programs["features"])(points)
        if self.signature.reads_kernel:
            kernel = jax.vmap(self.programs["kernel"], (None, 0))(x, points)
        features, kernel = jax.tree.map(lambda each: each.mean(0), (features, kernel))
        weights = jnp.full(self.atoms, 1 / self.atoms, self.dtype)
        return Law(features, kernel, jnp.resize(points, (self.atoms, self.dim)), weights)


def views_of(law: Law) -> tuple[Any, Any, Any, Any]:
    return law._features, law._kernel, law._particles, law._weights


def with_model_parameters(tree: Any, values: Mapping[str, Array]) -> Any:
    """`tree`, with these parameters of the model in each of its equations."""

    def changed(equation: Any) -> Any:
        if not isinstance(equation, Equation):
            return equation
        programs = {
            name: program if name in ("f", "x0") else program.with_parameters(values)
            for name, program in equation.programs.items()
        }
        return dataclasses.replace(equation, programs=programs)

    return jax.tree.map(changed, tree, is_leaf=lambda each: isinstance(each, Equation))
