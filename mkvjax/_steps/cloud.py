"""One step of one cloud of particles."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, UInt32

from mkvjax._base.node import node, static
from mkvjax._base.threefry import Words, derive, threefry
from mkvjax._laws import AbstractLawSource
from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._problem.signature import Signature

from .controls import Controls
from .events import Record, after_events, first_records
from .field import Columns, Field
from .noise import AbstractIncrements
from .schemes import AbstractScheme
from .shocks import Shocks

# Reverse mode keeps what has this name, and computes the rest of a step again.
COSTLY = "mkvjax_law"
# Up to this many outputs, summing over the particles once a block beats doing so every step.
_MOST_OUTPUTS_PER_PARTICLE = 4

# What the particles saw, with their sum left until the end of a block if the outputs are few.
Observation = list[Float[Array, "outputs lanes"]]

Number = UInt32[Array, ""]  # of a cloud, among those of its term


class CloudState(NamedTuple):
    """Particles lie along the last axis, over which a CPU vectorises whatever d is."""

    columns: Float[Array, "d n"]
    scheme: Any
    law: Any
    events: tuple[Record, ...] | None = None

    @property
    def x(self) -> Float[Array, "*clouds n d"]:
        return self.columns.mT


class Given(NamedTuple):
    """What a step hands to the model."""

    x: Float[Array, "n d"]
    law: Law


@node
class Cloud:
    equation: Equation
    source: AbstractLawSource
    scheme: AbstractScheme
    increments: AbstractIncrements
    rows: int = static(default=0)  # of x0, that it takes in turn; 0 if it draws its start
    observes_one: bool = static(default=False)
    controls: Controls | None = None  # which are observed after the outputs

    @property
    def signature(self) -> Signature:
        return self.equation.signature

    @property
    def draws(self) -> int:
        return self.scheme.draws(self.equation)

    @property
    def common_draws(self) -> int:
        return self.scheme.kicks * self.signature.common_motions

    def lanes(self) -> UInt32[Array, "k n"]:
        return self._lanes_for(self.draws)

    def shock_lanes(self) -> Shocks:
        common, events = self.common_draws, len(self.signature.events)
        return Shocks(
            jax.lax.iota(jnp.uint32, common) if common else None,
            self._lanes_for(events) if events else None,
        )

    def _lanes_for(self, rows: int) -> UInt32[Array, "rows n"]:
        shape = (rows, self.source.width)
        particle = jax.lax.broadcasted_iota(jnp.uint32, shape, 1) + self._first_particle()
        return particle * rows + jax.lax.broadcasted_iota(jnp.uint32, shape, 0)

    def own_key(self, key: Words) -> Words:
        """One that a state has not used, if x0 is a state."""
        salt = self.equation.programs.get("salt")
        return key if salt is None else jnp.stack(threefry(key, *salt()))

    def start(self, key: Words, number: Number) -> CloudState:
        programs, count = self.equation.programs, self.source.particles
        particles = jax.lax.iota(jnp.uint32, self.source.width) + self._first_particle()
        if not self.rows:
            x = jax.vmap(programs["x0"])(derive(key, 0, particles))
        elif "row" in programs:
            x = jax.vmap(programs["row"])(particles)
        else:
            # A smaller cloud takes rows from all along, since they may be sorted.
            places = (np.arange(count) * max(count, self.rows) // count).astype(np.uint32)
            x = jax.vmap(programs["row of a cloud"], (None, 0))(
                number, jnp.asarray(places)[particles]
            )
        return self.at(jax.vmap(self.equation.space.fold)(x).T)

    def at(self, columns: Float[Array, "d n"]) -> CloudState:
        """The state of a cloud that starts there."""
        no_noise = jnp.zeros((self.draws + self.common_draws, self.source.width), columns.dtype)
        carried = self.scheme.start(jnp.zeros_like(columns), no_noise)
        remembered = self.source.start(self.equation, columns.T)
        return CloudState(columns, carried, remembered, first_records(self.equation, columns))

    def for_step(self, dt: Float[Array, ""]) -> "Cloud":
        return dataclasses.replace(self, scheme=self.scheme.for_step(self.equation, dt))

    def adopt(self, state: CloudState) -> CloudState:
        kept = jax.tree.map(lambda a: a[..., : self.source.width], state._replace(law=None))
        return kept._replace(law=self.source.adopt(state.law))

    def step(
        self, state: CloudState, noise: Float[Array, "k n"], tick: Tick
    ) -> tuple[CloudState, Observation]:
        new_state, values, _ = self.advance(state, noise, tick)
        if self._lanes_kept == 1:
            values = [piece.sum(1, keepdims=True) for piece in values]
        return new_state, values

    def advance(
        self, state: CloudState, noise: Float[Array, "k n"], tick: Tick
    ) -> tuple[CloudState, Observation, Float[Array, "d n"]]:
        """The next state; and at this one, each particle's observation and drift."""
        shares = self.source.shares(tick.age, self.equation.dtype)
        moves = tick.active if shares is None else tick.active & (shares > 0)
        remembered, law = self._law_for_a_step(state.law, tick, state.columns)
        field = Field(
            self.equation, tick, moves, lambda *at: self._law_for_a_step(state.law, tick, *at)[1]
        )
        if self.common_draws:
            common = tick.shocks.common
            noise = jnp.concatenate([noise, jnp.repeat(common[:, None], noise.shape[1], 1)])
        columns, carried, drift = self.scheme.step(field, state.columns, law, state.scheme, noise)
        if (records := state.events) is not None:
            step = state.columns, law, columns, self.scheme.over_the_step(noise)
            columns, records, is_moved = after_events(field, *step, records)
            carried = self.scheme.after_move(carried, is_moved)
        kept = moves[None] if moves.ndim else moves
        carried = jax.tree.map(lambda new, old: jnp.where(kept, new, old), carried, state.scheme)
        new_state = CloudState(columns, carried, remembered, records)
        return new_state, self._observe(field, state.columns, law, shares), drift

    def watched(
        self, state: CloudState, noise: Float[Array, "k n"], tick: Tick
    ) -> tuple[CloudState, Observation, Float[Array, "d n"]]:
        """As `advance`, with the drift under one batch, which changes only as particles move."""
        new_state, values, drift = self.advance(state, noise, tick)
        if self.signature.reads_batch:
            # The same for all clouds, or they would seem never to mix.
            held = tick._replace(key=jnp.zeros_like(tick.key), batch_step=jnp.int32(0))
            drift = self.advance(state, noise, held)[2]
        return new_state, values, drift

    def _law(self, remembered: Any, tick: Tick, x: Columns, ahead: Any = 0) -> tuple[Any, Law]:
        """The one place where a step's law is put together, this share of the step on."""
        step = tick.step if tick.batch_step is None else tick.batch_step
        known = {"batch": self.equation.batch(tick.key, step)}
        known["time"] = self.equation.time(tick.elapsed(ahead))
        remembered, views = self.source.update(self.equation, remembered, x.T, tick, known)
        return remembered, Law._of(**views)

    def _law_for_a_step(
        self, remembered: Any, tick: Tick, x: Columns, ahead: Any = 0
    ) -> tuple[Any, Law]:
        remembered, law = self._law(remembered, tick, x, ahead)
        means = {"features": law._features, "kernel": law._kernel}
        law = law._with(**jax.tree.map(lambda mean: checkpoint_name(mean, COSTLY), means))
        if self.signature.reads_particles:
            return remembered, law
        # Unread atoms would only keep small functions from being split by coordinate.
        return remembered, law._with(particles=None, weights=None)

    def _observe(
        self, field: Field, x: Float[Array, "d n"], law: Law, shares: Float[Array, " n"] | None
    ) -> Observation:
        if self.observes_one:
            kernel = jax.tree.map(lambda a: a[:1], law._kernel)
            x, law = x[:, :1], law._with(kernel=kernel)
            shares = (self._first_particle() == 0).astype(x.dtype)[None]

        def held(*arrays: Any) -> Any:
            """A slope that is infinite in the burn-in, as at the start, must reach no gradient."""
            counted = field.tick.counted
            return jax.tree.map(lambda a: jnp.where(counted, a, jax.lax.stop_gradient(a)), arrays)

        def observe(x: Float[Array, " d"], law: Law) -> list[Array]:
            x, law = held(x, law)
            return self.signature.outputs.pieces(self.equation.observe(x, law), x.dtype)

        pieces = field.each(observe, x, law)
        # Scaled as a full cloud's lanes are, so that `means` serves every case.
        scale = None if shares is None else shares * self.source.width
        if scale is not None:
            pieces = [jnp.where(scale[None] > 0, piece * scale[None], 0) for piece in pieces]
        if self.controls is not None:
            pieces += self.controls.observe(field, *held(x, law), scale=scale)
        return pieces

    @property
    def _lanes_kept(self) -> int:
        few = self.signature.outputs.size <= _MOST_OUTPUTS_PER_PARTICLE
        return self.source.width if few and not self.observes_one else 1

    def _first_particle(self) -> UInt32[Array, ""]:
        return self.source.first_particle().astype(jnp.uint32)

    def blank(self) -> Observation:
        shapes = [(size, self._lanes_kept) for size in self.signature.outputs.sizes]
        controls = self.controls.blank(self._lanes_kept) if self.controls else []
        return [jnp.zeros(shape, self.equation.dtype) for shape in shapes] + controls

    def means(self, observation: Observation) -> Float[Array, "1 outputs"]:
        return jnp.concatenate([piece.sum(1) for piece in observation])[None] / self.source.width

    def given(self, state: CloudState, tick: Tick) -> Given:
        return Given(state.x, self._law(state.law, tick, state.columns)[1])

    def each(self, function: Callable[..., Any], state: CloudState, tick: Tick, *rest: Any) -> Any:
        """`function(x, law, *rest)` of each particle, along the last axis."""
        x, law = state.columns, self._law_for_a_step(state.law, tick, state.columns)[1]
        return Field(self.equation, tick, tick.active, lambda *_: law).each(function, x, law, *rest)

    def under_a_held_kernel(self, x: Columns, kernel: Any, tick: Tick) -> tuple[Field, Law]:
        """For a step that is only looked at, and sums no pairs."""

        def law_at(x: Columns, ahead: Any = 0) -> Law:
            return self._law_for_a_step(None, tick, x, ahead)[1]._with(kernel=kernel)

        return Field(self.equation, tick, tick.active, law_at), law_at(x)

    def coefficients(self, state: CloudState, tick: Tick) -> tuple[Columns, Columns]:
        """Each particle's drift, and the variance of its noise in each coordinate."""
        drift, variances = self.equation.drift, self.equation.noise_variances
        return self.each(lambda *one: (drift(*one), variances(*one)), state, tick)

    @property
    def size(self) -> int:
        return self.source.width * max(self.equation.dim, self.draws + len(self.signature.events))

    @property
    def state_bytes(self) -> int:
        reals = 2 * self.size + self.source.stored_reals(self.equation)
        return reals * self.equation.dtype.itemsize

    @property
    def pair_sums(self) -> int:
        """In a step, if the model reads its kernel."""
        if (stages := self.scheme.stages) == 1:
            return 1
        # No stage is where the noise or f reads the kernel.
        noise, f = (self.equation.programs[name].reads("kernel") for name in ("diffusion", "f"))
        return stages + noise + (noise or f or self.controls is not None)

    def cost(self, first: int, last: int) -> int:
        pairs = self.signature.reads_kernel
        return (self.pair_sums if pairs else self.scheme.stages) * self.source.cost(
            first, last, pairs
        )
