"""Follows every branch by pseudo-arclength steps, one small task at a time."""

import itertools
from collections.abc import Callable

import numpy as np

from mkvjax._base.monitor import Monitor

from .accuracy import SAME, is_near
from .curves import ContinuationState, Curve
from .families import is_turned_copy
from .maps import SPAN, AbstractMap, Lost, Place
from .nodes import BESIDE, Node, along_parameter, refined, solve
from .reach import Reach
from .search import Search
from .special import Special, kinds_between, locate

_LONGEST_STEP = 0.11  # about a twentieth of the span
_SHORTEST_STEP = 0.008  # a bend within less is finer than states are told apart
_LEAST_COSINE = 0.85  # a turn of over 30 degrees in a step may be a jump to another branch
_GROWTH = 1.5  # of a step that turned by less than half of that
_REACHES = BESIDE, 4 * BESIDE  # of a branch that leaves its point on a line, or on a parabola
_MOST_WAYS = 3  # out of a branch point; where there are more, a symmetry maps them to each other
_MOST_NODES = 400  # a branch that is twenty spans long


class Continuation:
    def __init__(
        self,
        map: AbstractMap,
        reach: Reach,
        state: ContinuationState,
        tol: float,
        monitor: Monitor,
        save: Callable[[], None],
    ):
        assert map.sweep is not None
        self._map, self._state, self._tol, self._sweep = map, state, tol, map.sweep
        self._say, self._save = lambda label: monitor.begin(label, None), save
        self._reach = reach

    def run(self) -> None:
        """The whole diagram comes first, and then its values' accuracy."""
        while self._explore():
            self._save()
        waiting = [
            (curve.nodes, n)
            for curve in self._state.curves
            for n, node in enumerate(curve.nodes)
            if self._state.shows(node) and node.rmse.max() > self._tol
        ]
        waiting.sort(key=lambda each: each[0][each[1]].rmse.max())
        for done, (nodes, n) in enumerate(waiting):
            self._say(f"Refining point {done + 1} of {len(waiting)}")
            nodes[n] = refined(self._map, nodes[n], self._tol, with_features=False)
            self._save()

    def _at(self, node: Node) -> str:
        return self._sweep.mention(node.place[-1])

    def _explore(self) -> bool:
        """One task, if any is left."""
        state = self._state
        last = state.curves[-1] if state.curves else None
        if ends := [end for end in (0.0, SPAN) if end not in state.searched]:
            self._search(ends[0])
            # A state that is alone mostly lies on the branch from which the others leave.
            sides = [round(seed.place[-1]) for seed in state.seeds]
            state.seeds.sort(key=lambda n: (len(n.neutral), sides.count(round(n.place[-1]))))
        elif last and last.open_ends:
            self._extend(last)
        elif last and last.examined < len(last.nodes) - 1:
            self._examine(last)
        elif state.seeds:
            seed = state.seeds[0]
            others = state.states_at(seed.place[-1])
            if not (state.covers(seed) or any(is_turned_copy(self._map, seed, n) for n in others)):
                state.curves.append(Curve([seed]))
            state.seeds.pop(0)
        elif state.probed < len(state.special):
            self._probe(state.special[state.probed])
            state.probed += 1
        elif SPAN / 2 not in state.searched:
            self._search(SPAN / 2)
        else:
            return False
        return True

    def _search(self, parameter: float, starts: list[np.ndarray] | None = None) -> None:
        state, at = self._state, self._sweep.mention(parameter)
        self._say(f"Searching at {at}")
        search = Search(self._map, parameter, known := state.states_at(parameter))
        if starts is not None:
            search.around(starts)
        else:
            search.on_finding = lambda: self._show(search.states[len(known) :])
            # Branches stop short of a special point, so their states cannot be counted there.
            is_clear = not any(abs(point.place[-1] - parameter) < BESIDE for point in state.special)
            reach = self._reach._replace(is_inward=self._reach.is_inward and is_clear)
            state.losses += filter(None, [search.everywhere(reach)])
            state.searched.append(parameter)
        state.seeds += search.states[len(known) :]
        state.starts, state.sighted = state.starts + search.starts, []

    def _show(self, found: list[Node]) -> None:
        # A search that was cut short begins again, and what it had found stays meanwhile.
        if len(found) > len(self._state.sighted):
            self._state.sighted = found
            self._save()

    def _probe(self, point: Special) -> None:
        if point.kind == "branch":
            ways = itertools.product(point.directions[:_MOST_WAYS], _REACHES, (1, -1))
            starts = [point.place[:-1] + sign * size * way for way, size, sign in ways]
            for side in (-BESIDE, BESIDE):
                self._search(float(np.clip(point.place[-1] + side, 0, SPAN)), starts)

    def _extend(self, curve: Curve) -> None:
        state, last = self._state, curve.nodes[-1]
        self._say(f"Branch {len(state.curves) - 1}, at {self._at(last)}")
        points = state.branch_points_beside(last.place)
        if joined := [n for n in points if _is_ahead(last, state.special[n].place)]:
            curve.joins.append(joined[0])
            curve.close_end()
        elif _has_come_round(curve):
            curve.nodes.append(curve.nodes[0])
            curve.open_ends = 0
        elif _has_ended(curve):
            curve.close_end()
        elif len(curve.nodes) >= _MOST_NODES:
            self._lose(curve, f"it has {_MOST_NODES} points, and may run off to infinity.")
        else:
            try:
                self._step(curve)
            except Lost as lost:
                curve.step /= 2
                if curve.step < _SHORTEST_STEP:
                    self._lose(curve, str(lost))

    def _step(self, curve: Curve) -> None:
        last = curve.nodes[-1]
        # On a branch point noise decides the state and its tangent, so a step goes over it.
        for length in (curve.step, curve.step + BESIDE / 2):
            ahead, normal = last.place + length * last.tangent, last.tangent
            if beyond := ahead[-1] - np.clip(ahead[-1], 0, SPAN):
                ahead = ahead - beyond / normal[-1] * normal
                normal = along_parameter(ahead) * np.sign(beyond)
            node = solve(self._map, ahead, last.neutral, normal, last.effort.light)
            if beyond or node.vagueness < 2 * max(SAME, last.vagueness):
                break
        cosine, is_inside = node.tangent @ last.tangent, 0 <= round(node.place[-1], 9) <= SPAN
        is_foreseen = is_near(node.place, ahead, node.vagueness / 2, curve.step / 2)
        if not (cosine > _LEAST_COSINE and is_foreseen and is_inside):
            raise Lost("it bends too sharply to be followed.")
        curve.nodes.append(node)
        if 2 * cosine**2 - 1 > _LEAST_COSINE:
            curve.step = min(_LONGEST_STEP, _GROWTH * curve.step)

    def _lose(self, curve: Curve, reason: str) -> None:
        last = curve.nodes[-1]
        curve.losses.append(([*last.place], f"A branch was lost at {self._at(last)}: {reason}"))
        curve.close_end()

    def _examine(self, curve: Curve) -> None:
        """Up to the next node whose stability is known."""
        known = [n for n, node in enumerate(curve.nodes) if node.unstable is not None]
        pair = next((pair for pair in itertools.pairwise(known) if pair[1] > curve.examined), None)
        if pair is None:
            curve.examined = len(curve.nodes)
            return
        a, b = (curve.nodes[n] for n in pair)
        goal = self._tol / 2 * SPAN / (self._sweep.high - self._sweep.low)
        goal = min(goal, self._map.point_goal * SPAN / 2)
        for kind in kinds_between(a, b):
            self._say(f"Locating a {kind} point near {self._at(a)}")
            try:
                curve.passes.append(self._noted(locate(self._map, kind, a, b, goal)))
            except Lost as lost:
                if a.unstable != b.unstable:
                    self._state.losses.append(
                        f"The stability changes between {self._at(a)} and {self._at(b)}, but the "
                        f"point could not be located: {lost}"
                    )
        curve.examined = pair[1]

    def _noted(self, point: Special) -> int:
        """Two branches may both show their common point. The better view is kept."""
        special = self._state.special
        for number, other in enumerate(special):
            if point.is_same_as(other):
                special[number] = min(point, other, key=lambda each: each.error)
                return number
        special.append(point)
        return len(special) - 1


def _is_ahead(node: Node, place: Place) -> bool:
    way = place - node.place
    return bool(way @ node.tangent > _LEAST_COSINE * np.linalg.norm(way))


def _has_come_round(curve: Curve) -> bool:
    first, last = curve.nodes[0], curve.nodes[-1]
    is_next = _is_ahead(last, first.place) and is_near(first.place, last.place, within=curve.step)
    return is_next and bool(first.tangent @ last.tangent > 0)


def _has_ended(curve: Curve) -> bool:
    """At an end of the span; or past its tip, beyond which a family only comes round again."""
    before, last = curve.nodes[-2:][0], curve.nodes[-1]
    has_turned = before.above == last.above and before.tangent[-1] * last.tangent[-1] < 0
    edge = SPAN if last.tangent[-1] > 0 else 0
    return round(last.place[-1], 9) == edge or (has_turned and len(last.neutral) > 0)
