"""Locates the fold, branch point or Hopf point between two states of a branch."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import Float

from .accuracy import CURVATURE, SAME, Effort, is_near
from .maps import AbstractMap, Lost, Place, Response
from .newton import gap_of
from .nodes import BESIDE, Node, basis_of, solve
from .stability import Crossing, oscillating_crossing, steady_crossing

Kind = Literal["fold", "branch", "hopf"]
Test = Callable[[Response], Crossing]

_PIECES = 4  # of the way between two nodes; their chords give the rate to within a quarter
_MOST_ROUNDS = 12  # each quarters the miss or raises the effort, so few are needed
_MOST_WORK = 2**13  # a point costs at most as much as tracing a branch of 500


@dataclasses.dataclass
class Special:
    kind: Kind
    place: Place
    value: Float[np.ndarray, " outputs"]
    error: float  # of the parameter, as a coordinate of the place
    directions: Float[np.ndarray, "some features"]  # in which other branches may leave it

    def is_same_as(self, other: "Special") -> bool:
        is_level = is_near(self.place[-1], other.place[-1], self.error + other.error, 0)
        return self.kind == other.kind and is_level and self.is_beside(other.place, SAME)

    def is_beside(self, place: Place | list[float], error: float = 0.0) -> bool:
        return is_near(self.place, place, error, BESIDE)


def kinds_between(a: Node, b: Node) -> list[Kind]:
    """Both have a known number of unstable modes."""
    assert a.unstable is not None and b.unstable is not None
    turns, steady = a.tangent[-1] * b.tangent[-1] < 0, b.above - a.above
    kinds: list[Kind] = ["fold" if turns and steady % 2 else "branch"] if turns or steady else []
    # A real root that crosses may do so either way.
    return [*kinds, "hopf"] if abs(b.unstable - a.unstable) > abs(steady) else kinds


def between(a: Node, b: Node, share: float) -> Node:
    """On the cubic through both with their tangents. What can't be blended is the first one's."""
    chord, rest = b.place - a.place, 1 - share
    first, last = (np.linalg.norm(chord) * node.tangent - chord for node in (a, b))
    heading = chord + rest * (1 - 3 * share) * first - share * (2 - 3 * share) * last
    return dataclasses.replace(
        a,
        place=a.place + share * chord + share * rest * (rest * first - share * last),
        tangent=heading / np.linalg.norm(heading),
        value=rest * a.value + share * b.value,
        errors=np.maximum(a.errors, b.errors),
        eigenvalues=rest * a.eigenvalues + share * b.eigenvalues,
    )


def locate(map: AbstractMap, kind: Kind, a: Node, b: Node, goal: float) -> Special:
    """With its parameter within `goal`, if the work allows. `Lost` if a closer look shows none."""
    count, basis = abs(b.above - a.above), basis_of(a.neutral)
    if kind == "branch" and not count:
        return _tip(a, b)

    def crossing(response: Response) -> Crossing:
        if kind == "hopf":
            return oscillating_crossing(response, basis)
        return steady_crossing(response, basis, count)

    effort = a.effort.at_least(b.effort).light
    share, rate = _bracketed(map, a, b, effort, crossing)
    goals = np.append(np.full(len(a.value) + len(basis), np.inf), goal / 2)
    for attempt in range(1, _MOST_ROUNDS + 1):
        node = guess = between(a, b, share)
        if kind == "branch":  # There the equation does not say where the state is.
            bulge = np.linalg.norm(node.place - a.place - share * (b.place - a.place))
            vagueness, own = node.vagueness + bulge / _PIECES, 0.0
        else:
            node = solve(
                map, node.place, a.neutral, node.tangent, a.effort.light, goals, _MOST_WORK
            )
            vagueness, own = node.vagueness, np.linalg.norm(node.errors[:, -1])
        response, effort = map.response(node.place, effort)
        found = crossing(response)
        # A crossing that changes its sign by a jump, from one mode to another, marks no point.
        blur, miss = [found.error.total, CURVATURE * vagueness], abs(rate) / _PIECES**2 + SAME
        if abs(share - 1 / 2) > 1 or (attempt == 1 and not is_near(found.value, 0, blur, miss)):
            break
        directions = np.linalg.svd(basis.T @ gap_of(response.slopes)[:, :-1] @ basis)[2]
        directions = directions[-max(count, 1) :] @ basis.T
        swing = _swing(map, node.place, directions[-1], effort, crossing)
        # These are shares of the way from a to b.
        shift = float(np.clip(-found.value / rate, -1 / 2, 1 / 2))
        noise, floor = np.abs([found.error.total, swing * vagueness + response.bias]) / abs(rate)
        doubt, share = float(np.linalg.norm([noise, floor, shift / _PIECES])), share + shift
        ends = np.array([between(a, b, share + side * doubt).place for side in (-1, 0, 1)])
        error = float(np.hypot(own, np.abs(np.diff(ends[:, -1])).max()))
        is_done = error <= goal
        if not is_done and max(noise, floor) > abs(shift) / _PIECES:
            effort = effort.improved(found.error, abs(rate) * doubt * goal / error)
            is_done = effort.work > _MOST_WORK or noise < floor / 2
        if is_done or attempt == _MOST_ROUNDS:
            return Special(kind, node.place + ends[1] - guess.place, node.value, error, directions)
    raise Lost("what changes its sign there does not pass through zero.")


def _bracketed(
    map: AbstractMap, a: Node, b: Node, effort: Effort, crossing: Test
) -> tuple[float, float]:
    """Roughly where the crossing vanishes, and its rate of change there."""
    shares, values = np.linspace(0, 1, _PIECES + 1), np.full(_PIECES + 1, np.nan)
    for n, share in enumerate(shares):
        with contextlib.suppress(Lost):
            values[n] = crossing(map.response(between(a, b, share).place, effort)[0]).value
    changes = np.flatnonzero((values[:-1] * values[1:] <= 0) & (np.diff(values) != 0))
    if not len(changes):
        raise Lost("no growth rate changes its sign there.")
    first = changes[np.argmin(np.abs(np.diff(values))[changes])]
    near = np.isfinite(values) & (np.abs(np.arange(_PIECES + 1) - first - 1 / 2) < 2)
    share = shares[first] - values[first] / np.diff(values)[first] / _PIECES
    return float(share), float(np.polyfit(shares[near], values[near], 1)[0])


def _swing(
    map: AbstractMap, place: Place, direction: np.ndarray, effort: Effort, crossing: Test
) -> float:
    """How fast the crossing changes with the state, in the direction that is least sure."""
    try:
        here, there = (
            crossing(map.response(place + nudge * np.append(direction, 0), effort.light, place)[0])
            for nudge in (0, 2 * SAME)
        )
    except Lost:
        return CURVATURE
    return abs(there.value - here.value) / (2 * SAME)


def _tip(a: Node, b: Node) -> Special:
    """A branch that turns back with its stability unchanged has met another, as in a pitchfork."""
    nodes = (between(a, b, share) for share in np.linspace(0, 1, 65))
    tip = max(nodes, key=lambda node: node.place[-1] * a.tangent[-1])
    error = max(abs(tip.place[-1] - node.place[-1]) / 2 + node.vagueness for node in (a, b))
    return Special("branch", tip.place, tip.value, error, tip.tangent[None, :-1])
