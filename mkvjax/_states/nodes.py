"""A state, with its errors and its stability, and the effort that brings it within a goal."""

import dataclasses
import math

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .accuracy import CURVATURE, SAME, SURELY, Effort, Error, is_near
from .maps import MOST_DOUBLINGS, AbstractMap, Lost, Place, Response
from .newton import Basis, Root, bordered_inverse, gap_of, in_plane, newton
from .stability import decided_modes, real_eigenvalues

Neutral = Float[np.ndarray, "family features"]

# The extent of a special point: branches that meet there are told apart only beyond this.
BESIDE = 0.15
# The most work for a stability that is open, in first looks: on a branch, and for a state alone.
_LOOKS, _LOOKS_ALONE = 4, 128
_TRACING_WORK = 2**9  # for a state that only shows the way: 32 times the least effort
_MOST_WORK = 2**20  # for a state's value: hours on a CPU, so the budget ends it first


@dataclasses.dataclass
class Node:
    """A state. Its `errors` are those of its value and then of its place, by part."""

    place: Place
    neutral: Neutral  # the directions in which a symmetry moves it
    tangent: Place
    value: Float[np.ndarray, " outputs"]
    errors: Float[np.ndarray, "parts columns"]
    eigenvalues: Float[np.ndarray, "2 kept"]  # of the Jacobian, in two parts, sorted
    above: int  # how many of them are real and above 1
    unstable: int | None  # the modes that grow
    effort: Effort

    @property
    def rmse(self) -> Float[np.ndarray, " outputs"]:
        return Error(*self.errors).total[: len(self.value)]

    @property
    def vagueness(self) -> float:
        """The size of its place's error."""
        return float(np.linalg.norm(Error(*self.errors).total[len(self.value) :]))

    @property
    def is_confirmed(self) -> bool:
        """Whether the map had forgotten its start there. Else its root may be no state at all."""
        return bool(np.linalg.norm(Error(*self.errors).start[len(self.value) :]) < BESIDE)

    @property
    def stable(self) -> bool | None:
        return None if self.unstable is None else not self.unstable

    def stands_for(self, place: Place, spectrum: np.ndarray, error: float = 0.0) -> bool:
        """For a state whose Jacobian's eigenvalues have these real parts, which symmetry keeps."""
        error += self.vagueness
        if not len(self.neutral):
            return is_near(place, self.place, error)
        kept = np.sort(spectrum[np.argsort(np.abs(spectrum - 1))[len(self.neutral) :]])
        changes = [place[-1] - self.place[-1], *(kept - self.eigenvalues[0]) / CURVATURE]
        is_alike = np.array_equal(kept > 1, self.eigenvalues[0] > 1)
        return is_near(place, self.place, error) or (
            is_alike and is_near(np.abs(changes).max(), 0, error)
        )

    def is_same_as(self, other: "Node") -> bool:
        spectrum = np.append(other.eigenvalues[0], np.ones(len(other.neutral)))
        return self.stands_for(other.place, spectrum, other.vagueness)


def distinct(nodes: list[Node]) -> list[Node]:
    return [b for n, b in enumerate(nodes) if not any(a.is_same_as(b) for a in nodes[:n])]


def basis_of(neutral: Neutral) -> Basis:
    return scipy.linalg.null_space(neutral) if len(neutral) else np.eye(neutral.shape[1])


def along_parameter(place: Place) -> Place:
    return np.eye(len(place))[-1]


def solve(
    map: AbstractMap,
    place: Place,
    neutral: Neutral,
    normal: Place,
    effort: Effort,
    goal: Float[np.ndarray, " outputs+features+1"] | float = math.inf,
    most_work: int | None = None,
    looks: int = _LOOKS,
) -> Node:
    """The state in the plane through `place` with this normal, within `goal` if the work allows."""
    basis, outputs = basis_of(neutral), map.outputs.size
    goal = np.minimum(goal, np.repeat([math.inf, SAME], [outputs, len(place)]))
    most_work, known, response = most_work or _TRACING_WORK << effort.doublings, None, None
    light = effort.light  # for the slopes, which need not be as close as the means
    while True:
        root = newton(map, place, effort, in_plane(basis, normal), known=known)
        effect = _effect(root.slopes, basis, normal)[0]
        # A move that is mostly noise would only lead astray.
        is_sure = np.linalg.norm(root.means.error(effect).sampling[outputs:]) <= SAME
        place, effort = root.place + is_sure * root.move, root.effort
        if response is None or root.slopes is not response.slopes:
            response, light = map.response(place, light)
            known, effort = (response.slopes, place), effort.at_least(light)
            root = root._replace(slopes=response.slopes, slopes_at=place)
        shift, tangent, error = _last_step(map, root, response, basis, normal)
        better = effort.improved(error, goal)
        is_out = better.work > most_work or better.doublings > MOST_DOUBLINGS
        if is_out or np.all(error.total <= goal):
            break
        effort = better
    place = root.place + shift[outputs:]
    slack = CURVATURE * float(np.linalg.norm(error.total[outputs:]))
    values = np.sort_complex(np.linalg.eigvals(basis.T @ response.slopes[outputs:, :-1] @ basis))

    def respond(own: Effort) -> Response:
        return response if own == light else map.response(place, own)[0]

    # Near a fold or a branch point no effort would decide.
    looks = looks * bool(np.all(np.abs(values - 1) > BESIDE))
    unstable = decided_modes(respond, light, basis, slack, looks * light.work)
    above = int(np.sum(real_eigenvalues(values) > 1))
    parts = shift[:outputs], np.array(error), np.array([values.real, values.imag])
    return Node(place, _turned(basis, response), tangent, *parts, above, unstable, effort)


def refined(map: AbstractMap, node: Node, tol: float, with_features: bool) -> Node:
    """Or the same node, if it is lost. Features of a large spread are held to `tol` times that."""
    assert map.scale is not None
    features = np.maximum(tol, tol / map.scale) if with_features else math.inf * map.scale
    goal = np.concatenate([np.full(len(node.value), tol), features, [math.inf]])
    normal = np.copysign(along_parameter(node.place), node.tangent[-1])
    try:
        looks = _LOOKS_ALONE if with_features else _LOOKS
        new = solve(map, node.place, node.neutral, normal, node.effort, goal, _MOST_WORK, looks)
    except Lost:
        return node
    has_jumped = not is_near(new.place, node.place, node.vagueness, BESIDE / 2)
    return node if has_jumped else new


def _effect(slopes: np.ndarray, basis: Basis, normal: Place) -> tuple[np.ndarray, Place]:
    """From f's means and the residual to the value and Newton's move; and the tangent."""
    outputs = len(slopes) - len(basis)
    inverse, tangent = bordered_inverse(gap_of(slopes), basis, normal)
    move = np.pad(inverse, [(0, 0), (outputs, 0)])
    return np.vstack([np.eye(outputs, len(slopes)) + slopes[:outputs] @ move, move]), tangent


def _last_step(
    map: AbstractMap, root: Root, response: Response, basis: Basis, normal: Place
) -> tuple[Float[np.ndarray, " outputs+features+1"], Place, Error]:
    """The value and then the move, by a linear step; the tangent; and the error of the first."""
    outputs, means = map.outputs.size, root.means.mean
    effect, tangent = _effect(response.slopes, basis, normal)
    shift = effect @ (means - np.pad(root.place[:-1], (outputs, 0)))
    # A value is stated for its parameter, so an error in that counts as one in the value.
    rise = math.copysign(max(abs(tangent[-1]), map.rounding), tangent[-1])
    effect[:outputs] -= np.outer(response.slopes[:outputs] @ tangent / rise, effect[-1])
    # The step leaves out the slopes' errors, their change and their kinks.
    error, move = root.means.error(effect), np.abs(shift[outputs:])
    size, stale = np.linalg.norm([move, root.place - root.slopes_at], axis=1)
    missed = response.slope_errors @ move
    missed[outputs:] += CURVATURE * size * (size + stale)
    # A feature's mean is rounded as its spread is, even where the mean itself is small.
    rounding = map.rounding * (np.abs(means) + (np.arange(len(means)) >= outputs))
    left = np.sqrt(effect**2 @ (missed**2 + rounding**2))
    vague = np.hypot(error.total, left)[outputs:]
    left[:outputs] += np.sqrt(response.kinks[:outputs] ** 2 @ (move**2 + vague**2))
    return shift, tangent, error._replace(sampling=np.hypot(error.sampling, left))


def _turned(basis: Basis, response: Response) -> Neutral:
    """The neutral directions turn along a branch. They follow as far as the slopes surely show."""
    blur = SURELY * np.linalg.norm(response.slope_errors[-len(basis) :, :-1], 2) + response.bias
    directions = np.linalg.svd(np.vstack([gap_of(response.slopes)[:, :-1], blur * basis.T]))[2]
    return directions[basis.shape[1] :]
