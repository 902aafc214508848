"""Looks for all states at one parameter, by Newton's method from many starts."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from .bench import Bench, Lost, Place
from .newton import Neutral, Node, along_parameter, settled_response, solve
from .readings import Effort

Features = Float[np.ndarray, " features"]

_EXTREMES, _MOST_STARTS, _MOST_STEPS = 6, 40, 12
_NEAR = 0.01
# How far a state is moved, to see whether a symmetry makes that another state.
_NUDGE = 0.3
_MOST_WORK = 2**11


class Search:
    """`states` grows as it goes, and `doubts` says of each start that it gave up on why."""

    def __init__(self, bench: Bench, parameter: float, known: Iterable[Node], effort: Effort):
        self._bench, self._parameter, self._effort = bench, parameter, effort
        self.states, self.starts = list(known), 0
        self.doubts: list[str] = []
        self.failure = ""

    def everywhere(self) -> Iterator[Node]:
        """From x0's features, from those of far particles, and then between the states found."""
        samples = self._bench.samples
        centre, far = samples.mean(0), _spread_out(samples)
        first = self._bench.model.held / self._bench.scale
        inner = [centre + share * (each - centre) for share in (1, 0.4) for each in far]
        # Without noise, the particles show no range.
        axes = [centre + sign * axis for axis in np.eye(len(centre))[:3] for sign in (2, -2)]
        yield from self.around([first, centre, *(inner if samples.std(0).any() else axes)])
        tried: set[tuple[int, int]] = set()
        while pairs := set(itertools.combinations(range(len(self.states)), 2)) - tried:
            tried.add(pair := min(pairs, key=lambda pair: (self._distance(*pair), pair)))
            a, b = (self.states[n].place[:-1] for n in pair)
            yield from self.around(a + share * (b - a) for share in (0.5, 0.25, 0.75))

    def around(self, starts: Iterable[Features]) -> Iterator[Node]:
        for start in starts:
            if self.starts >= _MOST_STARTS + 3 * len(self.states):
                return
            self.starts += 1
            try:
                place = self._descend(np.append(start, self._parameter))
            except Lost as lost:
                self.failure = str(lost)
                continue
            if place is not None and (node := self.state_near(place)):
                yield node

    def state_near(self, place: Place) -> Node | None:
        """If it is a new one."""
        bench = self._bench
        try:
            neutral, effort = self._neutral_at(place)
            node = solve(bench, place, neutral, along_parameter(bench), effort, None, _MOST_WORK)
        except Lost as lost:
            self.doubts.append(str(lost))
            return None
        if any(map(node.is_same_as, self.states)):
            return None
        self.states.append(node)
        return node

    def _distance(self, a: int, b: int) -> float:
        return float(np.linalg.norm(self.states[a].place - self.states[b].place))

    def linearised(self, place: Place) -> tuple[Features, Float[np.ndarray, "m m"], float]:
        """Roughly: the residual, the identity less the Jacobian, and the residual's noise."""
        bench = self._bench
        (means, noise), effort = bench.stably(
            lambda own: bench.rough_means(place, own), self._effort
        )
        slopes = bench.stably(lambda own: bench.rough_slopes(place, own), effort)[0]
        own = slice(bench.outputs, None)
        gap = np.eye(bench.size) - slopes[own, :-1]
        return means[own] - place[:-1], gap, float(np.linalg.norm(noise[own]))

    def _descend(self, place: Place) -> Place | None:
        """To near a state that is not known yet."""
        for _ in range(_MOST_STEPS):
            residual, gap, noise = self.linearised(place)
            left, sizes, right = np.linalg.svd(gap)
            damping = 0.005 + 0.2 * np.linalg.norm(residual)
            move = right.T @ (sizes / (sizes**2 + damping**2) * (left.T @ residual))
            size = np.linalg.norm(move)
            place = place + np.append(move, 0) / max(1, size / max(0.5, np.abs(place).max() / 2))
            if size < 5 * _NEAR and self._is_known(place, 1 - np.linalg.eigvals(gap), sizes[-1]):
                return None
            if np.linalg.norm(residual) < _NEAR / 4 + 3 * noise and size < _NEAR + noise / damping:
                return place
        return None

    def _is_known(self, place: Place, eigenvalues: np.ndarray, least: float) -> bool:
        for state in self.states:
            if np.linalg.norm(place - state.place) < _NEAR + min(0.05, least / 2):
                return True
            if count := len(state.neutral):
                kept = np.sort(np.real(eigenvalues[np.argsort(np.abs(eigenvalues - 1))[count:]]))
                room = min(0.05, np.abs(state.eigenvalues[0] - 1).min(initial=1) / 2)
                if np.abs(kept - state.eigenvalues[0]).max(initial=0) < room and least < room:
                    return True
        return False

    def _neutral_at(self, place: Place) -> tuple[Neutral, Effort]:
        """The directions that the equation leaves free, also for a move that is not small."""
        response, effort = settled_response(self._bench, place, self._effort)
        _, sizes, directions = np.linalg.svd(np.eye(len(place) - 1) - response.jacobian)
        noise = np.linalg.norm(response.late.error().total[self._bench.outputs :, :-1], 2)
        for count in range(int(np.sum(sizes < min(0.02 + noise, 0.12))), 0, -1):
            if all(self._stays_a_state(place, each, count) for each in directions[-count:]):
                return directions[-count:], effort
        return directions[:0], effort

    def _stays_a_state(self, origin: Place, direction: Features, count: int) -> bool:
        place = origin + _NUDGE * np.append(direction, 0)
        for _ in range(5):
            residual, gap, noise = self.linearised(place)
            if np.linalg.norm(residual) < 4 * noise + 100 * self._bench.rounding:
                return bool(np.linalg.norm(place - origin) > _NUDGE / 8)
            left, sizes, right = np.linalg.svd(gap)
            move = right[:-count].T @ (left[:, :-count].T @ residual / sizes[:-count])
            place = place + np.append(move, 0) / max(1, np.linalg.norm(move) / _NUDGE)
        return False


def _spread_out(samples: Float[np.ndarray, "n features"]) -> list[Features]:
    """Each is the farthest from the mean and from those before it."""
    chosen = [samples.mean(0)]
    for _ in range(_EXTREMES):
        distances = np.linalg.norm(samples[:, None] - np.array(chosen)[None], axis=2).min(1)
        chosen.append(samples[distances.argmax()])
    return chosen[1:]
