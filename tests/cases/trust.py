"""Problems on which levels that share a guess agree on a wrong number.

The values come from closed forms and from quadrature.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import mkvjax as mk
from cases.density import HARD, Plain
from mkvjax.domains import Periodic, Reflecting, Sphere


class Trap(NamedTuple):
    model: mk.AbstractModel
    f: Callable
    x0: list[float]
    exact: float
    tol: float = 0.01
    parameter: str | None = None  # in which the slope is asked for
    times: list[float] | None = None

    def solved(self, key, kind=mk.Adaptive, **options):
        """The result, and its value."""
        method, run = kind(tol=self.tol, **options), {"x0": self.x0, "key": key}
        if self.parameter:
            result = mk.sensitivity(self.model, self.f, method, parameters=self.parameter, **run)
            return result, np.asarray(result.value[self.parameter])
        if self.times:
            result = mk.evolve(self.model, self.f, method, times=self.times, **run)
        else:
            result = mk.estimate(self.model, self.f, method, **run)
        return result, np.asarray(result.value)


class Pulled(mk.AbstractModel):
    h: float
    sigma: float = 1.0

    def drift(self, x, law):
        return self.h - x

    def diffusion(self, x, law):
        return self.sigma


def wave(x):
    return jnp.cos(20 * math.pi * x[0])


def _in_a_small_box(space):
    return Trap(Plain(jnp.zeros_like, lambda x: 1 + wave(x) / 2, space), wave, [0.03], -0.5)


def _on_a_circle():
    """The density is the inverse square of the noise, as on a ring."""
    model = Plain(jnp.zeros_like, lambda x: 30 * (1 + x[0] / 2), lambda unit: Sphere())
    return Trap(model, lambda x: x[0], [0.0, 1.0], -0.5)


_FAST = Plain(
    lambda x: [-x[0] + 10 * (x[1] ** 2 - 1), -500 * x[1]], lambda x: jnp.array([0, 1000**0.5])
)
AVERAGES = {
    "small-ring": _in_a_small_box(lambda unit: Periodic(0, 0.1)),
    "small-box": _in_a_small_box(lambda unit: Reflecting(0, 0.1)),
    "loud-circle": _on_a_circle(),
    "rough-noise": Trap(*HARD["rough-noise"][:3], HARD["rough-noise"].exact[0]),
    "fast-square": Trap(_FAST, lambda x: x[0] ** 2, [0.0, 0.0], 200 / 1001, 0.03),
    "no-order": Trap(mk.models.Kuramoto(coupling=0.5), mk.models.Kuramoto.order_parameter, [0.0], 0.0),
    "no-mean": Trap(mk.models.Dawson(sigma=1.3), lambda x, law: abs(law.features[0]), [1.0], 0.0),
}
SLOPES = {
    "large-parameter": Trap(
        Pulled(300.0), lambda x: jnp.exp(-((x[0] - 301) ** 2)), [300.0], 0.4289, 0.01, "h"
    ),
    "narrow-law": Trap(Pulled(0.0, 0.001), lambda x: x[0] > 0, [0.0], 564.2, 10, "h"),
    "tiny-parameter": Trap(Pulled(1e-7), lambda x: x[0], [0.0], 1.0, 0.01, "h"),
}
