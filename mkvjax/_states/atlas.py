"""All that is known of a diagram so far, and what is left to do. It can be stored as plain data."""

import dataclasses
import math
from typing import Any

import numpy as np

from .bench import Place
from .newton import Node
from .readings import Effort
from .special import Special


@dataclasses.dataclass
class Curve:
    """It grows at its last node. To grow at the other end, it is reversed."""

    nodes: list[Node]
    open_ends: int = 2
    step: float = 0.06
    examined: int = 0  # the nodes up to which special points have been looked for
    joins: list[int] = dataclasses.field(default_factory=list)  # the special points at its ends
    passes: list[int] = dataclasses.field(default_factory=list)  # and those on its way
    # Where it was lost, and why.
    losses: list[tuple[list[float], str]] = dataclasses.field(default_factory=list)

    def reverse(self) -> None:
        self.nodes.reverse()
        for node in self.nodes:
            node.tangent = -node.tangent


@dataclasses.dataclass
class Atlas:
    scale: np.ndarray | None = None  # the features' units
    curves: list[Curve] = dataclasses.field(default_factory=list)
    special: list[Special] = dataclasses.field(default_factory=list)
    seeds: list[Node] = dataclasses.field(default_factory=list)  # states yet to be followed
    searched: list[float] = dataclasses.field(default_factory=list)  # parameters, as coordinates
    probed: int = 0  # the special points beside which it has searched
    starts: int = 0
    losses: list[str] = dataclasses.field(default_factory=list)
    cost: int = 0
    finished_at: float | None = None  # the tolerance for which nothing is left to do

    def points_of(self, curve: Curve) -> list[int]:
        """A branch that is lost beside a branch point has ended there."""
        near = [self._branch_point_near(place) for place, _ in curve.losses]
        return curve.joins + curve.passes + [number for number in near if number is not None]

    @property
    def troubles(self) -> list[str]:
        lost = (loss for curve in self.curves for loss in curve.losses)
        return self.losses + [why for place, why in lost if self._branch_point_near(place) is None]

    def _branch_point_near(self, place: list[float]) -> int | None:
        points = enumerate(self.special)
        return next(
            (n for n, p in points if p.kind == "branch" and math.dist(p.place, place) < 0.25), None
        )

    def as_data(self) -> dict[str, Any]:
        return plain(dataclasses.asdict(self))

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Atlas":
        def arrays(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: np.array(v, float) if isinstance(v, list) else v for k, v in fields.items()}

        def node(fields: dict[str, Any]) -> Node:
            found = Node(**arrays(fields | {"effort": Effort(**fields["effort"])}))
            found.neutral = found.neutral.reshape(-1, len(found.place) - 1)
            return found

        parts = {
            "scale": data["scale"] and np.array(data["scale"]),
            "curves": [Curve(**c | {"nodes": [*map(node, c["nodes"])]}) for c in data["curves"]],
            "special": [Special(**arrays(each)) for each in data["special"]],
            "seeds": [*map(node, data["seeds"])],
        }
        return cls(**data | parts)


def distance(a: Place, b: Place) -> float:
    return float(np.linalg.norm(a - b))


def plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(plain, value)]
    is_numpy = isinstance(value, np.ndarray | np.generic)
    return np.nan_to_num(value, nan=1e300, posinf=1e300).tolist() if is_numpy else value
