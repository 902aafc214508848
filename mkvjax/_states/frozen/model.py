"""A model whose `law.features` is held fixed, so that its particles are independent."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mkvjax._adaptive import pilot_equation
from mkvjax._base.compile import evaluated
from mkvjax._problem.coefficients import as_inexact
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel, Stratonovich
from mkvjax._problem.optional import declared_domain, declared_events
from mkvjax._problem.outputs import Outputs
from mkvjax._problem.problem import Problem, observed
from mkvjax._states.maps import NO_LAW
from mkvjax._trace.program import Program
from mkvjax.events import Barrier, Jump

POOL = 1024  # particles that show where the law can be
_NUDGE = 0.1  # of a coordinate without spread: far above rounding, and mostly within a domain


class Frozen(AbstractModel):
    """It is its own observable, of f's outputs and then the features, as one vector."""

    model: Any
    f: Any
    held: Float[Array | np.ndarray, " features"]
    heat: Float[Array | np.ndarray, ""]  # a factor on the noise
    outputs: Outputs = eqx.field(static=True)
    layout: Outputs = eqx.field(static=True)  # of the features

    def _held(self, law: Law) -> Law:
        return Law._of(features=self.layout.tree(self.held), batch=law._batch)

    def batch(self, key: PRNGKeyArray) -> Any:
        return self.model.batch(key)

    def domain(self) -> Any:
        return declared_domain(self.model)

    def events(self) -> list[Any]:
        def held(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda x, law, *key: function(x, self._held(law), *key)

        return [
            Jump(held(event.rate), held(event.to))
            if isinstance(event, Jump)
            else Barrier(held(event.level), held(event.to))
            for event in declared_events(self.model)
        ]

    def features(self, y: Float[Array, " d"]) -> Float[Array, " features"]:
        each = as_inexact(self.model.features(y), y.dtype)
        return jnp.concatenate(self.layout.pieces(each, y.dtype))

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return self.model.drift(x, self._held(law))

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Any:
        noise = self.model.diffusion(x, self._held(law))
        if isinstance(noise, Stratonovich):
            return Stratonovich(self.heat * jnp.asarray(noise.value, x.dtype))
        return self.heat * jnp.asarray(noise, x.dtype)

    def __call__(self, x: Float[Array, " d"], law: Law) -> list[Array]:
        own = self.outputs.pieces(observed(self.f, x, self._held(law)), x.dtype)
        return [*own, self.features(x)]


class Scattered(eqx.Module):
    """A start from x0, but for the coordinates that it `takes` from a pool of particles."""

    x0: Any
    pool: Float[Array | np.ndarray, "n d"]
    takes: Float[Array | np.ndarray, " d"]

    def __call__(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        keys = jax.random.split(key) if callable(self.x0) else [key, key]
        own = jnp.asarray(self.x0(keys[0]) if callable(self.x0) else self.x0, self.pool.dtype)
        row = self.pool[jax.random.bits(keys[1], (), np.uint32) % POOL]
        return jnp.where(self.takes > 0, row, own.reshape(row.shape))


class FrozenProblem(Problem):
    def _traced(self, atoms: int, before_kernel: dict[str, Program]) -> Equation:
        """With the features, which no longer drive it but still make good controls."""
        equation = super()._traced(atoms, before_kernel)
        return dataclasses.replace(equation, programs=equation.programs | self._features)


def frozen(problem: Problem) -> FrozenProblem:
    """With the features held at those of the start."""
    equation, dtype = pilot_equation(problem), problem.dtype
    signature = equation.signature
    if signature.common_motions or signature.reads_time:
        cause = "has common noise" if signature.common_motions else "or f reads law.time"
        raise ValueError(
            f"The model {cause}, so its law keeps moving, and has no fixed states. mkvjax.estimate "
            "gives its average over time, and mkvjax.evolve its curve."
        )
    if signature.reads_atoms:
        view = "kernel" if signature.reads_kernel else "particles"
        raise ValueError(
            f"Particles find stationary states only if the law is read through law.features alone, "
            f"but the model or f reads law.{view}. In one or two dimensions, solver='density' "
            "serves it. Else write the interaction with a few features, such as Fourier modes."
        )
    if not signature.reads_features:
        raise ValueError(NO_LAW)
    layout = Outputs.like(equation.programs["features"].code.results)
    held = evaluated(_first_features, equation, layout)
    model = Frozen(
        problem.model, problem.observable, held, np.ones((), dtype), signature.outputs, layout
    )
    start = Scattered(
        problem.start, np.zeros((POOL, problem.dim), dtype), np.zeros(problem.dim, dtype)
    )
    return FrozenProblem(model, model, start, problem.dim, dtype)


def with_values(tree: Any, model: Mapping[str, Any], start: Mapping[str, Any]) -> Any:
    """`tree`, with these parameters of the frozen model and of its start."""

    def changed(equation: Any) -> Any:
        if not isinstance(equation, Equation):
            return equation
        programs = {
            name: program.with_parameters(start if name == "x0" else model)
            for name, program in equation.programs.items()
        }
        return dataclasses.replace(equation, programs=programs)

    return jax.tree.map(changed, tree, is_leaf=lambda each: isinstance(each, Equation))


def features_at(program: Program, points: Float[Array, "n d"]) -> Float[Array, "n features"]:
    return jax.vmap(program)(points)


def features_around(
    equation: Equation, points: Float[Array, "n d"], factor: Float[Array, ""]
) -> Float[Array, "n features"]:
    """At points moved in every coordinate, also in those that the particles have in common."""
    moves = np.random.default_rng(0).normal(size=points.shape).astype(points.dtype)
    moved = (
        points + moves * jnp.maximum(points.std(0), _NUDGE * (1 + jnp.abs(points).mean(0)))[None]
    )
    moved += (factor - 1) * (moved - points.mean(0)[None])
    return features_at(equation.programs["features"], jax.vmap(equation.space.fold)(moved))


def span_of(samples: Float[np.ndarray, "n m"], rounding: float) -> Float[np.ndarray, "rank m"]:
    """Orthonormal directions in which samples vary. A constant column may vary elsewhere."""
    axes, spread = np.eye(samples.shape[1]), samples.std(0)
    if not (np.isfinite(samples).all() and spread.all()):
        return axes
    _, sizes, directions = np.linalg.svd(samples - samples.mean(0), full_matrices=False)
    varies = sizes > rounding * min(sizes[0], spread.min() * len(samples) ** 0.5)
    return axes if varies.all() else directions[varies]


def _first_features(equation: Equation, layout: Outputs) -> Float[Array, " features"]:
    each = jax.vmap(equation.programs["features"])(equation.first_points(256))
    return jnp.concatenate(layout.pieces(jax.tree.map(lambda a: a.mean(0), each), equation.dtype))
