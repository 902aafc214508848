"""Finds jumps in a traced function, which neither its derivative nor its gradient flow sees.

The trace proves most functions continuous, and they cost nothing here. Many of the others are
continuous all the same, as a ReLU is, so those are searched: along segments, by zooming in on the
piece whose increment stands out. Across a jump the increment does not shrink with the piece.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.leaves import is_traced
from mkvjax._trace.continuity import Continuity, continuity_of
from mkvjax._trace.program import Program

from .equation import Equation
from .optional import COMMON

_MISSES_A_JUMP = (
    "{} jumps near the particles. A pathwise derivative leaves out the jump's part, and is wrong: "
    "smooth the jump, or use mkvjax.sensitivity with Adaptive."
)
_MISSES_EVENTS = (
    "The model has events. A pathwise derivative holds fixed when they happen and to whom, so it "
    "is wrong if a parameter changes that, even through the particles' paths. Use "
    "mkvjax.sensitivity with Adaptive."
)

Tree = TypeVar("Tree")

_PIECES, _ZOOMS = 8, 6
_ROUNDINGS = 256  # that the arithmetic of a function may gather
_MOST_SEGMENTS, _MOST_VALUES = 256, 2**20
# Segments between particles are stretched, to reach the tails that a longer run would visit.
_STRETCH = 3.0
_LEAST_JUMP = 1e-3  # of the function's rise over a piece of a whole segment


def may_jump(program: Program) -> bool:
    return continuity_of(program) != Continuity.PROVED


def jumps_in(
    equation: Equation, positions: Float[Array, "clouds n d"], horizon: float = 0.0
) -> dict[str, Array]:
    """For each output of the functions that may jump, whether it does near these particles."""
    size = positions.shape[1]
    # Even a single cloud gives two laws that differ.
    groups = positions[:, : size // 2 * 2 or 1].reshape(-1, max(1, size // 2), equation.dim)

    def arguments(name: str, group: Array, place: Array, other: Array) -> tuple[Any, ...]:
        x = groups[group, place]
        if name in ("features", "kernel"):
            return (x, groups[group, other])[: 1 + (name == "kernel")], {}
        elapsed = horizon * other.astype(x.dtype) / groups.shape[1]
        law = equation.law_of(groups[group, :1024], x, elapsed=elapsed)
        return (x,), {"features": law._features, "kernel": law._kernel, "time": law._time}

    # What is not periodic jumps where a coordinate wraps around.
    wraps = equation.layout.periodic.any()
    found = {"a velocity, at a wall,": jnp.ones(1, bool)} if equation.bounces else {}
    found |= {"events": jnp.ones(1, bool)} if equation.signature.events else {}
    for name in ("features", "kernel", "drift", "diffusion", COMMON, "f"):
        if name in equation.programs and (may_jump(program := equation.programs[name]) or wraps):
            count = _segments_for(program, equation)
            sizes = np.array([len(groups), groups.shape[1], groups.shape[1]])[:, None, None]
            picks = np.random.default_rng(0).integers(0, sizes, (3, 2, count), np.int32)
            ends = jax.vmap(jax.vmap(lambda *pick, name=name: arguments(name, *pick)))(*picks)
            law = equation.law_of(positions.reshape(-1, equation.dim)[:1024], positions[0, 0])

            def function(point: Any, name: str = name, law: Any = law) -> Array:
                places, means = point
                places = map(equation.space.fold, places)
                values = equation.programs[name](*places, **law._views | means)
                if name == "f":
                    return jnp.concatenate(
                        equation.signature.outputs.pieces(values, equation.dtype)
                    )
                flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(values)])
                return flat.real + flat.imag

            # A callback may refuse a place where no particle has been.
            stretch = 1.0 if program.calls_back else _STRETCH
            found[name] = _jumps(function, ends, stretch, _counts_poles(program))
    return found


def warning_if_differentiated(equation: Equation, results: Tree) -> Tree:
    """The same, but `jax.grad` and its kin have no result that could hold the warning."""
    if not (equation.signature.events and is_traced(results)):
        return results

    @jax.custom_jvp
    def identity(leaf: Array) -> Array:
        return leaf

    @identity.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        warnings.warn(_MISSES_EVENTS, stacklevel=1)
        return primals[0], tangents[0]

    return jax.tree.map(identity, results)


def jump_warnings(found: Mapping[str, Any]) -> tuple[str, ...]:
    names = [name for name, flags in found.items() if np.any(flags)]
    return tuple(
        _MISSES_EVENTS if name == "events" else _MISSES_A_JUMP.format(name) for name in names
    )


def potential_jumps(
    equation: Equation, first: Float[Array, "n d"], last: Float[Array, "n d"]
) -> Bool[Array, ""]:
    """Whether it jumps among the particles `last`, or on their way there from `first`."""
    program = equation.programs[equation.potential or ""]
    count = _segments_for(program, equation)
    picks = np.random.default_rng(0).integers(0, len(last), (2, count), np.int32)
    others = jnp.where((np.arange(count) % 2 == 0)[:, None], first[picks[0]], last[picks[0]])
    ends = jnp.stack([others, last[picks[1]]])

    def function(x: Float[Array, " d"]) -> Float[Array, "1"]:
        return program(equation.space.fold(x)).astype(x.dtype)[None]

    return _jumps(function, ends, 1.0, _counts_poles(program))[0]


def is_smooth(
    function: Callable[[Float[Array, " d"]], Float[Array, " outputs"]], points: Float[Array, "n d"]
) -> Bool[Array, " outputs"]:
    """Whether each output has neither a jump nor a kink among these points."""
    random = np.random.default_rng(0)
    direction = random.uniform(1, 2, points.shape[1]).astype(points.dtype)
    ends = points[random.integers(0, len(points), (2, _MOST_SEGMENTS), np.int32)]
    found = _jumps(lambda x: jnp.concatenate(jax.jvp(function, (x,), (direction,))), ends, _STRETCH)
    return ~found.reshape(2, -1).any(0)


def _counts_poles(program: Program) -> bool:
    """A plain pole, as in `1 / x`, is a barrier that particles do not cross."""
    return continuity_of(program) == Continuity.UNKNOWN


def _segments_for(program: Program, equation: Equation) -> int:
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(program.code.results))
    return int(np.clip(_MOST_VALUES // (_PIECES * (size + equation.dim)), 8, _MOST_SEGMENTS))


def _jumps(
    function: Callable[[Any], Float[Array, " outputs"]],
    ends: Any,
    stretch: float,
    counts_poles: bool = True,
) -> Bool[Array, " outputs"]:
    """The leaves of `ends` have the axes (2, segments, ...)."""
    dtype = jax.tree.leaves(ends)[0].dtype
    count = jax.tree.leaves(ends)[0].shape[1]

    def along(ends: Any, place: Array) -> Array:
        share = 0.5 + stretch * (place - 0.5)
        return function(jax.tree.map(lambda a: a[0] + share.astype(a.dtype) * (a[1] - a[0]), ends))

    def zoom(low: Float[Array, " segments"], width: Array) -> tuple[Array, tuple[Array, ...]]:
        places = low[:, None] + width * jnp.arange(_PIECES + 1, dtype=dtype)[None]
        values = jax.vmap(jax.vmap(along, (None, 0)), (1, 0))(ends, places)
        rises = jnp.nan_to_num(jnp.diff(values, axis=1), nan=0, posinf=0, neginf=0)
        # Less what a parabola explains.
        flat = rises - jnp.median(jnp.diff(rises, axis=1), axis=1, keepdims=True) * ramp
        odd = jnp.abs(flat - jnp.median(flat, axis=1, keepdims=True))
        largest = jnp.abs(rises).max(1, keepdims=True)
        # Every other segment looks at one output alone, whose jump the others could hide.
        segment, output = np.ogrid[:count, : values.shape[2]]
        heeds = (segment % 2 == 0) | (segment // 2 % output.size == output)
        odd = jnp.where(heeds[:, None], odd / jnp.where(largest > 0, largest, 1), 0)
        piece = jnp.argmax(odd.max(2), axis=1)
        height = jnp.nan_to_num(jnp.abs(values), nan=0, posinf=0).max(1)
        return low + width * piece.astype(dtype), (largest[:, 0], height, values)

    ramp = jnp.arange(_PIECES, dtype=dtype)[None, :, None]
    widths = jnp.asarray(float(_PIECES) ** -np.arange(1, _ZOOMS + 1), dtype)
    _, (rises, heights, values) = jax.lax.scan(zoom, jnp.zeros(count, dtype), widths)
    usual = jnp.maximum(rises[0], jnp.sort(rises[0], axis=0)[None, -count // 8])
    floor = _LEAST_JUMP * usual + _ROUNDINGS * float(np.finfo(dtype).eps) * heights[-1]
    stays = (rises[-1] > rises[-3] / 2) & (rises[-1] > floor)
    return (stays if counts_poles else stays & ~_is_pole(values[-3], values[-1])).any(0)


def _is_pole(
    wide: Float[Array, "segments places outputs"], narrow: Float[Array, "segments places outputs"]
) -> Bool[Array, "segments outputs"]:
    """Beside a jump the other increments shrink with the piece, and beside a pole they do not."""
    before, now = (jnp.abs(jnp.diff(each, axis=1)) for each in (wide, narrow))
    usual = jnp.median(now, axis=1)
    rounding = _ROUNDINGS * float(np.finfo(now.dtype).eps) * jnp.median(jnp.abs(narrow), axis=1)
    keeps_up = ~(usual <= jnp.median(before, axis=1) / 4) | (usual > now.max(1) / (2 * _PIECES))
    return (keeps_up & (usual > rounding)) | ~jnp.isfinite(narrow).all(1)
