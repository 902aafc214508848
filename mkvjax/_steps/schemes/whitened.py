"""The form that BAOAB takes for momenta that are whitened by their own cloud."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mkvjax._base.node import node
from mkvjax._base.numerics import times
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._problem.velocities import ROOT, WHITENED, Whitened
from mkvjax._steps.field import Columns, Field

from .base import AbstractScheme, Purpose
from .friction import weights_of
from .slowing import Rows, Slowing

# A standard normal momentum exceeds this once in 5e8 draws. A fall from a far start would.
_FASTEST = 6.0
# Of the force, for the warning that is made for Euler's step. It then comes from a frequency of
# about 1 / dt on, where the bias of a skewed coordinate can reach a twentieth of its deviation.
_JUDGED_SHARE = 0.7


class Carried(NamedTuple):
    guess: Rows  # of the last half kick, which is within the momentum
    slowing: Slowing


@node
class WhitenedBAOAB(AbstractScheme):
    """The flight takes the mean of the cloud's spreads at its two ends, which costs no force.

    Halfway, BAOAB's cloud is narrower than at either end, so that spread would leave a bias.
    """

    purpose = Purpose.KINETIC
    order = 2
    takes_controls = False
    natural_step = 0.5

    def draws(self, equation: Equation) -> int:
        return equation.dim // 2

    def start(self, no_move: Columns, no_noise: Rows) -> Carried:
        return Carried(no_noise, Slowing.at_start(no_noise))

    def after_move(self, carried: Carried, moved: Bool[Array, " n"]) -> Carried:
        """What was carried was for another place, so such a particle starts afresh."""
        return jax.tree.map(lambda rows: jnp.where(moved[None], 0, rows), carried)

    def step(
        self, field: Field, x: Columns, law: Law, carried: Carried, noise: Rows
    ) -> tuple[Columns, Carried, Columns]:
        momentum, still = jnp.split(x, 2)[1], jnp.zeros_like(noise)
        whitened = functools.partial(field.equation.programs[WHITENED], **law._views)
        axes = Whitened._make([1, 1, None, None])  # The last two are the whole cloud's.
        force, offset, root, friction = jax.vmap(whitened, 1, axes)(x)
        damping, _, pace = weights_of(friction * field.tick.dt)
        dt = pace * field.tick.dt
        slowing = carried.slowing.after(force * dt, offset, dt)
        share, is_first = jnp.sqrt(slowing.mobility), carried.slowing.mobility == 0
        # No step before the first is left to end with its half of the kick.
        before = momentum - carried.guess + jnp.where(is_first, share / 2, share) * slowing.kick
        inertia = slowing.inertia(dt)
        lost = 1 - inertia - inertia * damping
        after = (1 - lost) * before + jnp.sqrt(lost * (2 - lost)) * noise
        after = jnp.clip(after, -_FASTEST, _FASTEST)
        move = share * (before + after) * (dt / 2) + slowing.recall(offset)
        steps = jnp.concatenate([_flight(field, x, law, root, move), after - momentum])
        guess = jnp.where(field.moves.reshape(1, -1), slowing.mobility * slowing.kick / 2, 0)
        end = field.shifted(x, law, steps) + jnp.concatenate([still, guess])
        # The square of a far start's force would overflow in those who judge the step.
        largest = float(jnp.finfo(x.dtype).max) ** 0.25
        judged = jnp.concatenate([still, _JUDGED_SHARE * jnp.clip(force, -largest, largest)])
        return end, Carried(guess, slowing), judged


def _flight(field: Field, x: Columns, law: Law, root: Array, whitened_move: Rows) -> Rows:
    def move_from(x: Columns, root: Float[Array, "pairs *pairs"]) -> Columns:
        move = times(root, whitened_move) if root.ndim == 2 else root[:, None] * whitened_move
        move = jnp.concatenate([move, jnp.zeros_like(move)])
        return jax.vmap(field.equation.space.tangent, 1, 1)(x, move)

    first = move_from(x, root)
    ahead = field.shifted(x, law, first)
    root = field.equation.programs[ROOT](ahead[:, 0], **field.law_at(ahead, 1)._views)
    return jnp.split(first + move_from(ahead, root), 2)[0] / 2
