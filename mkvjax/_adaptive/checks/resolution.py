"""Whether a step resolves all that it evaluates.

Levels whose steps all pass over some detail are wrong alike, and so agree. But the change of a
coefficient along a step must vanish with the step. So it is measured for a ladder of steps, and
extrapolated as the levels would be. What is left of it is what they cannot see.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.compile import Executable, executable, options_for
from mkvjax._laws.tick import ALONE_ON_A_CPU, Epoch, Tick
from mkvjax._problem.law import Law
from mkvjax._steps.cloud import Cloud
from mkvjax._steps.field import Columns
from mkvjax._steps.schemes import SCHEMES

RUNGS = 12  # Each halves the step. Detail below the last one still shows, as what is left there.
_GROUPS, _SURELY = 8, 3  # A remainder counts as far as the groups agree on it, in standard errors.
_POINTS, _MOST_DRAWS, _MOST_REALS = 1024, 12, 2**20
# A little above that of half an order, which jumps have. Slower falls are those of a step that is
# only beginning to see the detail, and the levels' corrections are then too small to tell.
_SLOWEST_DECAY = 0.75


class Resolution(NamedTuple):
    """What levels leave unseen if their shortest step is each of `steps`."""

    steps: Float[np.ndarray, " rungs"]
    # The variance of the density's fine detail, over its square. Particles spread as if their noise
    # were wrong by that share.
    shares: Float[np.ndarray, "kinds rungs"]
    detail: Float[np.ndarray, "rungs outputs"]  # the variance of f's own, which may line up with it
    spread: Float[np.ndarray, " outputs"]

    def share(self, dt: float) -> float:
        return float(self.shares[:, self._rung(dt)].sum())

    def bias(self, dt: float) -> Float[np.ndarray, " outputs"]:
        return self.share(dt) * self.spread + np.sqrt(self.share(dt) * self.detail[self._rung(dt)])

    def longest_step(self, bias: float) -> float:
        """That leaves no more, or else one below the ladder."""
        fits = (float(dt) for dt in self.steps if not self.bias(dt).max() > bias)
        return next(fits, float(self.steps[-1]) / 2)

    @property
    def culprit(self) -> str:
        return ("drift", "noise", "level of a barrier")[self.shares[:, 0].argmax()]

    def _rung(self, dt: float) -> int:
        return min(int(np.sum(self.steps > 1.01 * dt)), len(self.steps) - 1)


class Ladder:
    """Single steps of many lengths, from the same points and on the same noise."""

    def __init__(self, cloud: Cloud, device: Any):
        # Without the step before it, a step that shares its noise would go half as far.
        scheme = SCHEMES["euler"] if cloud.scheme.shares_noise else cloud.scheme
        self._cloud = cloud = dataclasses.replace(cloud, scheme=scheme, controls=None)
        self._device, width, equation = device, cloud.source.width, cloud.equation
        self._rows = max(1, _POINTS // width)
        draws = int(np.clip(_MOST_REALS // (self._rows * cloud.size), 1, _MOST_DRAWS))
        motions = cloud.draws + cloud.common_draws, cloud.signature.brownian_motions
        shape = draws, sum(motions) + cloud.signature.common_motions, width
        self._noise = np.random.default_rng(0).standard_normal(shape, equation.dtype)

    def program(self) -> Executable:
        arguments = self._arguments(np.zeros(1), np.zeros((1, self._cloud.equation.dim)), (0, 0))
        options = options_for(self._device.platform, has_pairs=False)
        return executable(_changes, options, self._device, *arguments)

    def climbed(
        self,
        dt: float,
        points: Float[np.ndarray, "n d"],
        times: tuple[float, float],
        spread: Float[np.ndarray, " outputs"],
    ) -> Resolution:
        """For levels whose longest step is `dt`, and which run between these times."""
        steps = dt / 2.0 ** np.arange(RUNGS)
        found = self.program()(*self._arguments(steps, points, times))
        drift, move, noise, level, f = (np.asarray(each, float) for each in found)
        steps, drift, speed = steps[2:], _left(drift), move[2].mean(0) / (2 * steps[2])
        # Green and Kubo: a force that lasts for a time spreads particles by its square times that.
        lasting = -np.diff(drift, axis=0, append=0) * steps[:, None]
        added = np.nan_to_num(lasting[::-1].cumsum(0)[::-1] / speed, posinf=0)
        # A density goes as the inverse square of the noise.
        shares = [added.max(1), 4 * _left(noise).max(1), _left(level).max(1, initial=0)]
        return Resolution(steps, np.array(shares), _left(f), spread)

    def _arguments(self, steps: np.ndarray, points: np.ndarray, times: Any) -> tuple[Any, ...]:
        cloud, dtype = self._cloud, self._cloud.equation.dtype
        rows = np.resize(points, (self._rows, cloud.source.width, cloud.equation.dim)).mT
        times = np.linspace(times[0], times[1], len(self._noise) + 2)[1:-1]
        arrays = np.resize(steps, RUNGS), rows, self._noise, times
        return cloud, *(np.asarray(each, dtype) for each in arrays)


def _left(squares: Float[np.ndarray, "rungs groups n"]) -> Float[np.ndarray, "rungs-2 n"]:
    """What their fall from rung to rung leaves at a step of zero, from the third on."""
    falls = -np.diff(squares, axis=0)
    ratio = np.clip(np.nan_to_num(falls[1:] / falls[:-1]), 1 / 2, _SLOWEST_DECAY)
    left = np.nan_to_num(squares[2:] - np.abs(falls[1:]) * ratio / (1 - ratio), posinf=0)
    sure = np.maximum(left.mean(1) - _SURELY * left.std(1, ddof=1) / _GROUPS**0.5, 0)
    # Detail that a short step passes over, a longer one does too.
    return np.maximum.accumulate(sure[::-1])[::-1]


def _changes(
    cloud: Cloud,
    steps: Float[Array, " rungs"],
    rows: Float[Array, "rows d n"],
    noise: Float[Array, "draws k n"],
    times: Float[Array, " draws"],
) -> list[Float[Array, "rungs groups ..."]]:
    """Mean squares: of the change in the drift, of the move, and of those in the others."""
    equation, draws = cloud.equation, cloud.draws + cloud.common_draws
    barriers = [event for event in cloud.signature.events if event.is_barrier]

    def readings(x: Float[Array, " d"], law: Law, kick: Array) -> list[Array]:
        shove = equation.space.tangent(x, equation.kick(x, law, kick, jnp.ones((), x.dtype)))
        levels = jnp.array([equation.trigger(event, x, law) for event in barriers], x.dtype)
        f = jnp.concatenate(cloud.signature.outputs.pieces(equation.observe(x, law), x.dtype))
        return [shove, equation.noise_variances(x, law), levels, f]

    def squares(ready: Cloud, tick: Tick, x: Columns, kernel: Any, noise: Array) -> list[Array]:
        def step(state: tuple[Columns, Any], _: None) -> tuple[Any, list[Array]]:
            field, law = ready.under_a_held_kernel(state[0], kernel, tick)
            end, carried, drift = ready.scheme.step(field, state[0], law, state[1], noise[:draws])
            seen = field.each(readings, state[0], law, noise[draws:])
            return (end, carried), [drift, state[0], *seen]

        first = x, ready.at(x).scheme
        drift, x, shove, variance, level, f = jax.lax.scan(step, first, length=2)[1]
        move = jax.vmap(equation.space.nearest, 1, 1)(x[0], x[1]) - x[0]
        drift, shove, change, f = ((b - a) ** 2 / 2 for a, b in (drift, shove, level, f))
        return [drift, move**2, shove / variance.mean(0), change / level.var((0, 2))[:, None], f]

    def grouped(table: Float[Array, "size n"]) -> Float[Array, "groups size"]:
        table = jnp.pad(table, [(0, 0), (0, -table.shape[1] % _GROUPS)], "wrap")
        return jnp.nan_to_num(table, posinf=0).reshape(-1, _GROUPS, table.shape[1] // _GROUPS)

    def tick_at(dt: Array, time: Array) -> Tick:
        zero, key = jnp.int32(0), jnp.zeros(2, np.uint32)
        active, counted = jnp.bool(1), jnp.bool(0)
        return Tick(zero, zero, dt, active, counted, key, ALONE_ON_A_CPU, epoch=Epoch(zero, time))

    def of_rung(dt: Array) -> list[Array]:
        ready = cloud.for_step(dt)

        def of_draw(drawn: tuple[Array, Array, Array]) -> list[Array]:
            row, own, time = drawn
            x, kernel = jax.tree.map(lambda each: each[row], (rows, kernels))
            found = squares(ready, tick_at(dt, time), x, kernel, jnp.roll(own, row, 1))
            return [grouped(t).mean(2).T if t.size else jnp.zeros((_GROUPS, 0)) for t in found]

        row, draw = np.mgrid[: len(rows), : len(noise)].reshape(2, -1).astype(np.int32)
        return [each.mean(0) for each in jax.lax.map(of_draw, (row, noise[draw], times[draw]))]

    first = tick_at(steps[0], times[0])
    rows = jax.vmap(jax.vmap(equation.space.fold, 1, 1))(rows)
    kernels = jax.lax.map(lambda x: cloud.given(cloud.at(x), first).law._kernel, rows)
    return jax.lax.map(of_rung, steps)
