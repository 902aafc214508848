"""Newton's method on measured means: from a guess to a state, with its errors."""

import dataclasses
import math

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .bench import Bench, Lost, Place
from .readings import FEWEST_CLOUDS, Effort, Error, Reading
from .response import Basis, Response

Neutral = Float[np.ndarray, "family features"]

_MOST_ROUNDS, _LONGEST_MOVE = 24, 0.15
# The first is near enough to a state to stop; within the second, the response need not be renewed.
_NEAR, _SAME = 3e-3, 0.02
_UNSETTLED, _MOST_DOUBLINGS = 3e-3, 7
# With no eigenvalue this near to 1, a second look may settle a stability that noise left open.
_CLEAR = 0.15
# A bound on the change of the Jacobian over a unit move.
CURVATURE = 2.0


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
    def stable(self) -> bool | None:
        return None if self.unstable is None else not self.unstable

    @property
    def light_effort(self) -> Effort:
        return dataclasses.replace(self.effort, clouds=FEWEST_CLOUDS)

    def is_same_as(self, other: "Node") -> bool:
        """At one parameter. A symmetry moves a state, but leaves its eigenvalues."""
        room = 4 * (self.vagueness + other.vagueness)
        if np.linalg.norm(self.place - other.place) < room + _SAME:
            return True
        if not 0 < len(self.neutral) == len(other.neutral):
            return False
        is_alike = np.abs(self.eigenvalues[0] - other.eigenvalues[0]).max(initial=0) < room + 0.04
        return bool(is_alike and self.above == other.above)


def basis_of(neutral: Neutral) -> Basis:
    return scipy.linalg.null_space(neutral) if len(neutral) else np.eye(neutral.shape[1])


def along_parameter(bench: Bench) -> Place:
    return np.eye(bench.size + 1)[-1]


def goal_of(bench: Bench, tol: float) -> Float[np.ndarray, " columns"]:
    """For a node's errors. Features of a large spread are held to `tol` times that."""
    span = abs(bench.swept[2] - bench.swept[1]) / 2 if bench.swept else 1
    return tol / np.concatenate([np.ones(bench.outputs), np.minimum(bench.scale, 1), [span]])


def settled_response(bench: Bench, place: Place, effort: Effort) -> tuple[Response, Effort]:
    """Over a window in which it has levelled off, if one is within reach."""
    while True:
        response, effort = bench.stably(lambda own: bench.response(place, own), effort)
        if response.unsettled < _UNSETTLED or effort.doublings >= _MOST_DOUBLINGS:
            return response, effort
        effort = dataclasses.replace(effort, doublings=effort.doublings + 1)


def solve(
    bench: Bench,
    place: Place,
    neutral: Neutral,
    normal: Place,
    effort: Effort,
    goal: np.ndarray | None = None,
    most_work: float = math.inf,
) -> Node:
    """The state in the plane through `place` with this normal, with errors within any `goal`."""
    basis, response, measured_at = basis_of(neutral), None, place
    light = dataclasses.replace(effort, clouds=FEWEST_CLOUDS)
    slopes, light = bench.stably(lambda own: bench.rough_slopes(place, own), light)
    effort = dataclasses.replace(effort, halvings=light.halvings)
    for _ in range(_MOST_ROUNDS):
        reading, effort = bench.stably(lambda own, at=place: bench.means(at, own), effort)
        own = np.concatenate([np.zeros(bench.outputs), place[:-1]])
        effect, tangent = _linearised(slopes, basis, normal)
        shifts = reading.mapped(lambda table, effect=effect: table @ effect.T)
        shift, error = effect @ (reading.mean - own), shifts.error()
        move, size = shift[bench.outputs :], np.linalg.norm(shift[bench.outputs :])
        noise = np.linalg.norm(error.sampling[bench.outputs :])
        is_vague = noise > _SAME
        if size > max(_NEAR, 3 * noise):
            place = place + move * min(1, _LONGEST_MOVE / size)
            if np.linalg.norm(place - measured_at) > _SAME:
                slopes, light = bench.stably(
                    lambda own, at=place: bench.rough_slopes(at, own), light
                )
                response, measured_at = None, place
            continue
        if response is None:
            response, light = settled_response(bench, place + move * (not is_vague), light)
            effort = dataclasses.replace(effort, doublings=max(effort.doublings, light.doublings))
            slopes, measured_at = response.slopes, place
            effect, tangent = _linearised(slopes, basis, normal)
            shift = effect @ (reading.mean - own)
            move = shift[bench.outputs :]
        effect = _at_one_parameter(effect, slopes[: bench.outputs] @ tangent, tangent)
        error = reading.mapped(lambda table, effect=effect: table @ effect.T).error()
        stale = float(np.linalg.norm(place - measured_at))
        error = _widened(bench, error, response, effect, shift, reading.mean, stale)
        limit = np.full(len(shift), math.inf) if goal is None else goal.copy()
        limit[bench.outputs :] = np.minimum(limit[bench.outputs :], _SAME)
        better = effort.improved(error, limit)
        is_out = better.work > most_work or better.doublings > _MOST_DOUBLINGS
        if np.all(error.total <= limit) or is_out:
            if len(neutral):
                _check_family(bench, place, neutral, reading, slopes, move)
            found = place + move, neutral, tangent, shift, error
            node = _node(*found, response, effort)
            if node.unstable is None and np.all(np.hypot(*node.eigenvalues - [[1], [0]]) > _CLEAR):
                closer = dataclasses.replace(light, clouds=4 * FEWEST_CLOUDS)
                node = _node(*found, settled_response(bench, node.place, closer)[0], effort)
            return node
        place, effort = place + move * (not is_vague), better
    raise Lost("noise swamps Newton's step, or no state is near.")


def _check_family(
    bench: Bench, place: Place, neutral: Neutral, reading: Reading, slopes: np.ndarray, move: Place
) -> None:
    """Newton's method leaves the free directions alone, so the equation must hold there."""
    own = reading.mapped(lambda table: table[..., bench.outputs :] @ neutral.T)
    residual = own.mean + neutral @ (slopes[bench.outputs :] @ move - place[:-1] - move[:-1])
    if np.any(np.abs(residual) > 6 * own.error().total + _NEAR / 3 + np.linalg.norm(move) / 10):
        raise Lost("a direction that seemed free, as under a symmetry, is not.")


def _linearised(
    slopes: Float[np.ndarray, "columns places"], basis: Basis, normal: Place
) -> tuple[Float[np.ndarray, "outputs+places columns"], Place]:
    """From the means and the features' residual to the value and Newton's move; and the tangent."""
    size = len(basis)
    outputs, free = len(slopes) - size, np.asarray(scipy.linalg.block_diag(basis, 1))
    system: np.ndarray = (
        np.vstack([basis.T @ (slopes[outputs:] - np.eye(size, size + 1)), normal]) @ free
    )
    inverse = free @ np.linalg.pinv(system, rtol=1e-9)
    move = np.pad(-inverse[:, :-1] @ basis.T, [(0, 0), (outputs, 0)])
    value = np.eye(outputs, outputs + size) + slopes[:outputs] @ move
    return np.vstack([value, move]), inverse[:, -1] / np.linalg.norm(inverse[:, -1])


def _at_one_parameter(effect: np.ndarray, rates: np.ndarray, tangent: Place) -> np.ndarray:
    """A value is stated for its parameter, so an error in that counts as one in the value."""
    rates = rates / math.copysign(max(abs(tangent[-1]), 1e-6), tangent[-1])
    return effect - np.outer(np.pad(rates, (0, len(tangent))), effect[-1])


def _widened(
    bench: Bench,
    error: Error,
    response: Response,
    effect: np.ndarray,
    shift: np.ndarray,
    means: np.ndarray,
    stale: float,
) -> Error:
    """By what a linear step leaves out: the slopes' errors, change and kinks, and rounding.

    The slopes were measured a distance of `stale` away.
    """
    outputs = bench.outputs
    move = np.abs(shift[outputs:])
    missed = response.late.error().total @ move
    missed[outputs:] += CURVATURE * np.linalg.norm(move) * (np.linalg.norm(move) + stale)
    # A feature's mean is rounded as its spread is, even where the mean itself is small.
    rounding = bench.rounding * (np.abs(means) + (np.arange(len(means)) >= outputs))
    left = np.sqrt(effect**2 @ (missed**2 + rounding**2))
    vague = np.hypot(error.total, left)[outputs:]
    left[:outputs] += np.sqrt(response.kinks[:outputs] ** 2 @ (move**2 + vague**2))
    return error._replace(sampling=np.hypot(error.sampling, left))


def _node(
    place: Place,
    neutral: Neutral,
    tangent: Place,
    shift: np.ndarray,
    error: Error,
    response: Response,
    effort: Effort,
) -> Node:
    outputs, basis = len(shift) - len(place), basis_of(neutral)
    values = np.sort_complex(np.linalg.eigvals(basis.T @ response.jacobian @ basis))
    slack = CURVATURE * float(np.linalg.norm(error.total[outputs:]))
    return Node(
        place,
        _renewed(neutral, response),
        tangent,
        shift[:outputs],
        np.array(error),
        np.array([values.real, values.imag]),
        int(np.sum(response.real_eigenvalues(basis) > 1)),
        response.unstable_modes(basis, slack),
        effort,
    )


def _renewed(neutral: Neutral, response: Response) -> Neutral:
    """The directions turn along a branch. They are taken anew where they stand out."""
    count, size = neutral.shape
    _, sizes, directions = np.linalg.svd(np.eye(size) - response.jacobian)
    is_clear = 0 < count < size and sizes[-count - 1] > 8 * sizes[-count] + 0.05
    return directions[-count:] if is_clear else neutral
