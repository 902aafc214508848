"""Locates the fold, branch point or Hopf point between two states of a branch."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import Float

from .bench import WIDTH, Bench, Lost, Place
from .newton import CURVATURE, Node, basis_of, goal_of, settled_response, solve
from .readings import Effort
from .response import Crossing, Response

Kind = Literal["fold", "branch", "hopf"]
Test = Callable[[Response], Crossing | None]

_MOST_ROUNDS, _MOST_WORK = 12, 2**13
_NUDGE = 0.05
# A crossing that stays above this, where its sign changes, has jumped.
_VANISHING = 0.05


@dataclasses.dataclass
class Special:
    kind: Kind
    place: Place
    value: Float[np.ndarray, " outputs"]
    error: float  # of the parameter, as a coordinate of the place
    directions: Float[np.ndarray, "some features"]  # in which other branches may leave it


def kinds_between(a: Node, b: Node) -> list[Kind]:
    """Both have a known number of unstable modes."""
    assert a.unstable is not None and b.unstable is not None
    turns, steady = a.tangent[-1] * b.tangent[-1] < 0, b.above - a.above
    kinds: list[Kind] = ["fold" if turns and steady % 2 else "branch"] if turns or steady else []
    # A real root that crosses may do so either way.
    return [*kinds, "hopf"] if abs(b.unstable - a.unstable) > abs(steady) else kinds


def between(a: Node, b: Node, share: float) -> tuple[Place, Place]:
    """The cubic through both with their tangents, and its derivative."""
    chord = b.place - a.place
    first, last = (np.linalg.norm(chord) * node.tangent - chord for node in (a, b))
    rest = 1 - share
    place = a.place + share * chord + share * rest * (rest * first - share * last)
    return place, chord + rest * (1 - 3 * share) * first - share * (2 - 3 * share) * last


def locate(bench: Bench, kind: Kind, a: Node, b: Node, tol: float) -> Special | None:
    """None if a closer look shows no such point."""
    count, basis = abs(b.above - a.above), basis_of(a.neutral)
    if kind == "branch" and not count:
        return _tip(a, b)

    def crossing(response: Response) -> Crossing | None:
        if kind == "hopf":
            return response.oscillating_crossing(basis)
        return response.steady_crossing(basis, count)

    effort = Effort(*map(max, *(dataclasses.astuple(n.light_effort) for n in (a, b))))
    share, rate = _bracketed(bench, a, b, effort, crossing)
    if rate is None:
        return None
    goal, special = goal_of(bench, tol)[-1] / 2, None
    for _ in range(_MOST_ROUNDS):
        place, heading = between(a, b, share)
        value = a.value + share * (b.value - a.value)
        chord = a.place + share * (b.place - a.place)
        vagueness, own = max(a.vagueness, b.vagueness) + np.linalg.norm(place - chord) / 4, 0.0
        if kind != "branch":  # There the equation does not say where the state is.
            limits = np.append(np.full(len(value) + bench.size, np.inf), goal / 2)
            normal = heading / np.linalg.norm(heading)
            node = solve(bench, place, a.neutral, normal, a.light_effort, limits, _MOST_WORK)
            place, value, vagueness = node.place, node.value, node.vagueness
            own = float(np.linalg.norm([*node.errors[:2, -1], node.errors[2:, -1].sum()]))
        response, effort = settled_response(bench, place, effort)
        if (found := crossing(response)) is None:
            return special
        directions = np.linalg.svd(basis.T @ (np.eye(bench.size) - response.jacobian) @ basis)[2]
        directions = directions[-max(count, 1) :] @ basis.T
        swing = _swing(bench, place, directions[-1], effort, crossing) * vagueness
        swing += CURVATURE * WIDTH**2  # the bias of a central difference
        # In shares of the way from a to b. The rate is that of a chord, and only roughly known.
        shift = float(np.clip(-found.value / rate, -0.5, 0.5))
        noise, rest = found.error.total / abs(rate), np.hypot(swing / rate, shift / 4)
        doubt = np.hypot(noise, rest)
        ends = [between(a, b, share + shift + side * float(doubt))[0][-1] for side in (-1, 0, 1)]
        error = np.hypot(own, np.abs(np.diff(ends)).max())
        place = place + between(a, b, share + shift)[0] - between(a, b, share)[0]
        special, share = Special(kind, place, value, float(error), directions), share + shift
        if error <= goal or not -0.5 < share < 1.5:
            break
        if noise > abs(shift) / 4:
            better = effort.improved(found.error, abs(rate) * doubt * 0.8 * goal / error)
            if better.work > _MOST_WORK or noise < abs(swing / rate) / 2:
                break
            effort = better
    return special


def _bracketed(
    bench: Bench, a: Node, b: Node, effort: Effort, crossing: Test
) -> tuple[float, float | None]:
    """Roughly where the crossing vanishes, and its rate of change there."""

    def at(share: float) -> float:
        found = crossing(settled_response(bench, between(a, b, share)[0], effort)[0])
        return np.nan if found is None else found.value

    shares = np.linspace(0, 1, 5)
    values = np.array([at(share) for share in shares])
    changes = np.flatnonzero(values[:-1] * values[1:] <= 0)
    if not len(changes):
        return 0.5, None
    first = changes[np.argmin(np.abs(np.diff(values))[changes])]
    near = [n for n in range(first - 1, first + 3) if 0 <= n < 5 and np.isfinite(values[n])]
    rate = np.polyfit(shares[near], values[near], 1)[0]
    share = float(shares[first] - values[first] / (values[first + 1] - values[first]) / 4)
    is_continuous = abs(at(share)) < max(_VANISHING, abs(rate) / 16)
    return share, rate if is_continuous and rate else None


def _swing(
    bench: Bench, place: Place, direction: np.ndarray, effort: Effort, crossing: Test
) -> float:
    """How fast the crossing changes with the state, in the direction that is least sure."""
    light = dataclasses.replace(effort, clouds=Effort().clouds)
    try:
        here, there = (
            crossing(bench.response(place + nudge * np.append(direction, 0), light, place))
            for nudge in (0, _NUDGE)
        )
    except Lost:
        return 1.0
    return abs(there.value - here.value) / _NUDGE if here and there else 1.0


def _tip(a: Node, b: Node) -> Special:
    """A branch that turns back with its stability unchanged has met another, as in a pitchfork."""
    shares = np.linspace(0, 1, 201)
    share = float(shares[np.argmax([between(a, b, s)[0][-1] * a.tangent[-1] for s in shares])])
    place, heading = between(a, b, share)
    error = max(abs(place[-1] - node.place[-1]) / 2 + node.vagueness for node in (a, b))
    value = a.value + share * (b.value - a.value)
    return Special("branch", place, value, error, heading[None, :-1] / np.linalg.norm(heading))
