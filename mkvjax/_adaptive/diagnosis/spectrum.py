"""Reads from the drift's Jacobians whether a model is stiff, or rotates."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from mkvjax._base.compile import call
from mkvjax._problem.equation import Equation
from mkvjax._problem.velocities import WHITENED
from mkvjax._steps.schemes.exponential import linear_part

Matrices = Float[np.ndarray, "*points d d"]

_MOST_POINTS, _MOST_ENTRIES = 64, 2**18  # Their eigenvalues take a fraction of a second.
# A step times the fastest rate that it does not solve exactly, as in Euler's renewal.
_SLOW_RATE_A_STEP = 0.25
_TURNS = 3  # Times the damping. Beyond it, Euler's spiral undoes the damping at a usual step.
_TIED = 0.01  # A coordinate with a smaller share in the fast modes counts as slow.
_MOST_NOISE_ERROR = 0.05  # in the fast modes' covariance, which no level could see
_SPLITS_TRIED = 3  # of the widest gaps between rates


class Spectrum(NamedTuple):
    equation: Equation
    jacobians: Matrices
    covariances: Matrices
    collective: Matrices  # the mean drift's Jacobian, when all particles shift together
    linear: Matrices  # this and the next are the exponential scheme's
    first_covariance: Matrices

    @classmethod
    def at(cls, equation: Equation, particles: Float[np.ndarray, "n d"]) -> "Spectrum | None":
        """None where the drift has no finite slopes, or too many."""
        count = min(_MOST_POINTS, _MOST_ENTRIES // equation.dim**2)
        # So few points have no spread to whiten by, and such a model's friction is constant.
        if count < 4 or equation.is_opaque or WHITENED in equation.programs:
            return None
        points = np.resize(particles, (count, equation.dim))
        try:
            found = [np.asarray(each, float) for each in call(_linearised, equation, points)]
        except NotImplementedError:  # JAX has no rule for some operation.
            return None
        return cls(equation, *found) if all(np.isfinite(a).all() for a in found) else None

    @property
    def fastest_rate(self) -> float:
        return _radius(self.jacobians)

    @property
    def rotates(self) -> bool:
        """Whether particles turn much faster than anything draws them in."""
        rates = np.linalg.eigvals(self.jacobians)
        turning = np.where(abs(rates.imag) > _TURNS * abs(rates.real), abs(rates.imag), 0).max(1)
        return bool(np.median(turning) > self.fastest_rate / 4)

    def longest_stiff_step(self) -> float:
        """What the exponential scheme could take: 0 if no fast part is linear and damped."""
        rates = np.sort(abs(np.linalg.eigvals(self.linear)))
        rates = np.maximum(rates, 1e-7 * rates[-1])[np.sum(~self.jacobians.any((0, 2))) :]
        gaps = rates[1:] / rates[:-1]
        widest = [n for n in np.argsort(-gaps)[:_SPLITS_TRIED] if gaps[n] > 2]
        return max((self._step_with_fast(rates.item(n + 1) / 1.5) for n in widest), default=0.0)

    def _step_with_fast(self, least_rate: float) -> float:
        """Were the modes of this rate and more the fast ones."""
        basis, inverse, count = _parted(self.linear, least_rate)
        fast, slow = slice(count), slice(count, None)
        block = inverse[fast] @ self.linear @ basis[:, fast]
        rates = np.linalg.eigvals(block)
        # A wall would mirror a coordinate without the fast partners that are tied to it.
        tied = abs(np.diagonal(basis[:, fast] @ inverse[fast])) > _TIED
        if np.any(abs(rates.imag) > -2 * rates.real) or np.any(tied & self.equation.layout.walled):
            return 0.0
        if not self._has_plain_noise(basis[:, fast], inverse[fast]):
            return 0.0
        rate = 0.0
        for jacobians in (self.jacobians, self.collective[None]):
            each = inverse @ jacobians @ basis
            slaved = each[:, slow, fast] @ np.linalg.solve(block, each[:, fast, slow])
            unsolved = np.linalg.norm(each[:, fast, fast] - block, 2, axis=(1, 2))
            rate = max(rate, _radius(each[:, slow, slow] - slaved), np.sqrt(np.mean(unsolved**2)))
        return _SLOW_RATE_A_STEP / rate if rate > 1e-6 * least_rate else math.inf

    def _has_plain_noise(self, basis: np.ndarray, inverse: np.ndarray) -> bool:
        """Whether the fast modes' noise is a multiple of the start's, as the scheme takes it."""
        if self.equation.signature.constant_noise:
            return True
        first, own = (inverse @ a @ inverse.T for a in (self.first_covariance, self.covariances))
        heeds = np.sum((basis @ inverse) ** 2, 0)
        loudness = np.diagonal(self.covariances, axis1=1, axis2=2) @ heeds
        scale = loudness / max(np.diagonal(self.first_covariance) @ heeds, 1e-300)
        gap = scale[:, None, None] * first - own
        return bool(np.linalg.norm(gap) <= _MOST_NOISE_ERROR * np.linalg.norm(own))


def _linearised(equation: Equation, points: Float[Array, "n d"]) -> tuple[Array, ...]:
    def mean_drift(shift: Float[Array, " d"]) -> Float[Array, " d"]:
        moved = points + shift[None]
        return jax.vmap(lambda x: equation.drift(x, equation.law_of(moved, x)))(moved).mean(0)

    points = jax.vmap(equation.space.fold)(points)
    each = jax.vmap(equation.linearised, (None, 0))(points, points)
    return *each, jax.jacfwd(mean_drift)(jnp.zeros_like(points[0])), *linear_part(equation)


def _radius(matrices: Matrices) -> float:
    return float(np.sqrt(np.mean(abs(np.linalg.eigvals(matrices)).max(-1) ** 2)))


def _parted(linear: Matrices, least_rate: float) -> tuple[Matrices, Matrices, int]:
    """A basis in which the fast modes come first and stand apart, its inverse, and their number."""
    found = scipy.linalg.schur(linear, sort=lambda re, im: math.hypot(re, im) > least_rate)
    upper, turn, count = found  # pyright: ignore[reportAssignmentType]
    shear = np.zeros_like(upper)
    shear[:count, count:] = scipy.linalg.solve_sylvester(
        upper[:count, :count], -upper[count:, count:], -upper[:count, count:]
    )
    return turn + turn @ shear, turn.T - shear @ turn.T, count
