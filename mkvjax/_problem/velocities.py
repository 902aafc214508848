"""Finds the coordinates whose drift is a multiple of another: positions, and their velocities.

That is proved from the drift's trace, for all values of the parameters, so the answer is the same
under a transformation. A model with whitened momenta declares them instead.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from mkvjax._trace.forms import CLIPPED, FIRST_MARK, PIECEWISE, ZERO, Forms
from mkvjax._trace.multiples import forms_of
from mkvjax._trace.program import Program
from mkvjax.domains._space import Space

# A position and its velocity.
Pairs = tuple[tuple[int, int], ...]
# The programs of two methods of such a model: `_whitened(x, law)`, which gives a `Whitened`, and
# `_root(x, law)`, which gives its root without the cost of its force.
WHITENED, ROOT = "whitened momenta", "root"

_READS_A_POSITION, _READS_ANOTHER = FIRST_MARK, 2 * FIRST_MARK
_NO_BOUNCE = (
    "Coordinate {} has a wall and no noise, but its drift is not evidently a fixed multiple of one "
    "velocity. So it does not bounce: it stays at the wall until its drift turns. For a bounce, "
    "write its drift as dQ = V dt, where V has a drift of its own."
)


class Whitened(NamedTuple):
    """Of a particle (q, p) whose momenta are in units of the cloud's own spread B:

    dq = B p dt,    dp = (force - friction p) dt + sqrt(2 friction) dW
    """

    force: Float[Array, " pairs"]
    offset: Float[Array, " pairs"]  # of q from the cloud's mean, in those units
    root: Float[Array, "pairs *pairs"]  # B or its diagonal. This and the next are the whole cloud's
    friction: Float[Array, ""]


def whitened_pairs(dim: int) -> Pairs:
    return tuple((position, position + dim // 2) for position in range(dim // 2))


def velocities_in(drift: Program, dim: int) -> Pairs:
    if dim == 1 or drift.is_opaque:
        return ()
    forms = forms_of(drift, has_no_drift(drift, dim))
    return _pairs_in(forms, (forms["flags"] & CLIPPED) == 0)


def bounces_in(
    drift: Program, noises: list[Program], space: Space
) -> tuple[Pairs, tuple[str, ...]]:
    """The positions between walls that have a velocity, and a warning for one that only seems to.

    A velocity may be clipped here, since the drift still turns when it does.
    """
    dim = len(space.walled)
    if dim == 1 or not space.walled.any():
        return (), ()
    is_quiet = has_no_noise(noises, dim)
    is_steady, is_position = has_no_drift(drift, dim), space.walled & is_quiet
    # An angle steers, and what is frozen is a parameter: neither passes for a velocity.
    marks = np.select(
        [space.periodic | space.curved | (is_steady & is_quiet), is_position],
        [0, _READS_A_POSITION],
        _READS_ANOTHER,
    )
    forms = forms_of(drift, is_steady, marks)
    pairs = tuple(pair for pair in _pairs_in(forms, np.ones(dim, bool)) if space.walled[pair[0]])
    # One that smoothly reads such positions too is a rate, as of an epidemic, and no flight.
    is_rate = forms["flags"] & (_READS_A_POSITION | PIECEWISE) == _READS_A_POSITION
    is_driven = (forms["flags"] & _READS_ANOTHER > 0) & ~is_rate
    stuck = np.flatnonzero(is_position & is_driven & ~marked([q for q, _ in pairs], dim))
    return pairs, tuple(_NO_BOUNCE.format(place) for place in stuck[:1])


def marked(places: list[int], dim: int) -> np.ndarray:
    return np.isin(np.arange(dim), places)


def has_no_noise(noises: list[Program], dim: int) -> np.ndarray:
    """For each coordinate, with the parameters as they are."""
    is_quiet = np.ones(dim, bool)
    for noise in noises:
        is_zero = forms_of(noise, np.zeros(dim, bool), reads_parameters=True)["kind"] == ZERO
        is_quiet &= is_zero.all(1) if is_zero.ndim == 2 else is_zero
    return is_quiet


def has_no_drift(drift: Program, dim: int) -> np.ndarray:
    """A position's drift may read such a coordinate too, as it does the particle's own mass."""
    return forms_of(drift, np.zeros(dim, bool))["kind"] == ZERO


def _pairs_in(forms: Forms, is_allowed: np.ndarray) -> Pairs:
    """A coordinate belongs to the first pair that names it."""
    pairs, taken = [], set()
    for position in np.flatnonzero((forms["kind"] >= 0) & is_allowed).tolist():
        velocity = int(forms["kind"][position])
        if position != velocity and not taken & {position, velocity}:
            pairs.append((position, velocity))
            taken |= {position, velocity}
    return tuple(pairs)
