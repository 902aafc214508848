"""Newton's method on a measured map, and the three ways in which it can choose a move."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .accuracy import Effort, is_near
from .maps import AbstractMap, Lost, Means, Place, Slopes

Gap = Float[np.ndarray, "features features+1"]  # the slopes of `c - F(c)`
Inverse = Float[np.ndarray, "features+1 features"]  # from `F(c) - c` to a move
Rule = Callable[[Place, Gap, Float[np.ndarray, " features"]], Inverse]
# Orthonormal columns: the features' directions, less those in which a symmetry moves the state.
Basis = Float[np.ndarray, "features kept"]

ARRIVED = 3e-3  # a last move of this length leaves an error of 2e-5, which is counted
_NOISES = 3  # a move within this many of its standard errors is noise
_SLOPE_ERROR = 0.1  # the share by which rough slopes may be wrong
_MOST_STEPS = 12  # from half of the features' range, it converges in about five
# The longest moves: beside a known state, and from afar, where a state is sought within its reach.
_CAREFUL, _BOLD = 0.15, 0.5
# Levenberg's damping: its least value, above the slopes' noise, and its share of the residual.
_DAMPING = 0.005, 0.2


class Astray(Lost):
    """The map had its values, but they led to no state."""


class Root(NamedTuple):
    place: Place  # where the means were measured
    move: Place  # the last one, which is small
    means: Means
    slopes: Slopes
    slopes_at: Place
    effort: Effort


def newton(
    map: AbstractMap,
    place: Place,
    effort: Effort,
    rule: Rule,
    *,
    is_rough: bool = False,
    known: tuple[Slopes, Place] | None = None,
    slack: float = ARRIVED,
    patience: int = 1,
) -> Root:
    """Moves until the move is lost in noise. Then `F(c) = c` must hold, to within `slack`.

    Slopes, which may be `known` at a place, serve for as long as it stays near that.
    """
    own = np.eye(map.outputs.size + map.features.size)[map.outputs.size :]
    for _ in range(patience * _MOST_STEPS):
        means, effort = (map.rough_means if is_rough else map.means)(place, effort)
        if known is None or not is_near(place, known[1]):
            known = map.rough_slopes(place, effort.light), place
        gap, residual = gap_of(known[0]), own @ means.mean - place[:-1]
        inverse = rule(place, gap, residual)
        move, error = inverse @ residual, means.error(own).total
        size, noise = np.linalg.norm([move, means.error(inverse @ own).sampling], axis=1)
        if size <= ARRIVED or (size <= _NOISES * noise and is_near(residual, 0, error, slack)):
            if not is_near(residual, gap @ move, error, slack + _SLOPE_ERROR * size):
                raise Astray("Newton's method came to rest where there is no state.")
            return Root(place, move, means, *known, effort)
        place = place + move
    raise Astray("noise swamps Newton's step, or no state is near.")


def gap_of(slopes: Slopes) -> Gap:
    size = slopes.shape[1] - 1
    return np.eye(size, size + 1) - slopes[-size:]


def bordered_inverse(gap: Gap, basis: Basis, normal: Place) -> tuple[Inverse, Place]:
    """For moves along the basis, in the plane with this normal; and the branch's tangent."""
    free = np.block([[basis, np.zeros((len(basis), 1))], [np.zeros(basis.shape[1]), 1]])
    inverse = free @ np.linalg.pinv(np.vstack([basis.T @ gap, normal]) @ free, rtol=1e-9)
    return inverse[:, :-1] @ basis.T, inverse[:, -1] / np.linalg.norm(inverse[:, -1])


def in_plane(basis: Basis, normal: Place) -> Rule:
    """The plain step, which may move the parameter too."""
    return lambda _, gap, residual: _limited(
        bordered_inverse(gap, basis, normal)[0], residual, _CAREFUL
    )


def damped(held: int = 0) -> Rule:
    """For slopes that may be singular. It does not move in the `held` most singular directions."""

    def rule(place: Place, gap: Gap, residual: np.ndarray) -> Inverse:
        left, sizes, right = np.linalg.svd(gap[:, :-1])
        damping = _DAMPING[0] + _DAMPING[1] * np.linalg.norm(residual)
        gains = sizes / (sizes**2 + damping**2) * (np.arange(len(gap)) < len(gap) - held)
        longest = _BOLD * max(1, np.abs(place[:-1]).max())
        return _limited(np.pad(right.T * gains @ left.T, [(0, 1), (0, 0)]), residual, longest)

    return rule


def along_flow(_: Place, gap: Gap, residual: Float[np.ndarray, " features"]) -> Inverse:
    """An implicit step of `c' = F(c) - c`, which is too short to reach an unstable state."""
    rate = max(_DAMPING[0], -2 * np.linalg.eigvals(gap[:, :-1]).real.min())
    inverse = np.linalg.inv(gap[:, :-1] + rate * np.eye(len(gap)))
    return _limited(np.pad(inverse, [(0, 1), (0, 0)]), residual, _CAREFUL)


def _limited(inverse: Inverse, residual: np.ndarray, longest: float) -> Inverse:
    return inverse / max(1, np.linalg.norm(inverse @ residual) / longest)
