"""Finds the coordinates whose drift is another coordinate: positions, and their velocities.

The drift is probed with made-up parameters, so the answer is the same under a transformation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.compile import evaluated
from mkvjax._base.leaves import is_traced
from mkvjax._trace.program import Program

from .law import Views

# A position and its velocity.
Pairs = tuple[tuple[int, int], ...]

_TRIALS = 4
# A power of two, by which a proportional drift changes without rounding.
_FACTOR = -2.0


def velocities_in(drift: Program, point: jax.ShapeDtypeStruct, views: Views) -> Pairs:
    """`point` and `views` have the shapes of the drift's arguments."""
    dim, random = point.shape[0], np.random.default_rng(0)
    if dim == 1 or drift.is_opaque:
        return ()

    def made_up(array: Any, *trials: int) -> np.ndarray:
        return random.uniform(0.5, 1.5, (*trials, *array.shape)).astype(array.dtype)

    def stand_in(array: Any, is_parameter: bool) -> Any:
        is_real = jnp.issubdtype(jax.typeof(array).dtype, jnp.floating)
        return made_up(array) if is_traced(array) or (is_real and is_parameter) else array

    drift = Program(
        [stand_in(each, False) for each in drift.constants],
        [stand_in(each, True) for each in drift.parameters],
        drift.code,
    )
    read = {name: views[name] for name in drift.keywords_read}
    x, law = jax.tree.map(lambda each: made_up(each, _TRIALS), (point, read))
    base, other_law, scaled = evaluated(_probed, drift, x, law)
    # Each is indexed by the coordinate that is varied, and then by the drift's.
    depends = (scaled != base[:, None]).any(0)
    proportional = (scaled == _FACTOR * base[:, None]).all(0) & depends
    reads_law = (other_law != base).any(0)
    moves = (base != 0).any(0)
    pairs: list[tuple[int, int]] = []
    for position in np.flatnonzero(~reads_law).tolist():
        # It may also read what never moves, such as the particle's own mass.
        read_moving = np.flatnonzero(depends[:, position] & moves).tolist()
        if len(read_moving) == 1 and proportional[velocity := read_moving[0], position]:
            taken = {each for pair in pairs for each in pair}
            if position != velocity and not taken & {position, velocity}:
                pairs.append((position, velocity))
    return tuple(pairs)


def marked(places: list[int], dim: int) -> np.ndarray:
    return np.isin(np.arange(dim), places)


def _probed(drift: Program, x: Float[Array, "trials d"], law: Views) -> tuple[Array, ...]:
    def trial(x: Float[Array, " d"], law: Views, other: Views) -> tuple[Array, ...]:
        # All in one array, so that equal arguments round alike.
        scales = jnp.where(jnp.eye(len(x) + 1, len(x), dtype=bool), _FACTOR, 1).astype(x.dtype)
        laws = jax.tree.map(lambda *both: jnp.stack(both), law, other)
        under = jax.vmap(lambda scale, law: drift(scale * x, **law), (0, None))
        each = jax.vmap(under, (None, 0), axis_size=2)(scales, laws)
        return each[0, -1], each[1, -1], each[0, :-1]

    return jax.vmap(trial)(x, law, jax.tree.map(lambda each: jnp.roll(each, 1, 0), law))
