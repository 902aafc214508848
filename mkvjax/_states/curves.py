"""All that is known of a diagram so far, and what is left to do. Its fields are a stored format."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .accuracy import SAME, is_near
from .nodes import BESIDE, Node, distinct
from .special import Special, between


@dataclasses.dataclass
class Curve:
    """It grows at its last node. To grow at the other end, it is reversed."""

    nodes: list[Node]
    open_ends: int = 2
    step: float = 0.06  # at first about half of the longest
    examined: int = 0  # the nodes up to which special points have been looked for
    joins: list[int] = dataclasses.field(default_factory=list)  # the special points at its ends
    passes: list[int] = dataclasses.field(default_factory=list)  # and those on its way
    # Where it was lost, and why.
    losses: list[tuple[list[float], str]] = dataclasses.field(default_factory=list)

    def close_end(self) -> None:
        self.open_ends, self.step = self.open_ends - 1, Curve.step
        if self.open_ends:
            self.nodes = [dataclasses.replace(n, tangent=-n.tangent) for n in self.nodes[::-1]]

    def passes_through(self, node: Node) -> bool:
        # However vague a node is, it says nothing of another parameter.
        level = (n for n in self.filled_in(node.place[-1]) if is_near(n.place[-1], node.place[-1]))
        return any(n.is_same_as(node) for n in level)

    def holds(self, shorter: "Curve") -> bool:
        """Whether that is only a part of this one."""
        ends_and_middle = (shorter.nodes[n] for n in (0, len(shorter.nodes) // 2, -1))
        is_longer = len(self.nodes) > len(shorter.nodes)
        return is_longer and all(map(self.passes_through, ends_and_middle))

    def filled_in(self, around: float | None = None) -> list[Node]:
        """With so many nodes between its own that every state on it, or there, is near one."""
        found = self.nodes[:1]
        for a, b in itertools.pairwise(self.nodes):
            length = math.dist(a.place, b.place)
            counts = around is None or abs(a.place[-1] - around) < length + SAME
            pieces = math.ceil(length / SAME) * counts
            found += [*(between(a, b, n / pieces) for n in range(1, pieces)), b]
        return found


@dataclasses.dataclass
class ContinuationState:
    scale: Float[np.ndarray, " features"] | None = None  # the features' units
    curves: list[Curve] = dataclasses.field(default_factory=list)
    special: list[Special] = dataclasses.field(default_factory=list)
    seeds: list[Node] = dataclasses.field(default_factory=list)  # states yet to be followed
    sighted: list[Node] = dataclasses.field(default_factory=list)  # by an unfinished search
    searched: list[float] = dataclasses.field(default_factory=list)  # parameters, as coordinates
    probed: int = 0  # the special points beside which it has searched
    starts: int = 0
    losses: list[str] = dataclasses.field(default_factory=list)
    cost: int = 0
    finished_at: float | None = None  # the tolerance for which nothing is left to do
    solver: str = "particles"
    chart: dict[str, Any] | None = None  # the map's

    @property
    def troubles(self) -> list[str]:
        """A branch that is lost beside a branch point has ended there."""
        lost = (loss for curve in self.curves for loss in curve.losses)
        return self.losses + [why for at, why in lost if not self.branch_points_beside(at, SAME)]

    def points_of(self, curve: Curve) -> list[int]:
        ends = [n for at, _ in curve.losses for n in self.branch_points_beside(at, SAME)]
        # Noise may turn it onto another branch there, so that its stability does not change.
        beside = [n for node in curve.nodes for n in self.branch_points_beside(node.place)]
        return curve.joins + curve.passes + ends + beside

    def branch_points_beside(self, place: np.ndarray | list[float], error: float = 0) -> list[int]:
        points = enumerate(self.special)
        return [n for n, p in points if p.kind == "branch" and p.is_beside(place, error)]

    def shows(self, node: Node) -> bool:
        """Very near a fold or a branch point, a value at a fixed parameter is all error."""
        steady = (point for point in self.special if point.kind != "hopf")
        return not any(is_near(point.place, node.place, within=BESIDE / 2) for point in steady)

    def covers(self, seed: Node) -> bool:
        """Whether it lies on a branch so far, or where those stop short of a special point."""
        if self.branch_points_beside(seed.place) or not self.shows(seed):
            return True
        return any(curve.passes_through(seed) for curve in self.curves)

    def states_at(self, parameter: float) -> list[Node]:
        """Of the branches so far, as nearly as their nodes tell."""
        found = []
        for nodes in (curve.filled_in() for curve in self.curves):
            gaps = np.round([node.place[-1] - parameter for node in nodes], 9)
            found += [nodes[n] for n in np.flatnonzero(gaps == 0)]
            for n in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
                found.append(between(nodes[n], nodes[n + 1], gaps[n] / (gaps[n] - gaps[n + 1])))
        return distinct(found)
