"""Follows every branch by pseudo-arclength steps, one small task at a time."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .atlas import Atlas, Curve, distance
from .bench import SPAN, Bench, Lost, Place
from .newton import Node, along_parameter, goal_of, solve
from .readings import Effort
from .search import Search
from .special import Special, between, kinds_between, locate

_LONGEST_STEP, _SHORTEST_STEP = 0.11, 0.008
_LEAST_COSINE = 0.85  # between one tangent and the next
_MOST_NODES = 400
_TRACING_WORK, _MOST_WORK = 2**9, 2**17
_SEARCHED = (0.0, SPAN, SPAN / 2)
# From a branch point, to where the branches that leave it are looked for.
_BESIDE = 0.15
# Nearer than this to a fold or a branch point, a value at a fixed parameter is all error.
_TOO_NEAR = 0.07


class Continuation:
    def __init__(self, bench: Bench, atlas: Atlas, tol: float, save: Callable[[], None]):
        self._bench, self._atlas, self._tol, self._save = bench, atlas, tol, save
        self._failure = ""

    def run(self) -> None:
        """The whole diagram comes first, and then its values' accuracy."""
        while self._explore():
            self._save()
        goal = goal_of(self._bench, self._tol)
        waiting = [
            (curve, place)
            for curve in self._atlas.curves
            for place, node in enumerate(curve.nodes)
            if is_shown(self._atlas, node) and node.rmse.max() > self._tol
        ]
        waiting.sort(key=lambda each: each[0].nodes[each[1]].rmse.max())
        goal[self._bench.outputs :] = np.inf
        for done, (curve, place) in enumerate(waiting):
            self._say(f"Refining point {done + 1} of {len(waiting)}")
            curve.nodes[place] = self._refined(curve.nodes[place], goal)
            self._save()

    def _say(self, label: str) -> None:
        self._bench.budget.begin(label, None)

    def _at(self, place: Place) -> str:
        return f"{(self._bench.swept or [''])[0]} = {self._bench.parameter_at(place):.4g}"

    def _explore(self) -> bool:
        """One task, if any is left."""
        atlas = self._atlas
        last = atlas.curves[-1] if atlas.curves else None
        waiting = [each for each in _SEARCHED if each not in atlas.searched]
        if len(waiting) > 1:
            self._search(waiting[0], Search.everywhere)
            atlas.searched.append(waiting[0])
            # A state that is alone mostly lies on the branch from which the others leave.
            ends = [seed.place[-1] > 1 for seed in atlas.seeds]
            atlas.seeds.sort(key=lambda seed: (len(seed.neutral), ends.count(seed.place[-1] > 1)))
        elif last and last.open_ends:
            self._extend(last)
        elif last and last.examined < len(last.nodes) - 1:
            self._examine(last)
        elif atlas.seeds:
            seed = atlas.seeds[0]
            is_clear = is_shown(atlas, seed) and not self._is_beside_a_branch_point(seed.place)
            if is_clear and not any(map(seed.is_same_as, self._known_at(seed.place[-1]))):
                atlas.curves.append(Curve([seed]))
            del atlas.seeds[0]
        elif atlas.probed < len(atlas.special):
            self._probe(atlas.special[atlas.probed])
            atlas.probed += 1
        elif waiting:
            self._search(waiting[0], Search.everywhere)
            atlas.searched.append(waiting[0])
        else:
            return False
        return True

    def _search(self, parameter: float, how: Callable[[Search], Iterator[Node]]) -> None:
        atlas, at = self._atlas, self._at(np.array([parameter]))
        self._say(f"Searching at {at}")
        known = self._known_at(parameter)
        search = Search(self._bench, parameter, known, known[0].light_effort if known else Effort())
        found = list(how(search))
        atlas.seeds += found
        atlas.starts += search.starts
        if not search.states and how is Search.everywhere:
            reason = search.failure or next(iter(search.doubts), "no start led to one.")
            atlas.losses.append(f"No state was found at {at}: {reason}")

    def _probe(self, point: Special) -> None:
        if point.kind != "branch":
            return
        moves = [size * each for each in point.directions[:3] for size in (0.2, -0.2, 0.6, -0.6)]
        for side in (-_BESIDE, _BESIDE):
            parameter = float(np.clip(point.place[-1] + side, 0, SPAN))
            self._search(parameter, lambda search: search.around(point.place[:-1] + moves))

    def _known_at(self, parameter: float) -> list[Node]:
        """The states of the branches so far, at this parameter."""
        bench, found = self._bench, []
        for curve in self._atlas.curves:
            found += [node for node in curve.nodes if abs(node.place[-1] - parameter) < 1e-9]
            for end in (curve.nodes[0], curve.nodes[-1]):
                for point in (self._atlas.special[number].place for number in curve.joins):
                    share = (parameter - end.place[-1]) / (point[-1] - end.place[-1])
                    if 0 < share < 1 and distance(point, end.place) < 0.3:
                        place = end.place + share * (point - end.place) * [*[share] * bench.size, 1]
                        found += self._tried(place, end, along_parameter(bench))
            for a, b in itertools.pairwise(curve.nodes):
                places = np.array([between(a, b, s)[0] for s in np.linspace(0, 1, 33)])
                gaps = np.round(places[:, -1] - parameter, 8)
                for n in np.flatnonzero((gaps[:-1] * gaps[1:] < 0) | (gaps[:-1] == 0))[:2]:
                    if n or gaps[0]:
                        place = np.append(places[n : n + 2, :-1].mean(0), parameter)
                        found += self._tried(place, a, along_parameter(bench))
        return found

    def _is_beside_a_branch_point(self, place: Place) -> bool:
        """Branches stop short of it, and those that leave it have been sought further out."""
        points = [point.place for point in self._atlas.special if point.kind == "branch"]
        return any(
            abs(p[-1] - place[-1]) < _BESIDE / 2 and distance(p, place) < 0.3 for p in points
        )

    def _tried(self, place: Place, like: Node, normal: Place) -> list[Node]:
        try:
            work = _TRACING_WORK << like.effort.doublings
            return [solve(self._bench, place, like.neutral, normal, like.light_effort, None, work)]
        except Lost as lost:
            self._failure = str(lost)
            return []

    def _extend(self, curve: Curve) -> None:
        last = curve.nodes[-1]
        self._say(f"Branch {len(self._atlas.curves) - 1}, at {self._at(last.place)}")
        ahead = last.place + curve.step * last.tangent
        edge = float(np.clip(ahead[-1], 0, SPAN))
        if ahead[-1] != edge and abs(last.place[-1] - edge) < 1e-9:
            return self._close(curve)
        if (joined := self._point_ahead(curve)) is not None:
            curve.joins.append(joined)
            return self._close(curve)
        normal, self._failure = last.tangent, "it bends too sharply to be followed."
        if ahead[-1] != edge:
            ahead = last.place + (edge - last.place[-1]) / last.tangent[-1] * last.tangent
            normal = along_parameter(self._bench) * np.sign(last.tangent[-1])
        for node in self._tried(ahead, last, normal):
            cosine, miss = node.tangent @ last.tangent, distance(node.place, ahead)
            is_inside = -1e-9 <= node.place[-1] <= SPAN + 1e-9
            if cosine > _LEAST_COSINE and miss < curve.step / 2 + 2 * node.vagueness and is_inside:
                curve.nodes.append(node)
                curve.step = min(_LONGEST_STEP, curve.step * (1.5 if cosine > 0.97 else 1))
                return self._close_if_done(curve)
        curve.step /= 2
        if curve.step < _SHORTEST_STEP:
            self._lose(curve, self._failure)

    def _point_ahead(self, curve: Curve) -> int | None:
        """A branch ends where it meets one that has been followed."""
        last = curve.nodes[-1]
        for number, point in enumerate(self._atlas.special):
            way = point.place - last.place
            size = np.linalg.norm(way)
            is_ahead = size < max(1.5 * curve.step, 0.15) and way @ last.tangent > 0.7 * size
            if point.kind == "branch" and is_ahead:
                return number
        return None

    def _close_if_done(self, curve: Curve) -> None:
        first, *_, before, last = [curve.nodes[0], *curve.nodes]
        if len(curve.nodes) > 6 and distance(first.place, last.place) < curve.step:
            curve.nodes.append(dataclasses.replace(first))
            curve.open_ends = 0
        elif len(curve.nodes) >= _MOST_NODES:
            self._lose(curve, f"it has {_MOST_NODES} points, and may run off to infinity.")
        elif (
            len(last.neutral)
            and before.above == last.above
            and before.tangent[-1] * last.tangent[-1] < 0
        ):
            self._close(curve)  # Past its tip, a family only comes round again.

    def _lose(self, curve: Curve, reason: str) -> None:
        at = self._at(curve.nodes[-1].place)
        curve.losses.append(
            ([*curve.nodes[-1].place.tolist()], f"A branch was lost at {at}: {reason}")
        )
        self._close(curve)

    def _close(self, curve: Curve) -> None:
        curve.open_ends, curve.step = curve.open_ends - 1, Curve.step
        if curve.open_ends:
            curve.reverse()

    def _examine(self, curve: Curve) -> None:
        """Up to the next node whose stability is known."""
        known = [n for n, node in enumerate(curve.nodes) if node.unstable is not None]
        pair = next((pair for pair in itertools.pairwise(known) if pair[1] > curve.examined), None)
        if pair is None:
            curve.examined = len(curve.nodes)
            return
        a, b = (curve.nodes[n] for n in pair)
        for kind in kinds_between(a, b):
            self._say(f"Locating a {kind} point near {self._at(a.place)}")
            try:
                point = locate(self._bench, kind, a, b, self._tol)
            except Lost:
                point = None
            if point is not None:
                curve.passes.append(self._noted(point))
            elif a.unstable != b.unstable:
                self._atlas.losses.append(
                    f"The stability changes between {self._at(a.place)} and {self._at(b.place)}, "
                    "but the point could not be located."
                )
        curve.examined = pair[1]

    def _noted(self, point: Special) -> int:
        """Two branches may both show their common point. The better view is kept."""
        special = self._atlas.special
        for number, other in enumerate(special):
            gap = abs(point.place[-1] - other.place[-1])
            is_near = distance(point.place, other.place) < 0.2
            if point.kind == other.kind and is_near and gap < 4 * (point.error + other.error):
                special[number] = min(point, other, key=lambda each: each.error)
                return number
        special.append(point)
        return len(special) - 1

    def _refined(self, node: Node, goal: np.ndarray) -> Node:
        normal = along_parameter(self._bench) * np.sign(node.tangent[-1])
        try:
            new = solve(
                self._bench, node.place, node.neutral, normal, node.effort, goal, _MOST_WORK
            )
        except Lost:
            return node
        # It must not have jumped to another branch.
        is_own = distance(new.place, node.place) < 0.03 + 6 * node.vagueness
        return new if is_own else node


def is_shown(atlas: Atlas, node: Node) -> bool:
    return all(p.kind == "hopf" or distance(p.place, node.place) > _TOO_NEAR for p in atlas.special)
