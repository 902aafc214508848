"""Chooses the scheme and its step, from the kind of model and from the pilot's runs."""

import dataclasses
import math

import numpy as np

from mkvjax._base.numerics import power_of_two_below
from mkvjax._problem.equation import Equation

from .budget import GiveUp
from .oscillation import Oscillation
from .probes import first_scheme, singularity_of
from .spectrum import Spectrum
from .surveyor import Survey

FIRST_DT, _SHORTEST_DT, _LONGEST_DT = 2.0**-3, 2.0**-60, 2.0**30
# The part of the drift that is new after one step: about `rate * dt` for a linear model.
_RENEWAL_RANGE = (0.12, 0.33)
_OVERSHOOT = 0.6
# Those that take the whole drift in one stage, and give way to one that suits the model better.
_PLAIN = ("leimkuhler-matthews", "euler")
# The exponential scheme is taken up if its step spans the first of these in fast relaxation
# times, and dropped below the second.
_WORTHWHILE_STIFFNESS, _LEAST_STIFFNESS = 2.0, 0.5
_STEPS_OF_A_QUICK_CYCLE = 64


@dataclasses.dataclass
class Stepping:
    equation: Equation
    dt: float = FIRST_DT
    ceiling: float = _LONGEST_DT
    start_limits_step: bool = False
    remark: str = ""  # what holds the step down, if that is known
    _before_exponential: tuple[str, float, float] | None = None

    def __post_init__(self) -> None:
        self.singularity = singularity_of(self.equation)
        self.scheme = first_scheme(self.equation)
        if self.singularity and self.scheme in _PLAIN:
            self.scheme = "tamed-euler"

    def shorten(self, factor: int) -> None:
        self.ceiling = self.dt / 2
        self.dt /= factor
        if self.dt < _SHORTEST_DT:
            raise GiveUp(
                "the run diverges however short the step. Check that the drift and the "
                "diffusion are finite at x0, and where particles coincide."
            )

    def adjust(self, survey: Survey) -> bool:
        """Whether this run has shown a better scheme or step."""
        spectrum = Spectrum.at(self.equation, survey.particles) if self.equation.dim > 1 else None
        if self.scheme == "exponential":
            return self._adjust_stiff(spectrum)
        return (spectrum is not None and self._suit(spectrum)) or self._adjust_renewal(survey)

    def follow(self, oscillation: Oscillation, coordinates: np.ndarray, survey: Survey) -> bool:
        """Whether the law swings so fast as to need another scheme. A rigid rotation does not."""
        swinging = coordinates[oscillation.series & (coordinates >= 0)]
        is_quick = oscillation.period < _STEPS_OF_A_QUICK_CYCLE * self.dt
        return is_quick and not survey.is_steady[swinging].all() and self._take_runge_kutta()

    def _take_runge_kutta(self) -> bool:
        if self.scheme not in _PLAIN or self.equation.bounces:
            return False
        self.scheme = "runge-kutta"
        return True

    def _suit(self, spectrum: Spectrum) -> bool:
        if self.scheme == "baoab":
            longest = spectrum.longest_kinetic_step([v for _, v in self.equation.velocities])
            if self.dt <= longest:
                return False
            self.dt = self.ceiling = _rounded(longest)
            self.remark = "The friction or the noise varies, so steps must resolve the friction."
            return True
        if spectrum.rotates and self._take_runge_kutta():
            # What held the step down was Euler's spiral.
            self.dt, self.ceiling = _rounded(0.5 / spectrum.fastest_rate), _LONGEST_DT
            return True
        may_serve = not (self.equation.layout.curved.any() or self.equation.bounces)
        if self.scheme not in _PLAIN or not may_serve or self._before_exponential:
            return False
        dt = self._stiff_step(spectrum)
        if dt * spectrum.fastest_rate < _WORTHWHILE_STIFFNESS:
            return False
        self._before_exponential = self.scheme, self.dt, self.ceiling
        self.scheme, self.dt, self.ceiling = "exponential", dt, _LONGEST_DT
        return True

    def _stiff_step(self, spectrum: Spectrum) -> float:
        longest = spectrum.longest_stiff_step()
        return FIRST_DT if longest == math.inf else longest and _rounded(longest)

    def _adjust_stiff(self, spectrum: Spectrum | None) -> bool:
        dt = min(self.ceiling, self._stiff_step(spectrum)) if spectrum else 0
        if spectrum is None or dt * spectrum.fastest_rate < _LEAST_STIFFNESS:
            assert self._before_exponential is not None
            self.scheme, self.dt, self.ceiling = self._before_exponential
            self.remark = "The model is stiff, and steps must resolve its nonlinear fast part."
            return True
        if dt < self.dt:
            self.ceiling = dt
        changed, self.dt = dt != self.dt, dt
        return changed

    def _adjust_renewal(self, survey: Survey) -> bool:
        """Brings the step to where the drift changes a little in one step, but not much."""
        low, high = _RENEWAL_RANGE
        late = slice(survey.value.shape[1] // 2, None)
        # A steady speed tells nothing of how fast the drift changes.
        varying = np.where(survey.is_steady, survey.drift_wander, survey.drift_square)
        # A model without noise comes to rest, and then only its way there can tell.
        renewal = self._renewal(survey, varying, late) or self._renewal(
            survey, varying, slice(None)
        )
        renewal = max(renewal, self._crossing(survey))
        if renewal > high or self._renewal(survey, survey.drift_square, slice(0, 1)) > _OVERSHOOT:
            self.start_limits_step |= renewal <= high
            self.shorten(2 * power_of_two_below(min(renewal / high, 4)))
            return True
        # A step longer than this would gain nothing without a drift, or once taming has set in.
        move = self.dt * np.sqrt(survey.late("drift_square").sum() / 2)
        could_gain = survey.drift_change.any() and (self.scheme != "tamed-euler" or move < 1 / 4)
        if renewal < low and self.dt < self.ceiling and could_gain:
            # The root, because an oscillation renews the drift as dt^2.
            growth = 2 * power_of_two_below(math.sqrt(low / max(renewal, low / 64)))
            self.dt = min(self.ceiling, self.dt * growth)
            return True
        if renewal < low / 8 and self.start_limits_step and self.scheme in _PLAIN:
            # Only the way in from a far start needs so short a step.
            self.scheme, self.ceiling = "tamed-euler", _LONGEST_DT
            return True
        return False

    def _renewal(self, survey: Survey, squares: np.ndarray, batches: slice) -> float:
        square, change, position = (
            np.abs(part[:, batches]).mean((0, 1))
            for part in (squares, survey.drift_change, survey.position)
        )
        limits = np.finfo(self.equation.dtype)
        is_resolved = np.sqrt(square) * self.dt > 64 * limits.eps * position
        moves = is_resolved & (square > limits.tiny**0.5)
        share = float(np.max(change[moves] / square[moves], initial=0))
        # A robust survey gives the mean of the particles' own shares. For normal drifts that is:
        return share**2 / (1 + (1 - share) ** 2) if self.singularity else share

    def _crossing(self, survey: Survey) -> float:
        """The like of the renewal between walls, which confine particles without any drift."""
        if not survey.move_square.size:
            return 0.0
        move, spread = survey.late("move_square"), survey.late("position_spread")
        floor = (64 * np.finfo(self.equation.dtype).eps * survey.late("position")) ** 2
        confined = self.equation.layout.walled & (spread > floor)
        return float(np.max(move[confined] / (2 * spread[confined]), initial=0))


def _rounded(dt: float) -> float:
    return 2.0 ** math.floor(math.log2(dt))
