"""What a stored record keeps of the user's code, to tell later whether it has changed."""

import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mkvjax._base.compile import call
from mkvjax._problem.coefficients import as_inexact
from mkvjax._problem.equation import WATCHED_DRIFT, Equation
from mkvjax._problem.law import Law
from mkvjax._problem.optional import COMMON, RADIUS
from mkvjax._problem.problem import Problem, observed

_PROBE_SPREADS = (0, 0.03, 0.1, 0.3, 0.5, 1, 1, 1, 1, 2, 3, 10)
# Where there is no curve to follow.
_PROBE_TIMES = (0, 0.03, 0.1, 0.3, 1, 2, 3, 10, 20, 30, 100, 300)
_MOST_PROBED_REALS = 2**22


def fingerprint(equation: Equation) -> list[str]:
    """Without the programs that only repeat a part of others."""
    names = sorted(equation.programs.keys() - {WATCHED_DRIFT, RADIUS})
    return [f"{name} {equation.programs[name].fingerprint}" for name in names]


def calls_back(equation: Equation) -> bool:
    return any(program.calls_back for program in equation.programs.values())


def probes(equation: Equation, times: Sequence[float] | None) -> list[float] | None:
    """Two sums of each function's values around the start, which any version finds again."""
    if equation.atoms * equation.dim > _MOST_PROBED_REALS:
        return None
    moments = np.linspace(0, times[-1], len(_PROBE_TIMES)) if times else _PROBE_TIMES
    arguments = equation, np.asarray(moments, equation.dtype)
    try:
        first, second = (np.asarray(call(_probed, *arguments), float) for _ in range(2))
    except (jax.errors.JaxRuntimeError, ValueError):  # A callback may refuse these places.
        return None
    return first.tolist() if np.array_equal(first, second) and np.isfinite(first).all() else None


def _probed(equation: Equation, times: Float[Array, " times"]) -> Float[Array, " sums"]:
    def wave(*shape: int) -> Array:
        return jnp.cos(jnp.arange(np.prod(shape), dtype=equation.dtype) * 2.4).reshape(shape)

    count, programs = len(_PROBE_SPREADS), equation.programs
    keys = jnp.arange(2 * count, dtype=np.uint32).reshape(count, 2)
    starts = jax.vmap(programs["x0"])(keys)
    points = starts + np.array(_PROBE_SPREADS, equation.dtype)[:, None] * wave(*starts.shape)
    points = jax.vmap(equation.space.fold)(points)

    def values(x: Array, key: Array, elapsed: Any) -> list[Any]:
        # Near the start, where the model is sure to be finite.
        views = equation.law_of(points[:4], x, elapsed=elapsed)._views
        bounds = programs["domain"]() if "domain" in programs else None
        found = [*(programs[name](x, **views) for name in ("drift", "diffusion", "f")), bounds]
        found += [programs[COMMON](x, **views)] if COMMON in programs else []
        for event in equation.signature.events:
            # The sign tells a barrier from a jump whose rate is the same function.
            found.append((-1) ** event.is_barrier * programs[event.trigger](x, **views))
            found.append(programs[event.to](x, (key[0], key[1]), **views))
        return found

    def values_at(elapsed: Any) -> list[Any]:
        return jax.vmap(values, (0, 0, None))(points, keys, elapsed)

    found = jax.lax.map(values_at, times) if equation.signature.reads_time else values_at(0)
    sums = []
    for leaf in jax.tree.leaves(as_inexact([starts, found], equation.dtype)):
        flat = jnp.nan_to_num(leaf.real + leaf.imag, nan=0, posinf=0, neginf=0)
        # Compressed, so that the far places do not drown the near ones.
        flat = jnp.arcsinh(flat).ravel()
        sums += [jnp.sum(flat * wave(len(flat))), jnp.sum(jnp.abs(flat))]
    return jnp.stack(sums)


def fingerprint_of_format_1(problem: Problem, atoms: int) -> str:
    """It hashes a program's text, so not a name or an operation in here may change."""
    parameters, rest = eqx.partition(
        (problem.model, problem.observable, problem.start), eqx.is_array
    )

    def everything(
        parameters: Any, x: Float[Array, " d"], y: Float[Array, "n d"], key: PRNGKeyArray
    ) -> Any:
        model, observable, start = eqx.combine(parameters, rest)

        def view(name: str, *points: Array) -> Any:
            method = getattr(model, name, None)
            return as_inexact(method(*points), problem.dtype) if callable(method) else None

        means = {"features": view("features", y[0]), "kernel": view("kernel", x, y[0])}
        law = Law._of(**means, particles=y, weights=y[:, 0])
        coefficients = model.drift(x, law), model.diffusion(x, law)
        seen = observed(observable, x, law)
        point = start(key) if callable(start) else start
        return coefficients, seen, jnp.asarray(point, problem.dtype).reshape(problem.dim)

    shapes = [(problem.dim,), (atoms, problem.dim)]
    points = [jax.ShapeDtypeStruct(shape, problem.dtype) for shape in shapes]
    traced = jax.jit(everything).trace(parameters, *points, jax.eval_shape(jax.random.key, 0))
    found = hashlib.sha256(traced.lower(lowering_platforms=("cpu",)).as_text().encode())
    for leaf in jax.tree.leaves(parameters):
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        found.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return found.hexdigest()
