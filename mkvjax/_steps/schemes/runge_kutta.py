from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._steps.field import Columns, Field

from .base import AbstractScheme, Purpose


@node
class RungeKutta(AbstractScheme):
    """Half of the noise, the classical fourth-order step of the drift and the law, the other half.

    It neither winds up nor damps a rotation as Euler's step does. Its weak order is 2 for constant
    noise in flat space without walls, and 1 otherwise.
    """

    purpose = Purpose.ROTATING
    order = 2
    stages = 4
    kicks = 2

    def refusal(self, equation: Equation) -> str | None:
        if equation.bounces:
            return (
                "The runge-kutta scheme cannot serve a velocity that turns at a wall. Use "
                "scheme='baoab' or 'euler'."
            )
        return None

    def step(
        self, field: Field, x: Columns, law: Law, carried: Any, noise: Float[Array, "k n"]
    ) -> tuple[Columns, Any, Columns]:
        dt = field.tick.dt
        start = field.shifted(x, law, field.kick(x, law, noise[0::2], dt / 2))

        def stage(so_far: tuple[Columns, Columns], inputs: Any) -> tuple[Any, None]:
            (last, total), (reach, weight) = so_far, inputs
            at = field.shifted(start, law, reach * dt * last)
            drift = field.drift(at, field.law_at(at, reach))
            return (drift, total + weight * drift), None

        table = np.array([[0, 1 / 2, 1 / 2, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]], x.dtype)
        (_, drift), _ = jax.lax.scan(stage, (jnp.zeros_like(x),) * 2, tuple(table))
        end = field.shifted(start, law, dt * drift)
        law = field.law_at(end, 1)
        return field.shifted(end, law, field.kick(end, law, noise[1::2], dt / 2)), carried, drift
