"""Ways of drawing a batch, or of going on from a run, that would be wrong in silence."""

import warnings
import weakref
from collections.abc import Mapping
from typing import Any

import jax
from jaxtyping import Array, Float

from mkvjax._trace.draws import Source, random_picks
from mkvjax._trace.program import Program

from .layout import Layout
from .optional import COMMON

_USE_A_BATCH = (
    "For a new batch in each cloud and step, give the model a method batch(self, key), and read "
    "what it returns as law.batch."
)
_ONE_BATCH = (
    "{} picks from its data with a key that never changes, so one batch serves all clouds and "
    f"steps. {_USE_A_BATCH} If one fixed subset is meant, draw it outside and keep it in a field."
)
_SHARED_BATCHES = (
    "{} picks from its data with a key that it makes from the state. Clouds with the same clock "
    f"then share their batches, and the error bar is too small. {_USE_A_BATCH}"
)
_GO_ON = (
    "To go on from clouds, give a state as x0: that of mkvjax.step, or "
    "mkvjax.init(model, method, x0=one_particle, key=key).replace(x=clouds)."
)
# By identity. Nothing in their shapes tells such arrays from the entries of one large particle.
_handed_out: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def check_batches(programs: Mapping[str, Program], is_start_random: bool) -> tuple[str, ...]:
    """Raises where a batch surely is not drawn anew, and gives warnings where that may be meant."""
    notes = []
    for name in ("drift", "diffusion", COMMON, "features", "kernel"):
        for source in random_picks(programs[name], "batch") if name in programs else ():
            # A random start may give each particle a seed of its own.
            follows_state = Source.ARGUMENT in source
            text = (_SHARED_BATCHES if follows_state else _ONE_BATCH).format(name)
            if Source.KEPT_KEY in source and not (follows_state and is_start_random):
                raise ValueError(text)
            notes.append(text)
    return tuple(dict.fromkeys(notes))


def as_clouds(layout: Layout, flat: Float[Array, "clouds ... d"]) -> Any:
    """As the user sees them."""
    clouds = layout.tree(flat)
    if not layout.is_plain:
        _handed_out.update({id(a): a for a in jax.tree.leaves(clouds) if isinstance(a, jax.Array)})
    return clouds


def check_is_one_particle(x0: Any) -> None:
    arrays = [leaf for leaf in jax.tree.leaves(x0) if isinstance(leaf, jax.Array)]
    if arrays and all(_handed_out.get(id(leaf)) is leaf for leaf in arrays):
        raise ValueError(
            f"x0 holds whole clouds, but a {type(x0).__name__} is one particle. {_GO_ON}"
        )


def warn_if_like_clouds(layout: Layout, clouds: int, particles: int) -> None:
    shapes = [shape for shape in layout.shapes if shape is not None]
    for axes in [(clouds, particles), (particles,)] * (particles > 1):
        if all(shape[: len(axes)] == axes for shape in shapes):
            warnings.warn(
                f"x0 is read as one particle of {layout.size:,} numbers, although each of its "
                f"entries begins with the axes {axes}, as the method's particles do. {_GO_ON} "
                "If one particle is meant, give it as `lambda key: particle`.",
                stacklevel=2,
            )
            return
