"""Estimates the error of a hierarchy, and the clouds that would bring it within a tolerance."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._adaptive.diagnosis.traits import PerOutput
from mkvjax._steps.coupled import FINE, PARTICLE_CORRECTION, STEP_CORRECTION

Mean = Float[np.ndarray, "2 outputs"]  # and its standard error

# A bias needs two corrections: one to see it, one to see how fast it falls.
FEWEST_LEVELS = 3
_SLOWEST_DECAY = 0.85  # That of weak order 1/4, the lowest that walls and jumps give.
_UNSMOOTH = 1 / 4  # Of a cloud's own spread. A kink in the law gives its halves about twice that.
# Of the tolerance. A bias above the first takes half its square, which more clouds cannot
# outweigh. One above the second makes another level cheaper than that.
_LARGEST_BIAS, _WORTHWHILE_BIAS = 0.7, 0.5
_SETTLED_DOUBT = 1 / 8  # Of the tolerance: more clouds would then hardly move the bias's estimate.
# The standard errors by which a bias must stand out, for another level to be worth its cost.
_CAUTION, _CAUTION_IF_UNCOUPLED = 2, 4


class Level(NamedTuple):
    clouds: int
    effort: float  # of one of them
    mean: Mean  # of its own term: a correction, if it is a coupled level
    parts: Sequence[Mean] = ()  # of a coupled level, by `FINE` and the two corrections
    values: Float[np.ndarray, "clouds outputs"] | None = None  # of each cloud, without controls
    controls: "Level | None" = None  # their part alone


class Levels(NamedTuple):
    each: Sequence[Level] = ()
    is_coupled: bool = True
    coarser: Mean | None = None  # the step's correction below level 1
    is_rough: bool = False  # whether its order is known to set in late
    has_kinks: bool = False  # whether what reads the law may have one in it
    unseen: PerOutput | float = 0.0  # the bias from detail that even the shortest step passes over

    @property
    def surest(self) -> Level:
        """Of those that estimate the quantity itself, and not a correction."""
        return min(self.each[: 1 if self.is_coupled else None], key=lambda n: n.mean[1].max())

    @property
    def are_at_a_kink(self) -> np.ndarray:
        """The bias is of order 1/N only for what is smooth in the law. Halves then cancel."""
        top = self.each[-1].parts
        return self.has_kinks & (top[PARTICLE_CORRECTION][1] > _UNSMOOTH * top[FINE][1])


@dataclasses.dataclass(frozen=True)
class Assessment:
    extrapolate: bool
    value: PerOutput
    sampling: PerOutput
    step: PerOutput
    particles: PerOutput
    others: PerOutput  # the biases that more levels would not shrink
    # Each level's share of the variance of the value and of the bias estimate, for one cloud.
    value_variances: Float[np.ndarray, "levels outputs"]
    bias_variances: Float[np.ndarray, "levels outputs"]
    clouds: Float[np.ndarray, " levels"]
    efforts: Float[np.ndarray, " levels"]
    caution: float

    @property
    def bias(self) -> PerOutput:
        return self.step + self.particles + self.others

    @property
    def doubt(self) -> PerOutput:
        """The standard error of the bias estimate."""
        return np.sqrt((self.bias_variances / self.clouds[:, None]).sum(0))

    @property
    def rmse(self) -> PerOutput:
        return np.sqrt(self.sampling**2 + self.bias**2 + self.doubt**2)

    def needs_level(self, tol: float) -> bool:
        surely = self.step + self.particles - self.caution * self.doubt
        sure = surely > _WORTHWHILE_BIAS * (tol - self.others)
        final = (self.bias > _LARGEST_BIAS * tol) & (self.doubt < _SETTLED_DOUBT * tol)
        return bool(np.any(sure | final))

    def wanted_clouds(self, tol: float) -> Float[np.ndarray, " levels"]:
        """The cheapest counts for which the error is within `tol` (Giles' allocation)."""
        credible = np.sqrt(np.maximum(self.bias**2 - ((self.caution - 1) * self.doubt) ** 2, 0))
        room = tol**2 - np.minimum(credible, _LARGEST_BIAS * tol) ** 2
        # The doubt counts twice: once itself, and once as noise in the estimated bias.
        variances = self.value_variances + 2 * self.bias_variances
        scale = np.sqrt(variances * self.efforts[:, None]).sum(0) / room
        return (np.sqrt(variances / self.efforts[:, None]) * scale).max(1)

    def effort_left(self, tol: float) -> float:
        return float(np.maximum(self.wanted_clouds(tol) - self.clouds, 0) @ self.efforts)


def assess(levels: Levels, others: PerOutput, tol: float) -> Assessment:
    """With or without extrapolation, whichever is nearer to the tolerance."""

    def distance(option: Assessment) -> tuple[bool, bool, float]:
        worst = float(option.rmse.max())
        short = option.needs_level(tol)
        return worst > tol, short, worst if short or worst <= tol else option.effort_left(tol)

    return min((assess_as(levels, others, option) for option in (False, True)), key=distance)


def assess_as(levels: Levels, others: PerOutput, extrapolate: bool) -> Assessment:
    means, errors = np.swapaxes([level.mean for level in levels.each], 0, 1)
    weights = np.full((len(means), 1), float(levels.is_coupled))
    weights[-1], bias_variances, biases = 1 + extrapolate, np.zeros_like(errors), []
    if levels.is_coupled:
        for part in (STEP_CORRECTION, PARTICLE_CORRECTION):
            corrections, noises = np.swapaxes([n.parts[part] for n in levels.each[-2:]], 0, 1)
            bias, slopes = bias_beyond(corrections, noises, extrapolate)
            biases.append(bias)
            bias_variances[-2:] += (slopes * noises) ** 2
            ratio = _slowest_ratio(corrections, noises)
            sure = np.maximum(np.abs(corrections[-1]) - noises[-1], 0)
            may_be_slow = levels.is_rough if part == STEP_CORRECTION else levels.are_at_a_kink
            bias_variances[-1] += _left_unstated(ratio, sure, bias, extrapolate) ** 2 * may_be_slow
        if extrapolate:
            biases[0] = np.maximum(biases[0], _left_by_a_changing_order(levels))
    else:
        weights[-2] = -extrapolate
        # The middle level's noise moves the two gaps in opposite ways, so it counts twice.
        gaps = np.diff(means[-3:], axis=0), 2 * np.hypot(errors[-3:-1], errors[-2:])
        bias, (lower, upper) = bias_beyond(*gaps, extrapolate)
        biases = [bias, np.zeros_like(bias)]  # Independent levels cannot tell the two apart.
        bias_variances[-3:] = (np.array([lower, lower + upper, upper]) * errors[-3:]) ** 2
        # No halves can clear a kink here, so the gaps must rule its order out by twice their noise.
        ratio = _slowest_ratio(gaps[0], gaps[1] / (1 if levels.has_kinks else 2))
        # Both gaps together stand out where the last is lost in the noise.
        both = np.maximum(np.abs(means[-1] - means[-3]) - np.hypot(errors[-1], errors[-3]), 0)
        left = _left_unstated(ratio, both * ratio / (1 + ratio), bias, extrapolate)
        bias_variances[-1] += left**2 * (levels.is_rough | levels.has_kinks)
    clouds = np.array([level.clouds for level in levels.each], float)
    return Assessment(
        extrapolate=extrapolate,
        value=(weights * means).sum(0),
        sampling=np.sqrt(((weights * errors) ** 2).sum(0)),
        step=biases[0] + levels.unseen,
        particles=biases[1],
        others=others,
        value_variances=(weights * errors) ** 2 * clouds[:, None],
        bias_variances=bias_variances * clouds[:, None],
        clouds=clouds,
        efforts=np.array([level.effort for level in levels.each], float),
        caution=_CAUTION if levels.is_coupled else _CAUTION_IF_UNCOUPLED,
    )


def first_biases(levels: Levels) -> tuple[PerOutput, PerOutput]:
    """Generously, those of the first level: from its step, and from the size of its clouds."""
    if not levels.is_coupled:
        first, top = levels.each[0].mean, levels.each[-1].mean
        return 0 * first[0], 3 * np.abs(top[0] - first[0]) + 3 * np.hypot(first[1], top[1])
    sums = np.abs([level.parts[1:] for level in levels.each[1:]]).sum((0, 2))
    return 2 * sums[STEP_CORRECTION - 1], 2 * sums[PARTICLE_CORRECTION - 1]


def _slowest_ratio(
    corrections: Float[np.ndarray, "2 outputs"], errors: Float[np.ndarray, "2 outputs"]
) -> PerOutput:
    """That of order 1/2, or of the lowest order above that which the corrections allow."""
    (previous, last), (previous_error, last_error) = np.abs(corrections), errors
    ratio = (last + last_error) / np.maximum(previous - previous_error, 1e-300)
    return np.clip(ratio, 1 / 2, 0.5**0.5)


def _left_unstated(
    ratio: PerOutput, last: PerOutput, bias: PerOutput, extrapolate: bool
) -> PerOutput:
    """What corrections that fall by `ratio` after the `last` would leave, beyond `bias`."""
    return np.maximum((ratio / (1 - ratio) - extrapolate) * last - bias, 0)


def _left_by_a_changing_order(levels: Levels) -> PerOutput:
    """Corrections may halve once by chance, while their ratio is on its way elsewhere.

    A third one shows that. Without it, extrapolation is half trusted where orders are known to
    set in late: at a barrier, at a wall whose noise fades, and for an observable that jumps.
    """
    known = [level.parts[STEP_CORRECTION] for level in levels.each[1:]]
    known = known if levels.coarser is None else [levels.coarser, *known]
    means, errors = np.swapaxes(known[-3:], 0, 1)
    sure = np.maximum(np.abs(means[-1]) - 2 * errors[-1], 0)
    if len(known) < 3:
        return sure / 4 * levels.is_rough
    before, now = np.nan_to_num(means[1:] / means[:-1])
    noise = 2 * np.nan_to_num(np.linalg.norm(errors / means, axis=0), nan=np.inf) * np.abs(now)
    change = np.sign(now - before) * np.fmax(np.abs(now - before) - noise, 0)
    ratio = np.clip(now + change, 0, _SLOWEST_DECAY)
    return sure * np.abs(ratio / (1 - ratio) - 1) * (change != 0)


def bias_beyond(
    corrections: Float[np.ndarray, "2 outputs"],
    errors: Float[np.ndarray, "2 outputs"],
    extrapolate: bool,
) -> tuple[PerOutput, Float[np.ndarray, "2 outputs"]]:
    """The bias that the last two corrections leave, and the sizes of its slopes in them.

    Corrections that fall by a factor r leave `last + c (2 last - previous)`, where
    `c = r / (1 - r)`. A mix of first and second order leaves the same with c = 1/3.
    Extrapolation removes the first term.
    """
    (previous, last), (previous_error, last_error) = corrections, errors
    # A decay slower than first order counts only as far as the noise cannot explain it.
    ratio = (np.abs(last) - last_error) / np.maximum(np.abs(previous) + previous_error, 1e-300)
    ratio = np.clip(ratio, 1 / 3, _SLOWEST_DECAY)
    factor = ratio / (1 - ratio)
    excess = 2 * last - previous
    if extrapolate:
        bias, slopes = factor * np.abs(excess), (factor, 2 * factor)
    else:
        factor = np.where(ratio > 1 / 2, factor, 1 / 3)
        bias = np.maximum(np.abs(last + factor * excess), np.abs(last) / 2)
        slopes = (factor, 1 + 2 * factor)
    return bias, np.array(slopes)
