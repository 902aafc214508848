"""States that a symmetry moves, and of which one stands for all."""

import contextlib
import dataclasses

import numpy as np

from .accuracy import SAME, SURELY, Error, is_near
from .maps import AbstractMap, Lost, Place
from .newton import damped, gap_of, newton
from .nodes import BESIDE, Neutral, Node, along_parameter, refined, solve

_STRIDE, _MOST_STRIDES = 2 * BESIDE, 64


def varies_along_its_family(map: AbstractMap, node: Node, tol: float) -> bool:
    for direction in node.neutral:
        with contextlib.suppress(Lost):
            other = _moved(map, node, node.place + _STRIDE * np.append(direction, 0))
            if np.any(np.abs(other.value - node.value) > tol + SURELY * (other.rmse + node.rmse)):
                return True
    return False


def member_reached(map: AbstractMap, node: Node, tol: float) -> Node | None:
    """That to which x0 leads, if it leads to this family. Its error counts the way there."""
    with contextlib.suppress(Lost):
        reached = map.reached(node.place[-1], tol / 2)
        member = _moved(map, node, np.append(reached.features, node.place[-1]))
        if is_near(member.place[:-1], reached.features, within=BESIDE) and node.is_same_as(member):
            member = refined(map, member, tol / 2, with_features=True)
            error, own = Error(*member.errors.copy()), slice(len(member.value))
            error.sampling[own] = np.hypot(reached.rmse, member.value - reached.value)
            return dataclasses.replace(member, errors=np.array(error))


def is_turned_copy(map: AbstractMap, seed: Node, other: Node) -> bool:
    """Whether a walk along its family leads to the other. Noise may hide that in their spectra."""
    count, place = len(other.neutral), seed.place
    if not count or (len(seed.neutral), seed.above) != (count, other.above):
        return False
    for _ in range(_MOST_STRIDES):
        try:
            place, neutral = _on_the_family(map, seed, place)
        except Lost:
            return False
        way = (other.place - place)[:-1]
        if is_near(way, 0, seed.vagueness + other.vagueness, BESIDE / 2):
            return True
        along = way @ neutral.T @ neutral
        # Where the way is at right angles to the family, it is at its nearest or its farthest.
        if is_near(along, 0) and not is_near(place, seed.place, within=BESIDE):
            return False
        along = neutral[-1] * _STRIDE if is_near(along, 0) else along
        place = place + np.append(along / max(1, np.linalg.norm(along) / _STRIDE), 0)
    return False


def _moved(map: AbstractMap, node: Node, place: Place) -> Node:
    return solve(map, *_on_the_family(map, node, place), along_parameter(place), node.effort.light)


def _on_the_family(map: AbstractMap, node: Node, place: Place) -> tuple[Place, Neutral]:
    """Roughly, the member nearest to a place, and the directions in which it moves there."""
    count = len(node.neutral)
    root = newton(map, place, node.effort.light, damped(count), is_rough=True, slack=SAME)
    return root.place + root.move, np.linalg.svd(gap_of(root.slopes)[:, :-1])[2][-count:]
