"""A cloud that also observes what tells a good step and burn-in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._base.node import node, static
from mkvjax._base.numerics import ceil_div
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick

from .cloud import Cloud, CloudState, Number, Observation
from .process import AbstractProcess

HISTORY, _MOST_PAGES = 1024, 8
_MOST_WATCHED = 8  # of each kind
_MOST_PARTICLES_KEPT = 1024
# More coordinates are pooled with their neighbours, or their batches would outweigh the clouds.
_MOST_COORDINATES = 2048


class Surveyed(NamedTuple):
    cloud: CloudState
    drift: Float[Array, "d n"]
    usual_drift: Float[Array, "d n"]
    # These two lie along the particles' axis, so that an accelerator needs no launch for them.
    age: Int[Array, "1 n"]  # the step
    history: list[list[Float[Array, "watched n"]]]  # by kind, in pages of n times


@node
class Surveyor(AbstractProcess):
    """Its history has every `stride`th step from `first` on.

    If it is `robust`, each particle's drift is scaled to a square of 1, so that none outweighs all.
    """

    cloud: Cloud
    first: Int[Array | np.ndarray, ""]
    stride: Int[Array | np.ndarray, ""]
    robust: bool = static(default=False)
    from_the_start: bool = static(default=False)  # whether the usual drift begins as the first one

    @property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return f"Surveyor from {self.first} by {self.stride}{', pooled' * (self.pool > 1)}"

    def start(self, key: Words, number: Number) -> Surveyed:
        state = self.cloud.start(key, number)
        zeros, (_, width) = jnp.zeros_like(state.columns), state.columns.shape
        pages = min(ceil_div(HISTORY, width), _MOST_PAGES)
        history = [
            [jnp.zeros((len(kind), width), zeros.dtype)] * pages for kind in self._watched_kinds
        ]
        return Surveyed(state, zeros, zeros, jnp.zeros((1, width), jnp.int32), history)

    def step(
        self, state: Surveyed, noise: Float[Array, "k n"], tick: Tick
    ) -> tuple[Surveyed, Observation]:
        cloud, values, drift = self.cloud.watched(state.cloud, noise, tick)
        value, x, age = jnp.concatenate(values), state.cloud.columns, state.age
        before, usual = jnp.where(age == 0, drift, state.drift), state.usual_drift
        usual = jnp.where(age == 0, drift, usual) if self.from_the_start else usual
        squares = [drift**2 + before**2, 2 * (drift - usual) ** 2, (drift - before) ** 2]
        if self.robust:
            total = jnp.where(squares[0] > 0, squares[0], 1)
            squares = [squares[0] / total, squares[0] / total, squares[2] / total]
        tables = [value, x, self._features(x, tick)]
        means = [mean[:, None] for mean in tick.setting.means(tables)]
        spreads = [(table - mean) ** 2 for table, mean in zip(tables, means, strict=True)]
        lanes = jax.lax.broadcasted_iota(jnp.int32, age.shape, 1)
        pages = range(len(state.history[0]))
        is_due = [age == self.first + self.stride * (lanes + age.size * page) for page in pages]
        history = [
            [jnp.where(now, few_of(mean), page) for now, page in zip(is_due, kind, strict=True)]
            for mean, kind in zip(means, state.history, strict=True)
        ]
        # It remembers the last eighth or so of the run.
        usual += (drift - usual) * (8 / (age + 64).astype(x.dtype))
        moves = (cloud.columns - x)[: len(x) * bool(self._sizes[-2])] ** 2
        by_coordinate = map(self._pooled, [x, spreads[1], *squares, moves])
        # Each piece takes an accelerator a launch to sum, so the first two are one.
        seen = [jnp.concatenate([value, spreads[0]]), *by_coordinate, spreads[2]]
        return Surveyed(cloud, drift, usual, age + 1, history), seen

    @property
    def pool(self) -> int:
        """How many coordinates are observed as one."""
        return ceil_div(self.cloud.equation.dim, _MOST_COORDINATES)

    def _pooled(self, rows: Float[Array, "d *n"]) -> Float[Array, "pools *n"]:
        if self.pool == 1:
            return rows
        whole = jnp.concatenate([rows, rows[len(rows) - (-len(rows) % self.pool) :]])
        return whole.reshape(len(whole) // self.pool, self.pool, *rows.shape[1:]).mean(1)

    def _features(self, x: Float[Array, "d n"], tick: Tick) -> Float[Array, "features n"]:
        if not self.cloud.signature.reads_features:
            return x[:0]
        leaves = jax.tree.leaves(tick.setting.each(self.cloud.equation.programs["features"], x))
        return few_of(jnp.concatenate([a.real.reshape(-1, x.shape[1]) for a in leaves]))

    @property
    def watched_coordinates(self) -> Int[np.ndarray, " watched"]:
        """For each series of the history its pool, or -1 for an output or a feature."""
        return np.concatenate(self._watched_kinds)

    @property
    def _watched_kinds(self) -> list[np.ndarray]:
        signature, dim = self.cloud.signature, self.cloud.equation.dim
        features = signature.feature_size * signature.reads_features
        kinds = [
            np.full(signature.outputs.size, -1),
            np.arange(dim) // self.pool,
            np.full(features, -1),
        ]
        return [few_of(kind) for kind in kinds]

    @property
    def _sizes(self) -> list[int]:
        outputs = self.cloud.signature.outputs.size
        dim = ceil_div(self.cloud.equation.dim, self.pool)
        has_walls = bool(self.cloud.equation.layout.walled.any())
        return [outputs] * 2 + [dim] * 5 + [dim * has_walls, len(self._watched_kinds[2])]

    def blank(self) -> Observation:
        lanes, dtype = self.cloud.source.width, self.cloud.equation.dtype
        outputs, _, *rest = self._sizes
        return [jnp.zeros((size, lanes), dtype) for size in (2 * outputs, *rest)]

    def kept(self, state: Surveyed) -> list[np.ndarray]:
        """What `read` needs of the last state."""
        x = np.asarray(state.cloud.x)
        history = np.concatenate([np.concatenate(pages, 2) for pages in state.history], 1).mT
        return [history[:, :HISTORY], x.reshape(-1, x.shape[-1])[:_MOST_PARTICLES_KEPT]]

    def read(
        self, means: Float[np.ndarray, "clouds batches 1 all"], kept: list[np.ndarray], steps: int
    ) -> list[Any]:
        """The mean of each piece of an observation, the history, some particles, and the pool."""
        parts = np.split(means[:, :, 0], np.cumsum(self._sizes)[:-1], axis=2)
        history = kept[0][:, : (steps - self.first) // self.stride].astype(float)
        return [*parts, history, kept[1], self.pool]

    def clouds_in(self, state: Surveyed) -> list[CloudState]:
        return [state.cloud]

    @property
    def state_bytes(self) -> int:
        history = max(HISTORY, self.cloud.source.width) * len(self.watched_coordinates)
        return 2 * self.cloud.state_bytes + history * self.cloud.equation.dtype.itemsize


def few_of(table: Any) -> Any:
    """Some of its rows, evenly spaced."""
    return table[:: max(1, ceil_div(len(table), _MOST_WATCHED))]
