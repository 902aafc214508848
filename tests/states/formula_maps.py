"""Maps given by a formula, exact or with noise and bias of a known size. Nothing is simulated.

The dynamics are `c' = F(c) - c`, so the growth rates are the Jacobian's eigenvalues less 1.
"""

import dataclasses
import zlib

import numpy as np

from mkvjax._adaptive import Adaptive, Budget
from mkvjax._base.monitor import Monitor
from mkvjax._loop.devices import Placement
from mkvjax._problem.outputs import Outputs
from mkvjax._states import ContinuationState, Sweep, draw_diagram, find_states
from mkvjax._states.accuracy import Error
from mkvjax._states.maps import AbstractMap, Lost, Reached

FREQUENCIES = np.append(0, np.geomspace(1e-3, 100, 60))


def error_of(weights, noise, bias=0.0):
    size = np.linalg.norm(np.real(weights), axis=-1)
    return Error(noise * size, 0 * size, bias * np.abs(np.sum(weights, -1)), 0 * size)


@dataclasses.dataclass
class FormulaMeans:
    mean: np.ndarray
    noise: float
    bias: float

    def error(self, weights):
        return error_of(weights, self.noise, self.bias)


class LinearResponse:
    frequencies, bias = FREQUENCIES, 1e-9

    def __init__(self, slopes, noise=0.0, kinks=0.0):
        self.slopes, self._noise, self._size = slopes, noise, slopes.shape[1] - 1
        self.slope_errors, self.kinks = np.full_like(slopes, noise), kinks + 0 * slopes

    def transfer(self, z):
        return self.slopes[None, -self._size :, :-1] / (1 + z[:, None, None])

    def error(self, z, weights):
        return error_of(weights.ravel() / (1 + z), self._noise)


class FormulaMap(AbstractMap):
    """`F(c) = c + flow(c, p)`. Its outputs are `f(c)`, and it has no value where `flow` is NaN."""

    rounding = 1e-15

    def __init__(self, flow, size=1, span=None, *, f=None, noise=0.0, bias=0.0, seed=0):
        self.flow, self.f, self.noise, self.bias, self.seed = flow, f or np.copy, noise, bias, seed
        self.sweep = span and Sweep("p", *span)
        self.features, self.outputs = map(Outputs.like, (np.ones(size), self.f(np.ones(size))))
        self.work, self.most_work = 0, np.inf

    @property
    def cost(self):
        return self.work

    def prepare(self):
        size = self.features.size
        self.scale = np.ones(size) if self.scale is None else self.scale
        self.start = 0.1 / self.scale
        self.samples = np.random.default_rng(0).uniform(-1.5, 1.5, (64, size)) / self.scale

    def means(self, place, effort):
        draws, noise = self._draws(place, effort)
        columns, bias = self._columns(place), self.bias / 4**effort.halvings
        mean = columns + bias + noise * draws.normal(size=columns.shape)
        return FormulaMeans(mean, noise, bias), effort

    def response(self, place, effort, like=None):
        draws, noise = self._draws(place if like is None else like, effort, 1)
        here, axes = self._columns(place), np.eye(len(place))

        def chords(width):
            return np.array([self._columns(place + width * axis) - here for axis in axes]).T / width

        slopes = (chords(1e-5) + chords(-1e-5)) / 2 + noise * draws.normal(
            size=(len(here), len(axes))
        )
        return LinearResponse(slopes, noise, np.abs(chords(4e-3) - chords(-4e-3)) / 2), effort

    def reached(self, parameter, tol):
        c = self.start
        for _ in range(400):
            move = self._columns(np.append(c, parameter))[-len(c) :] - c
            c = c + move / 20
        if np.abs(move).max() > 1e-3:
            raise Lost("the formula does not come to rest.")
        return Reached(c, np.ravel(self.f(c * self.scale)), np.full(self.outputs.size, 1e-4))

    def farther(self, factor):
        return factor * self.samples

    def _columns(self, place):
        scale = 1 if self.scale is None else self.scale
        c = place[:-1] * scale
        image = c + self.flow(c, self.sweep and self.sweep.at(place[-1]))
        columns = np.append(self.f(c), image / scale)
        if not np.isfinite(columns).all():
            raise Lost("the formula has no value.")
        return columns

    def _draws(self, place, effort, stream=0):
        if self.work + effort.work > self.most_work:
            goals = Adaptive(tol=1, max_cost=self.most_work)
            raise Budget(goals, Placement.of(None), Monitor()).spent(of_work=True)
        self.work += effort.work
        label = zlib.crc32(place.tobytes() + repr(effort).encode())
        return np.random.default_rng(
            [self.seed, stream, label]
        ), self.noise * 4 / effort.clouds**0.5


def states_of(map, tol=1e-3):
    return find_states(map, tol, Monitor())


def diagram_of(map, tol=1e-3, state=None, save=None):
    return draw_diagram(map, state or ContinuationState(), tol, Monitor(), save)


def fold(c, p):
    """Folds at p = -+2 / sqrt(27), where c = +-1 / sqrt(3)."""
    return p + c - c**3


def pitchfork(c, p):
    return p * c - c**3


def transcritical(c, p):
    return c * (p - c)


def hopf(c, p):
    return (p - c @ c) * c + 2 * np.array([-c[1], c[0]])


def ring(c, p):
    """For p above 0, every point of the circle of radius sqrt(p) is a state."""
    return (p - c @ c) * c
