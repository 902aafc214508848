"""A cloud that also observes what tells a good step and burn-in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.node import node, static
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick
from mkvjax._steps.cloud import Cloud, CloudState, Observation
from mkvjax._steps.process import AbstractProcess

HISTORY = 1024
_MOST_WATCHED = 8  # of each kind
_MOST_PARTICLES_KEPT = 1024


class Survey(NamedTuple):
    """Means over particles and steps, each of shape (clouds, batches, outputs or d), and more."""

    value: Any
    value_spread: Any  # the observable's variance within the cloud
    position: Any
    position_spread: Any
    drift_square: Any  # summed over this step and the one before
    drift_wander: Any  # the same, of the drift less the particle's own recent mean of it
    drift_change: Any  # squared, since the step before
    move_square: Any
    watched_spread: Any
    history: Any = None  # the cloud's means of what is watched: (clouds, times, watched)
    particles: Any = None  # some of the last ones

    def late(self, field: str) -> Float[np.ndarray, " size"]:
        series = getattr(self, field)
        return series[:, series.shape[1] // 2 :].mean((0, 1))

    @property
    def is_steady(self) -> Bool[np.ndarray, " d"]:
        """Whether each coordinate mostly runs on at its own speed, as a clock or a phase does."""
        return self.late("drift_wander") < self.late("drift_square") / 4

    @property
    def is_frozen(self) -> Bool[np.ndarray, " d"]:
        """Whether each coordinate is a particle's own random parameter."""
        return ~self.move_square.any((0, 1)) & (self.late("position_spread") > 0)


class Surveyed(NamedTuple):
    cloud: CloudState
    drift: Float[Array, "d n"]
    usual_drift: Float[Array, "d n"]
    history: Float[Array, "times watched"]


@node
class Surveyor(AbstractProcess):
    """Its history has every `stride`th step from `first` on.

    If it is `robust`, each particle's drift is scaled to a square of 1, so that none outweighs all.
    """

    cloud: Cloud
    first: Int[Array | np.ndarray, ""]
    stride: Int[Array | np.ndarray, ""]
    robust: bool = static(default=False)

    @property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return f"Surveyor from {self.first} by {self.stride}"

    def start(self, key: Words) -> Surveyed:
        state = self.cloud.start(key)
        history = jnp.zeros((HISTORY, self._sizes[-1]), state.columns.dtype)
        zeros = jnp.zeros_like(state.columns)
        return Surveyed(state, zeros, zeros, history)

    def step(
        self, state: Surveyed, noise: Float[Array, "k n"], tick: Tick
    ) -> tuple[Surveyed, Observation]:
        cloud, values, drift = self.cloud.advance(state.cloud, noise, tick)
        value, x = jnp.concatenate(values), state.cloud.columns
        before, usual = jnp.where(tick.step == 0, drift, state.drift), state.usual_drift
        squares = [drift**2 + before**2, (drift - usual) ** 2 + (before - usual) ** 2]
        squares.append((drift - before) ** 2)
        if self.robust:
            total = jnp.where(squares[0] > 0, squares[0], 1)
            squares = [squares[0] / total, squares[0] / total, squares[2] / total]
        tables = [value, x, self._features(x, tick)]
        means = tick.setting.means(tables)
        spreads = [(table - mean[:, None]) ** 2 for table, mean in zip(tables, means, strict=True)]
        row = jnp.clip((tick.step - self.first) // self.stride, 0, HISTORY - 1)
        history = jax.lax.dynamic_update_index_in_dim(state.history, _watched(means), row, 0)
        # It remembers the last eighth or so of the run.
        usual += (drift - usual) * (8 / (tick.step + 64).astype(x.dtype))
        seen = [value, spreads[0], x, spreads[1], *squares, (cloud.columns - x) ** 2]
        return Surveyed(cloud, drift, usual, history), [*seen, _watched(spreads)]

    def _features(self, x: Float[Array, "d n"], tick: Tick) -> Float[Array, "features n"]:
        if not self.cloud.signature.reads_features:
            return x[:0]
        leaves = jax.tree.leaves(tick.setting.each(self.cloud.equation.programs["features"], x))
        return _watched([jnp.concatenate([a.real.reshape(-1, x.shape[1]) for a in leaves])])

    @property
    def watched_coordinates(self) -> Int[np.ndarray, " watched"]:
        """For each series of the history its coordinate, or -1 for an output or a feature."""
        signature, dim = self.cloud.signature, self.cloud.equation.dim
        features = signature.feature_size * signature.reads_features
        kinds = [np.full(signature.outputs.size, -1), np.arange(dim), np.full(features, -1)]
        return _watched(kinds)

    @property
    def _sizes(self) -> list[int]:
        outputs, dim = self.cloud.signature.outputs.size, self.cloud.equation.dim
        return [outputs] * 2 + [dim] * 6 + [len(self.watched_coordinates)]

    def blank(self) -> Observation:
        lanes, dtype = self.cloud.source.width, self.cloud.equation.dtype
        return [jnp.zeros((size, lanes), dtype) for size in self._sizes]

    def kept(self, state: Surveyed) -> list[np.ndarray]:
        """What `read` needs of the last state."""
        x = np.asarray(state.cloud.x)
        return [np.asarray(state.history), x.reshape(-1, x.shape[-1])[:_MOST_PARTICLES_KEPT]]

    def read(
        self, means: Float[np.ndarray, "clouds batches 1 all"], kept: list[np.ndarray], steps: int
    ) -> Survey:
        parts = np.split(means[:, :, 0], np.cumsum(self._sizes)[:-1], axis=2)
        history = kept[0][:, : (steps - self.first) // self.stride].astype(float)
        return Survey(*parts)._replace(history=history, particles=kept[1])

    def clouds_in(self, state: Surveyed) -> list[CloudState]:
        return [state.cloud]

    @property
    def state_bytes(self) -> int:
        history = HISTORY * self._sizes[-1] * self.cloud.equation.dtype.itemsize
        return 2 * self.cloud.state_bytes + history


def _watched(tables: list[Any]) -> Any:
    """A few rows of each, evenly spaced."""
    rows = [table[:: -(-len(table) // _MOST_WATCHED)] for table in tables if len(table)]
    return rows[0].__array_namespace__().concatenate(rows)
