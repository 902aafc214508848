"""A cloud that also observes what tells a good step and burn-in."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick
from mkvjax._steps.cloud import Cloud, CloudState, Observation
from mkvjax._steps.process import AbstractProcess


class Survey(NamedTuple):
    """Means over particles and steps, each of shape (clouds, batches, outputs or d)."""

    value: Any
    value_spread: Any  # the observable's variance within the cloud
    position: Any
    position_spread: Any
    drift_square: Any  # summed over this step and the one before
    drift_change: Any  # squared, since the step before


class Surveyed(NamedTuple):
    cloud: CloudState
    drift: Float[Array, "d n"]


@node
class Surveyor(AbstractProcess):
    label = "Surveyor"
    cloud: Cloud

    def start(self, key: Words) -> Surveyed:
        state = self.cloud.start(key)
        return Surveyed(state, jnp.zeros_like(state.columns))

    def step(
        self, state: Surveyed, noise: Float[Array, "k n"], tick: Tick
    ) -> tuple[Surveyed, Observation]:
        cloud, values, drift = self.cloud.advance(state.cloud, noise, tick)
        value, x = jnp.concatenate(values), state.cloud.columns
        before = jnp.where(tick.step == 0, drift, state.drift)
        survey = Survey(
            value,
            _squared_offset(value),
            x,
            _squared_offset(x),
            drift**2 + before**2,
            (drift - before) ** 2,
        )
        return Surveyed(cloud, drift), list(survey)

    @property
    def _sizes(self) -> list[int]:
        return [self.cloud.signature.outputs.size] * 2 + [self.cloud.equation.dim] * 4

    def blank(self) -> Observation:
        lanes, dtype = self.cloud.source.width, self.cloud.equation.dtype
        return [jnp.zeros((size, lanes), dtype) for size in self._sizes]

    def read(self, means: Float[np.ndarray, "clouds batches 1 all"]) -> Survey:
        return Survey(*np.split(means[:, :, 0], np.cumsum(self._sizes)[:-1], axis=2))

    def clouds_in(self, state: Surveyed) -> list[CloudState]:
        return [state.cloud]

    @property
    def state_bytes(self) -> int:
        return 2 * self.cloud.state_bytes


def _squared_offset(columns: Float[Array, "m n"]) -> Float[Array, "m n"]:
    return (columns - columns.mean(1, keepdims=True)) ** 2
