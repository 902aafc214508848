import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._base.numerics import EXACT, times, weighted_sum
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._steps.field import Columns, Field
from mkvjax._trace.roots import safe_sqrt

from .base import AbstractScheme, Purpose

Matrix = Float[Array, "d d"]

_PROBES = 16
# A step is built up from this many halvings, the least of which no rate can notice.
_DOUBLINGS = 48
# Up to this size a product by columns vectorises over the particles, as no `dot` does.
_SMALL = 4


@node
class Exponential(AbstractScheme):
    """Solves the drift's linear part L exactly, with its noise, and holds the rest for a step.

        x' = x + phi(h L) (b h + sigma sqrt(h) xi) + C zeta,  phi(z) = (exp(z) - 1) / z

    L is the drift's Jacobian at the start, with the law held. `C zeta` is the part of the noise's
    effect that its sum over the step leaves open, so a fast variable has its own variance at any
    step. C is scaled by each particle's own noise. Weak order 1.
    """

    purpose = Purpose.STIFF
    takes_controls = False
    anchors = _PROBES
    linear: Matrix | None = dataclasses.field(default=None, repr=False)
    phi: Matrix | None = dataclasses.field(default=None, repr=False)
    root: Matrix | None = dataclasses.field(default=None, repr=False)
    heeds: Float[Array, " d"] | None = dataclasses.field(default=None, repr=False)

    def refusal(self, equation: Equation) -> str | None:
        if equation.layout.curved.any() or equation.bounces:
            return (
                "The exponential scheme cannot serve a sphere, or a velocity that turns at a wall. "
                "Use scheme='euler'."
            )
        if equation.signature.events or equation.signature.common_motions:
            return (
                "The exponential scheme cannot serve events or common noise, whose effect on a "
                "fast variable is over within one of its steps. Use scheme='euler'."
            )
        return None

    def for_step(self, equation: Equation, dt: Float[Array, ""]) -> Self:
        linear, covariance = linear_part(equation)
        phi, spread = _integrated(linear * dt, covariance * dt)
        # How much of each coordinate's noise goes into the fast variables.
        heeds = jnp.sum((jnp.eye(len(phi), dtype=phi.dtype) - phi) ** 2, 0)
        total = jnp.sum(heeds * jnp.diagonal(covariance))
        heeds /= jnp.where(total > np.finfo(total.dtype).tiny ** 0.25, total, 1)
        return dataclasses.replace(self, linear=linear, phi=phi, root=_root(spread), heeds=heeds)

    def draws(self, equation: Equation) -> int:
        return equation.dim + equation.signature.brownian_motions

    def step(
        self, field: Field, x: Columns, law: Law, carried: Any, noise: Float[Array, "k n"]
    ) -> tuple[Columns, Any, Columns]:
        equation, dt = field.equation, field.tick.dt

        drift, own = field.drift(x, law), noise[: len(x)]
        if not equation.signature.constant_noise:
            variances = field.each(equation.noise_variances, x, law)
            own *= safe_sqrt(weighted_sum(jnp.asarray(self.heeds), variances))[None]
        explicit = drift * dt + field.kick(x, law, noise[len(x) :], dt)
        end = field.shifted(x, law, _applied(self.phi, explicit) + _applied(self.root, own))
        return end, carried, _applied(self.phi, drift - _applied(self.linear, x))


def linear_part(equation: Equation) -> tuple[Matrix, Matrix]:
    """The drift's Jacobian and the noise's covariance, over a few draws of the start."""
    points = equation.first_points(_PROBES)
    jacobians, covariances = jax.vmap(equation.linearised, (None, 0))(points, points)
    # Any matrix gives a consistent step, so a slope that is infinite at the start is left out.
    return jnp.where(jnp.isfinite(jacobians), jacobians, 0).mean(0), covariances.mean(0)


def _integrated(linear: Matrix, covariance: Matrix) -> tuple[Matrix, Matrix]:
    """Over s from 0 to 1, the mean of `exp(s L)` and the covariance of `exp(s L) sigma`."""

    def product(a: Matrix, b: Matrix) -> Matrix:
        return jnp.dot(a, b, precision=EXACT)

    def doubled(so_far: tuple[Matrix, ...], _: None) -> tuple[tuple[Matrix, ...], None]:
        # The exponential is kept less the identity, in which the slow rates would be lost.
        change, mean, spread = so_far
        gap, flow = product(change, mean), identity + change
        within = (spread + product(product(flow, spread), flow.T)) / 2
        between = product(product(gap, covariance), gap.T) / 4
        return (2 * change + product(change, change), mean + gap / 2, within + between), None

    identity = jnp.eye(len(linear), dtype=linear.dtype)
    least = (linear * 2.0**-_DOUBLINGS, identity, jnp.zeros_like(linear))
    (_, mean, spread), _ = jax.lax.scan(doubled, least, length=_DOUBLINGS)
    return mean, spread


def _root(covariance: Matrix) -> Matrix:
    """A Cholesky factor, also of a singular matrix whose rows differ widely in size."""
    limits, variances = np.finfo(covariance.dtype), jnp.diagonal(covariance)
    counts = variances > limits.tiny**0.5
    scale = jnp.sqrt(jnp.where(counts, variances, 1))
    ridge = jnp.where(counts, 64 * len(scale) * float(limits.eps), 1).astype(scale.dtype)
    factor = jnp.linalg.cholesky(covariance / jnp.outer(scale, scale) + jnp.diag(ridge))
    return jnp.where(counts, scale, 0)[:, None] * factor


def _applied(matrix: Matrix | None, x: Columns) -> Columns:
    assert matrix is not None
    if len(x) > _SMALL:
        return times(matrix, x)
    return jnp.asarray(sum(matrix[:, row, None] * x[None, row] for row in range(len(x))))
