"""The model itself, with nothing held, as it runs from x0."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.parameters import with_parameters
from mkvjax._estimators import CAEA
from mkvjax._laws import Present
from mkvjax._loop.grid import Grid
from mkvjax._loop.term import Term
from mkvjax._problem.law import Law
from mkvjax._problem.problem import Problem, observed
from mkvjax._steps.coupled import Coupled

from .model import Frozen

_PARTICLES = 512  # A cloud then stays in its phase, unless that is near a critical point.


class _Watched(eqx.Module):
    """The columns of the frozen model, under the cloud's own law."""

    frozen: Frozen

    def __call__(self, x: Float[Array, " d"], law: Law) -> Float[Array, " columns"]:
        own = self.frozen.outputs.pieces(observed(self.frozen.f, x, law), x.dtype)
        return jnp.concatenate([*own, self.frozen.features(x)])


class Dynamics:
    def __init__(self, problem: Problem, frozen: Frozen, values: dict[str, float], scheme: str):
        arrays: dict[str, Any] = {k: np.asarray(v, problem.dtype) for k, v in values.items()}
        model = with_parameters(problem.model, arrays)
        watched = Problem(model, _Watched(frozen), problem.start, problem.dim, problem.dtype)
        method = CAEA(horizon=1, dt=1, particles=_PARTICLES, scheme=scheme)
        self._process = Coupled(method._cloud(watched, Present(_PARTICLES)), None)

    def terms(self, grid: Grid, clouds: int, stream: int) -> list[Term]:
        """The second has half the step and twice the time, so a start that lingers shows."""
        finer = Grid.cut(grid.dt / 2, 4 * grid.edges[0], 4 * grid.steps, grid.rows, grid.granule)
        first = Term((self._process,), (grid.steps,), grid, clouds, _PARTICLES, stream)
        second = {"stops": (finer.steps,), "grid": finer, "stream": stream + 1}
        return [first, dataclasses.replace(first, **second)]
