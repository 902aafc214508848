"""What a pilot's run has observed, and the measures that are taken from it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mkvjax._averages.settling import raised_cosine
from mkvjax._problem.equation import Equation
from mkvjax._steps.surveyor import few_of

_STEADY = 1 / 4  # Of a drift's square: one that wanders less keeps within half its own speed.
_RESOLVED = 64  # In roundings: a difference above this has two digits.


class Survey(NamedTuple):
    """Means over particles and steps, each of shape (clouds, batches, outputs or d), and more."""

    value: Any
    value_spread: Any  # the observable's variance within the cloud
    position: Any
    position_spread: Any
    drift_square: Any  # summed over this step and the one before
    drift_wander: Any  # twice the square of the drift less the particle's recent mean of it
    drift_change: Any  # squared, since the step before
    move_square: Any  # only if there are walls
    feature_spread: Any  # of a few of them
    history: Any  # the cloud's means of what is watched: (clouds, times, watched)
    particles: Any  # some of the last ones
    pool: int  # the coordinates in each of those d columns

    def late(self, field: str) -> Float[np.ndarray, " size"]:
        series = getattr(self, field)
        return series[:, series.shape[1] // 2 :].mean((0, 1))

    @property
    def is_steady(self) -> Bool[np.ndarray, " d"]:
        """Whether each coordinate mostly runs on at its own speed, as a clock or a phase does."""
        return self.late("drift_wander") < _STEADY * self.late("drift_square")

    @property
    def is_frozen(self) -> Bool[np.ndarray, " d"]:
        """Whether each coordinate is a particle's own random parameter."""
        spread = self.position_spread
        is_still = np.isclose(spread, spread[:, :1], rtol=1e-5, atol=0).all((0, 1))
        return is_still & ~self.drift_square.any((0, 1)) & (spread > 0).any((0, 1))

    @property
    def finite_batches(self) -> int:
        """How many come before the first in which a square has overflowed."""
        moments = self.position, self.position_spread, self.drift_square, self.drift_change
        return int(np.isfinite(np.concatenate(moments, axis=2)).all((0, 2)).cumprod().sum())

    def by_coordinate(self, pooled: np.ndarray) -> np.ndarray:
        return pooled.repeat(self.pool)[: self.particles.shape[1]]

    def late_means(self, oscillates: bool) -> Float[np.ndarray, "clouds outputs"]:
        late = self.value[:, self.value.shape[1] // 2 :]
        return raised_cosine(late.shape[1]) @ late if oscillates else late.mean(1)

    def spread(self, first: int) -> Float[np.ndarray, " outputs"]:
        """Of f from this batch on. If it reads the law alone, that of the particles' shares."""
        within, value = self.value_spread[:, first:].mean((0, 1)), self.value[:, first:]
        scatter = value.var(0).mean(0) * len(self.particles) / len(value)
        return np.sqrt(np.maximum(within, scatter * (within <= 1e-6 * scatter)) + value.var((0, 1)))

    def along_the_way(self) -> Float[np.ndarray, "n d"]:
        """The last particles, each moved to where the cloud was in one of the batches."""
        last = self.particles.astype(float)
        means, spreads = (
            np.stack([*map(self.by_coordinate, each.mean(0))])
            for each in (self.position, self.position_spread)
        )
        z = np.nan_to_num((last - last.mean(0)) / last.std(0))
        batches = np.arange(len(last)) % (len(means) + 1)
        return np.where(
            batches[:, None] == len(means),
            last,
            means[batches % len(means)] + z * np.sqrt(spreads[batches % len(means)]),
        )

    def scatter(self, oscillates: bool, tol: float) -> float:
        """The variance of the clouds' means, over that among their particles."""
        between = self.value[:, self.value.shape[1] // 2 :].var(0, ddof=1).mean(0)
        if oscillates:  # They may differ in phase.
            between = self.late_means(oscillates).var(0, ddof=1)
        within = self.late("value_spread")
        # An output that is a function of the law alone has no spread to compare with.
        counts = (within > 1e-6 * between) & (between > tol**2)
        return float(np.max(between[counts] / within[counts], initial=0))

    def widest_scatter(self, tol: float) -> float:
        """The same in any batch, and also of the coordinates, since f may read the law alone."""

        def of(means: np.ndarray, spreads: np.ndarray, least: Any) -> float:
            between, within = means.var(0, ddof=1), spreads.mean(0)
            counts = (within > 1e-6 * between) & (between > least)
            return float(np.max(between[counts] / within[counts], initial=0))

        # Beside their widest, so that particles which have just left one point count for nothing.
        widest = np.broadcast_to(self.position_spread.mean(0).max(0), self.position.shape)
        rounding = (_RESOLVED * np.finfo(self.particles.dtype).eps * self.position.mean(0)) ** 2
        return max(of(self.value, self.value_spread, tol**2), of(self.position, widest, rounding))

    def noise_at_rest(self, particles: int, dtype: np.dtype) -> Float[np.ndarray, " watched"]:
        """The variance that each series of the history would have if the law did not move."""
        positions = self.by_coordinate(self.late("position_spread"))
        kinds = self.late("value_spread"), positions, self.late("feature_spread")
        spread = np.concatenate([few_of(kind) for kind in kinds])
        rounding = (_RESOLVED * np.finfo(dtype).eps * np.abs(self.history).max((0, 1))) ** 2
        # What is a function of the law alone has no spread that would tell its noise.
        is_mute = (spread <= rounding) & np.any(spread > rounding)
        return np.where(is_mute, np.inf, spread / particles + rounding)

    def renewals(
        self, equation: Equation, dt: float, is_robust: bool, throughout: bool = False
    ) -> tuple[float, float]:
        """The share of the drift that is new after a step: once settled, and in the first batch.

        A curve never settles, and takes its worst batch `throughout`.
        """
        limits = np.finfo(equation.dtype)

        def renewal(squares: np.ndarray, batches: slice) -> float:
            parts = squares, self.drift_change, self.position
            square, change, position = (np.abs(part[:, batches]).mean((0, 1)) for part in parts)
            moves = np.sqrt(square) * dt > _RESOLVED * limits.eps * position
            moves &= square > limits.tiny**0.5
            share = float(np.max(change[moves] / square[moves], initial=0))
            # A robust survey gives the mean of the particles' own shares. For normal drifts:
            return share**2 / (1 + (1 - share) ** 2) if is_robust else share

        # A steady speed tells nothing of how fast the drift changes.
        varying = np.where(self.is_steady, self.drift_wander, self.drift_square)
        # A model without noise comes to rest, and then only its way there can tell.
        late = renewal(varying, slice(varying.shape[1] // 2, None)) or renewal(varying, slice(None))
        if throughout:  # A drift that only passes through zero is judged by its usual size.
            usual = np.maximum(varying, varying.mean(1, keepdims=True))
            late = max(renewal(usual, slice(n, n + 1)) for n in range(usual.shape[1]))
        if self.move_square.size:  # Walls confine particles without any drift.
            move, spread = self.late("move_square"), self.late("position_spread")
            floor = (_RESOLVED * limits.eps * self.late("position")) ** 2
            confined = equation.layout.walled[:: self.pool] & (spread > floor)
            late = float(np.max(move[confined] / (2 * spread[confined]), initial=late))
        return late, late if throughout else renewal(self.drift_square, slice(0, 1))
