"""A problem as traced programs. From here on, none of the user's Python runs."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from mkvjax._base.node import node, static
from mkvjax._base.numerics import rows_of, times
from mkvjax._base.threefry import Words, threefry
from mkvjax._trace.program import Program
from mkvjax._trace.sharing import Twins, with_arrays_of
from mkvjax.domains import Free
from mkvjax.domains._space import Space

from .events import Event
from .law import Law, Views
from .optional import COMMON, RADIUS
from .reach import Reach
from .signature import Signature
from .start import OF_THE_START, fixed_draws
from .velocities import WHITENED, Pairs, marked, velocities_in, whitened_pairs

# The program that gives the drift and the potential together. It adds nothing to those two.
WATCHED_DRIFT = "drift and potential"
# No particle has this lane, so a model's batches are independent of the noise.
_BATCH_LANE = np.uint32(0xFFFFFFFE)


@node
class Equation:
    """`programs` has the functions by the user's names for them, and only views that are read.

    Those that are given the law take the law's views as keywords.
    """

    programs: dict[str, Program]
    signature: Signature = static()
    potential: str | None = static()  # the program that is infinite where no particle may be
    atoms: int = static()
    dim: int = static()
    dtype: np.dtype = static()
    bounces: Pairs = static()  # the positions between walls that have a velocity
    notes: tuple[str, ...] = static()  # warnings about the model
    remedy: str | None = static(default=None)  # the model's own, for a run that diverges
    anchors: Float[Array, "count d"] | None = None  # the first points, where x0 is long gone
    twins: Twins = static(default=())  # the kernel's constants that the drift has too

    @property
    def space(self) -> Space:
        if "domain" in self.programs:
            return self.programs["domain"]()
        return Space((Free(size=self.dim),))

    @property
    def layout(self) -> Space:
        """The space without its bounds, for asking what kind each coordinate is."""
        return self.programs["domain"].code.results if "domain" in self.programs else self.space

    @property
    def reach(self) -> Reach:
        """Only if the model declares one."""
        return self.programs[RADIUS]()

    @property
    def is_opaque(self) -> bool:
        return any(p.is_opaque for name, p in self.programs.items() if name not in ("f", "x0"))

    @property
    def is_forced(self) -> bool:
        """Whether the model itself reads the time."""
        return any(program.reads("time") for name, program in self.programs.items() if name != "f")

    @property
    def goes_on(self) -> bool:
        """Whether x0 holds the clouds of an earlier run."""
        return "row of a cloud" in self.programs

    @functools.cached_property
    def velocities(self) -> Pairs:
        if WHITENED in self.programs:
            return whitened_pairs(self.dim)
        return velocities_in(self.programs["drift"], self.dim)

    def moved(
        self, x: Float[Array, " d"], law: Law, step: Float[Array, " d"]
    ) -> Float[Array, " d"]:
        """Where a step from x ends, within the domain."""
        if "domain" not in self.programs:
            return x + step
        space = self.space
        end = x + space.tangent(x, step)
        if not self.bounces:
            return space.fold(end)
        folded = space.fold(end)
        return space.fold(jnp.where(self.turns(x, law, end), -folded, folded))

    def turns(self, x: Float[Array, " d"], law: Law, end: Float[Array, " d"]) -> Bool[Array, " d"]:
        """The velocities whose positions bounce, in a step from x that would reach `end`."""
        slope = jax.jvp(self.space.fold, (end,), (jnp.ones_like(end),))[1]
        bounced = (slope < 0) & (self.noise_variances(x, law) == 0)
        positions = {velocity: position for position, velocity in self.bounces}
        turns = rows_of(bounced, [positions.get(place, place) for place in range(self.dim)])
        return turns & marked([*positions], self.dim)

    def noise_variances(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        squares = (scale**2 for scale in self.noises(x, law))
        each = (s.sum(1) if s.ndim == 2 else jnp.broadcast_to(s, x.shape) for s in squares)
        return functools.reduce(jnp.add, each)

    def first_points(self, count: int) -> Float[Array, "count d"]:
        """Draws of the start, the same ones whatever a run's key is."""
        if self.anchors is not None:
            return self.anchors[:count]
        return jax.vmap(self.space.fold)(fixed_draws(self.programs["x0"], count))

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        if self.potential is None:
            return self.programs["drift"](x, **law._views)
        if WATCHED_DRIFT in self.programs:
            drift, level = self.programs[WATCHED_DRIFT](x, **law._views)
        else:
            drift, level = self.programs["drift"](x, **law._views), self.programs[self.potential](x)
        return jnp.where(jnp.isfinite(level), drift, jnp.nan)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[Array, "..."]:
        return self.programs["diffusion"](x, **law._views)

    def noises(self, x: Float[Array, " d"], law: Law) -> list[Float[Array, "..."]]:
        """The diffusion, and then the common one if there is one."""
        names = ["diffusion", COMMON][: 1 + bool(self.signature.common_motions)]
        return [self.programs[name](x, **law._views) for name in names]

    def kick(
        self, x: Float[Array, " d"], law: Law, increment: Float[Array, " k"], dt: Float[Array, ""]
    ) -> Float[Array, " d"]:
        """The noise's part of a step, for an increment of unit variance, the common ones last."""
        own, *common = (scale * jnp.sqrt(dt) for scale in self.noises(x, law))
        if not common:
            return times(own, increment)
        count = self.signature.brownian_motions
        return times(own, increment[:count]) + times(common[0], increment[count:])

    def trigger(self, event: Event, x: Float[Array, " d"], law: Law) -> Float[Array, ""]:
        """Its rate, or its level."""
        return self.programs[event.trigger](x, **law._views)

    def time(self, elapsed: Any) -> Float[Array, ""] | None:
        """The law's, so long after the start."""
        if not self.signature.reads_time:
            return None
        start = self.programs["time"]() if "time" in self.programs else 0
        return jnp.asarray(start + elapsed, self.dtype)

    def observe(self, x: Float[Array, " d"], law: Law) -> PyTree[Array]:
        return self.programs["f"](x, **law._views)

    def kernel_under(self, views: Views) -> Callable[[Array, Array], PyTree[Array]]:
        """The function of a pair, given the law's other views."""
        kernel = with_arrays_of(self.programs["kernel"], drift_in(self.programs), self.twins)
        return functools.partial(kernel, **views)

    def batch(self, key: Words, step: Any) -> PyTree[Array] | None:
        """That of the cloud with this key."""
        if not self.signature.reads_batch:
            return None
        return self.programs["batch"](jnp.stack(threefry(key, step, _BATCH_LANE)))

    def linearised(
        self, points: Float[Array, "n d"], x: Float[Array, " d"]
    ) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        """At x, the drift's Jacobian and the noise's covariance, with the points' law held."""
        law = self.law_of(points, x)
        covariances = (
            times(noise, noise.T)
            if noise.ndim == 2
            else jnp.diag(jnp.broadcast_to(noise**2, x.shape))
            for noise in self.noises(x, law)
        )
        return jax.jacfwd(self.drift)(x, law), functools.reduce(jnp.add, covariances)

    def law_of(
        self, points: Float[Array, "n d"], x: Float[Array, " d"], step: Any = 0, elapsed: Any = 0
    ) -> Law:
        """The law of a few points as x sees it, computed plainly, for probing the programs."""

        def mean(values: PyTree[Array]) -> PyTree[Array]:
            return jax.tree.map(lambda each: each.mean(0), values)

        views: dict[str, Any] = {
            "particles": jnp.resize(points, (self.atoms, self.dim)),
            "weights": jnp.full(self.atoms, 1 / self.atoms, self.dtype),
            "batch": self.batch(jnp.zeros(2, np.uint32), step),
            "time": self.time(elapsed),
        }
        if self.signature.reads_features:
            views["features"] = mean(jax.vmap(self.programs["features"])(points))
        if self.signature.reads_kernel:
            views["kernel"] = mean(jax.vmap(self.kernel_under(views), (None, 0))(x, points))
        return Law._of(**views)


def drift_in(programs: Mapping[str, Program]) -> Program:
    """The one that a step runs."""
    return programs.get(WATCHED_DRIFT, programs["drift"])


def shapes_of_views(programs: Mapping[str, Program], atoms: int, x: jax.ShapeDtypeStruct) -> Views:
    """Those of the law that a particle like x is given, where `programs` make the others."""
    made = {name: program.code.results for name, program in programs.items()}
    shapes = (atoms, *x.shape), (atoms,), ()
    particles, weights, time = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes)
    # Stored fingerprints count the first four, also where they are None.
    first = {"features": None, "kernel": None, "particles": particles, "weights": weights}
    return first | made | {"time": time}


def with_model_parameters(tree: Any, values: Mapping[str, Any]) -> Any:
    """`tree`, with these parameters of the model in each of its equations.

    It traces nothing, so it serves within a compiled run. `f` and `x0` may have parameters of the
    same names, which stay.
    """

    def changed(equation: Any) -> Any:
        if not isinstance(equation, Equation):
            return equation
        programs = {
            name: program if name in ("f", *OF_THE_START) else program.with_parameters(values)
            for name, program in equation.programs.items()
        }
        return dataclasses.replace(equation, programs=programs)

    return jax.tree.map(changed, tree, is_leaf=lambda each: isinstance(each, Equation))
