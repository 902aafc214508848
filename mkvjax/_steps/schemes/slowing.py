"""Slows the coordinates of whitened particles whose force a step does not resolve.

That is so while a cloud is far from its target, or far wider. In whitened units a resolved kick is
at most about 1, whatever the target, and such a step is left as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Rows = Float[Array, "pairs n"]

# Four deviations of a Gaussian's force. A kick is mild up to what that gives at dt = 0.5 or more.
_MILD_FORCE, _MILD_KICK = 4.0, 2.0
# The share of a force that is new after a step is (frequency dt)^2 / 2, so this holds that
# product near 1.2, where 2 is unstable. Forces that have nothing in common have a share of 1.
_MOST_RENEWAL = 0.7
_RESPONSE = 4.0  # to that share: a mobility then rises at most 16-fold in a step
# A lower mobility means a step six times too long, which no usable equilibrium has.
_ON_THE_WAY_IN = 0.03
_FADING = 0.97  # in a step, so that it outlasts a way in of some 50 steps
_JOINT_REACH = 2.0  # Times that of one coordinate. Less delays a cloud that is wide in them all.
_STRAGGLES = 3.5  # In deviations, which a Gaussian's coordinate exceeds once in 2,000 draws.


class Slowing(NamedTuple):
    kick: Rows  # that the force would give in a whole step
    mobility: Rows  # the square of the share of dt that is taken; 0 before the first step
    unrest: Float[Array, "1 n"]  # near 1 on the way in, and fading after it

    @classmethod
    def at_start(cls, zeros: Rows) -> "Slowing":
        return cls(zeros, zeros, zeros[:1])

    def after(self, kick: Rows, offset: Rows, dt: Float[Array, ""]) -> "Slowing":
        """A mobility falls while its force swings from step to step, and else recovers.

        Nor may a force carry a particle further than its distance from the mean, plus one.
        """
        # Scaled first, because the square of a far particle's force overflows.
        scale = jax.lax.stop_gradient(jnp.abs(kick) + jnp.abs(self.kick) + _mild(dt))
        now, then, mild = kick / scale, self.kick / scale, _mild(dt) / scale
        renewal = (now - then) ** 2 / (now**2 + then**2 + mild**2)
        followed = self.mobility * jnp.exp(_RESPONSE * (_MOST_RENEWAL - renewal))
        reach = 1 + jnp.abs(offset)
        most = reach / jnp.maximum(jnp.abs(kick) * dt, reach)
        mobility = jnp.where(self.mobility > 0, jnp.minimum(followed, most), most)
        mobility *= _share_in_reach(mobility * kick * dt, offset)
        unrest = 1 - mobility.min(0, keepdims=True) / _ON_THE_WAY_IN
        return Slowing(kick, mobility, jnp.maximum(unrest, _FADING * self.unrest))

    def inertia(self, dt: Float[Array, ""]) -> Rows:
        """The share of its momentum that is left to a particle, before friction takes its own."""
        return self.mobility * (_mild(dt) / jnp.maximum(jnp.abs(self.kick), _mild(dt))) ** 2

    def recall(self, offset: Rows) -> Rows:
        """The move back of a straggler. One would keep its cloud wide, and so all others slow."""
        furthest = jnp.maximum(jnp.abs(offset).max(0, keepdims=True), _STRAGGLES)
        return self.unrest * (_STRAGGLES / furthest - 1) * offset


def _share_in_reach(push: Rows, offset: Rows) -> Float[Array, "1 n"]:
    """Pushes that are each within reach may add up along one steep direction."""
    length = jnp.sqrt(jnp.maximum(jnp.sum(push**2, 0, keepdims=True), 1))
    reach = _JOINT_REACH * (1 + jnp.abs(jnp.sum(push * offset, 0, keepdims=True)) / length)
    return reach / jnp.maximum(length, reach)


def _mild(dt: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(_MILD_FORCE * dt, _MILD_KICK)
