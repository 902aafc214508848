import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.node import node, static
from mkvjax._base.numerics import rows_of
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._problem.velocities import WHITENED, Pairs, marked
from mkvjax._steps.field import Columns, Field

from .base import AbstractScheme, Purpose
from .friction import weights_of
from .whitened import WhitenedBAOAB


@node
class BAOAB(AbstractScheme):
    """Splits a kinetic model into the force (B), free flight (A), and friction with noise (O).

    The last half kick needs the next step's force. It is taken with this step's, carried, and put
    right then, so a step costs one evaluation. Kicks and flights are scaled so that particles
    diffuse at the right speed at any friction (Sivak, Chodera and Crooks, arXiv:1301.3800).
    The friction is that at the start, and whatever varies of it counts as force. Coordinates that
    are neither a position nor a velocity take Euler's step.
    """

    purpose = Purpose.KINETIC
    order = 2
    takes_controls = False
    anchors = 1
    pairs: Pairs = static(default=())
    weights: tuple[Float[Array, "pairs 1"], ...] = dataclasses.field(default=(), repr=False)

    def refusal(self, equation: Equation) -> str | None:
        if _free_pairs(equation):
            return None
        return (
            "The baoab scheme is for a kinetic model, but no coordinate's drift is here a "
            "multiple of another, unconfined coordinate, as in dQ = V dt. Use scheme='euler'."
        )

    def suited_to(self, equation: Equation) -> AbstractScheme:
        if WHITENED in equation.programs:
            return WhitenedBAOAB()
        return dataclasses.replace(self, pairs=_free_pairs(equation))

    def for_step(self, equation: Equation, dt: Float[Array, ""]) -> Self:
        (x,) = equation.first_points(self.anchors)
        slopes = jnp.diagonal(equation.linearised(x[None], x)[0])
        slopes = rows_of(slopes, [velocity for _, velocity in self.pairs])[:, None]
        friction = jnp.where(jnp.isfinite(slopes), -slopes, 0)
        return dataclasses.replace(self, weights=(friction, *weights_of(friction * dt)))

    def start(self, no_move: Columns, no_noise: Float[Array, "k n"]) -> Columns:
        """A velocity's row has the guessed half kick. Its position's row has the share of the next
        kick that is not due, which is the half that would have ended a step before the first."""
        is_position = marked([position for position, _ in self.pairs], len(no_move))
        return jnp.where(is_position[:, None], 0.5, no_move)

    def after_move(self, carried: Columns, moved: Bool[Array, " n"]) -> Columns:
        """The guessed half kick was for another place, so such a particle starts afresh."""
        return jnp.where(moved[None], self.start(jnp.zeros_like(carried), carried[:0]), carried)

    def step(
        self, field: Field, x: Columns, law: Law, carried: Columns, noise: Float[Array, "k n"]
    ) -> tuple[Columns, Columns, Columns]:
        dt = field.tick.dt
        drift, kick = field.drift(x, law), field.kick(x, law, noise, dt)
        positions, velocities = map(list, zip(*self.pairs, strict=True))
        others = np.setdiff1d(np.arange(len(x)), positions + velocities).tolist()
        order = np.argsort(positions + velocities + others).tolist()

        def joined(*blocks: Array) -> Columns:
            return rows_of(jnp.concatenate(blocks), order)

        def speeds(x: Float[Array, " d"], law: Law) -> Float[Array, " pairs"]:
            at_one = jnp.where(marked(velocities, len(x)), 1, x)
            return rows_of(field.equation.drift(at_one, law), positions)

        friction, damping, noise_scale, pace = self.weights
        velocity, guessed, pull, shove = (rows_of(a, velocities) for a in (x, carried, drift, kick))
        force, share = pull + friction * velocity, 1 - rows_of(carried, positions)
        before = velocity - guessed + share * pace * dt * force
        after = before + damping * before + noise_scale * shove
        flight = field.each(speeds, x, law) * pace * (before + after) * (dt / 2)
        steps = (
            flight + rows_of(kick, positions),
            after - velocity,
            rows_of(drift * dt + kick, others),
        )
        guess = jnp.where(field.moves.reshape(1, -1), pace * dt / 2 * force, 0)
        guess = joined(jnp.zeros_like(flight), guess, jnp.zeros_like(steps[2]))
        end = field.shifted(x, law, joined(*steps)) + guess
        return end, guess, joined(0 * flight, force, rows_of(drift, others))


def _free_pairs(equation: Equation) -> Pairs:
    return tuple(pair for pair in equation.velocities if equation.layout.free[pair[1]])
