"""Looks for all states at one parameter, by Newton's method from many starts."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from .accuracy import CURVATURE, SAME, Effort, is_near
from .maps import AbstractMap, Features, Lost, Place
from .newton import Astray, Rule, damped, gap_of, newton
from .nodes import BESIDE, Neutral, Node, along_parameter, solve
from .reach import Reach, scattered_among, turn_between, turn_beyond

# Where the count shows that a state is missing: starts beside each one, and then anywhere.
_BESIDE_A_STATE, _MOST_WAYS, _MORE_STARTS = (0.15, -0.15, 0.6, -0.6, 2.4, -2.4), 3, 32
_ROUNDINGS = 100  # of the map, by which a true symmetry may seem broken


class Search:
    """`states` grows as it goes, and `failure` says why the latest start led to none."""

    def __init__(self, map: AbstractMap, parameter: float = 0.0, known: Iterable[Node] = ()):
        self._map, self._parameter, self.states = map, parameter, list(known)
        self.on_finding: Callable[[], None] = lambda: None
        self._effort = self.states[0].effort.light if self.states else Effort()
        # The same states, also at the places where the rough map has them.
        self._sighted = list(self.states)
        self.starts, self.failure = 0, "no start led to one."
        self._faults: list[str] = []  # why the map had no value, for each start that met that

    def everywhere(self, reach: Reach) -> str | None:
        """From its starts, and then between the states found. It says what is surely amiss."""
        self.around(reach.starts)
        self._between(0)
        if self._is_short(reach):
            self._look_for_the_missing(reach)
        return self._verdict(reach)

    def _look_for_the_missing(self, reach: Reach) -> None:
        count = len(self.states)
        with contextlib.suppress(Lost):
            self.around([self._map.reached(self._parameter, math.inf).features])
        for a, b in itertools.combinations(self.states[:], 2):
            with contextlib.suppress(Lost):
                if a.above % 2 == b.above % 2 and self._is_short(reach):
                    ends = a.place[:-1], b.place[:-1], not a.above % 2
                    self.around([turn_between(self._map, self._parameter, *ends)])
        ways = np.eye(len(reach.starts[0]))[:_MOST_WAYS]
        for state, way in itertools.product(self.states[:], [*ways, *-ways]):
            with contextlib.suppress(Lost):
                if state.above % 2 and self._is_short(reach):
                    self.around([turn_beyond(self._map, self._parameter, state.place[:-1], way)])
        found = [state.place[:-1] for state in self.states]
        beside = [c + size * way for size in _BESIDE_A_STATE for c in found for way in ways]
        for start in [*beside, *scattered_among(reach.starts + beside, _MORE_STARTS)]:
            self.around([start] * self._is_short(reach))
        self._between(count)

    def _verdict(self, reach: Reach) -> str | None:
        at = f" at {self._map.sweep.mention(self._parameter)}" if self._map.sweep else ""
        if not self.states:
            return f"No state was found{at}: {self.failure}"
        if 2 * len(self._faults) > self.starts:
            return f"States may be missing{at}, as most starts failed: {self._faults[-1]}"
        if self._is_short(reach):
            fault = "".join(f" A start failed: {each}" for each in self._faults[-1:])
            return (
                f"A state is missing{at}, as the count of those found shows. Name a range with "
                f"search=(low, high).{fault}"
            )

    def _between(self, first: int) -> None:
        for number, state in enumerate(self.states):  # It grows meanwhile.
            for other in self.states[: number * (number >= first)]:
                a, b = other.place[:-1], state.place[:-1]
                self.around(a + quarters / 4 * (b - a) for quarters in (2, 1, 3))

    def _is_short(self, reach: Reach) -> bool:
        """For a map that points inward, the signs of `det(I - DF)` over all states sum to 1."""
        gaps = (np.hypot(*(state.eigenvalues - [[1], [0]])) for state in self.states)
        has_signs = all(np.all(gap > 2 * CURVATURE * SAME) for gap in gaps)  # else two may be one
        if not (reach.is_inward and has_signs) or any(len(n.neutral) for n in self.states):
            return not self.states
        return sum((-1) ** state.above for state in self.states) != 1

    def around(self, starts: Iterable[Features]) -> None:
        for start in starts:
            self.starts += 1
            try:
                self.state_from(start, damped())
            except Lost as lost:
                self.failure = str(lost)
                self._faults += [self.failure] * (not isinstance(lost, Astray))

    def state_from(self, start: Features, rule: Rule, patience: int = 1) -> Node:
        """The one to which the rule leads. Only a new one is measured closely."""
        map, place = self._map, np.append(start, self._parameter)
        root = newton(map, place, self._effort, rule, is_rough=True, patience=patience)
        place = root.place + root.move
        spectrum = np.linalg.eigvals(root.slopes[map.outputs.size :, :-1]).real
        if seen := [state for state in self._sighted if state.stands_for(place, spectrum)]:
            return seen[0]
        neutral, effort = self._neutral_at(place)
        node = solve(map, place, neutral, along_parameter(place), effort)
        if not any(state.is_same_as(node) for state in self.states):
            self.states.append(node)
            self.on_finding()
        self._sighted += [node, dataclasses.replace(node, place=place)]
        return node

    def _neutral_at(self, place: Place) -> tuple[Neutral, Effort]:
        """The directions that the equation leaves free, also for a move that is not small."""
        response, effort = self._map.response(place, self._effort)
        _, sizes, directions = np.linalg.svd(gap_of(response.slopes)[:, :-1])
        noise = np.linalg.norm(response.slope_errors[self._map.outputs.size :, :-1], 2)
        for count in range(int(np.sum(sizes < min(SAME + noise, BESIDE))), 0, -1):
            if all(self._stays_a_state(place, each, count) for each in directions[-count:]):
                return directions[-count:], effort
        return directions[:0], effort

    def _stays_a_state(self, origin: Place, direction: Features, count: int) -> bool:
        place, slack = (
            origin + 2 * BESIDE * np.append(direction, 0),
            _ROUNDINGS * self._map.rounding,
        )
        try:
            root = newton(self._map, place, self._effort, damped(count), is_rough=True, slack=slack)
        except Lost:
            return False
        return not is_near(root.place, origin, within=2 * SAME)
