"""A model, an observable and a start, checked and ready to run."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from mkvjax._base.compile import evaluated
from mkvjax._base.leaves import as_parameters, is_traced
from mkvjax._trace.program import Program
from mkvjax._trace.sharing import twins_of
from mkvjax.domains._space import is_domain

from .barriers import check_start
from .coefficients import Coefficients
from .equation import WATCHED_DRIFT, Equation, drift_in, shapes_of_views
from .events import events_of
from .geometry import check_inside, space_of
from .law import Law, NoBatch
from .layout import Layout, OnVectors, arrays_of
from .model import POTENTIAL, AbstractModel, Stratonovich, required_arguments
from .optional import COMMON, RADIUS, declared_domain, has_common_noise, ignored_attributes
from .pitfalls import check_batches, warn_if_like_clouds
from .reach import check_radius, reach_of
from .signature import check_supported, signature_of
from .start import Beginning, Clouds, Rows, Start, checked_start, fixed_draws, programs_of
from .times import Times, checked_times
from .tracing import traced, traced_whole
from .velocities import ROOT, WHITENED, bounces_in, whitened_pairs

Observable = Callable[..., PyTree[ArrayLike]] | PyTree[Callable[..., PyTree[ArrayLike]]]

_DRAWS_CHECKED, _DRAWS_PROBED = 1024, 16
_WORD = jax.ShapeDtypeStruct((), np.uint32)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """It lives for one call, whose runs all share its traces."""

    model: AbstractModel
    observable: Observable
    start: Any
    dim: int
    dtype: np.dtype
    layout: Layout | None = None  # of the user's particle
    times: Times | None = None  # of a curve, since the start; None for the invariant measure
    _equations: dict[int, Equation] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, model: AbstractModel, f: Observable, beginning: Beginning, times: Times | None = None
    ) -> "Problem":
        """With all of the user's functions on one vector."""
        start, dtype, layout = beginning
        model, f = as_parameters(model, dtype, "model"), as_parameters(f, dtype, "f")
        if layout.hidden or not layout.is_plain:
            f = _VectorObservable(f, layout)
        model = model if layout.is_plain else model._on_vectors(layout)
        start, dim = as_parameters(start, dtype, "x0"), layout.size + layout.hidden
        return cls(model, f, start, dim, dtype, layout, times)

    def equation(self, atoms: int) -> Equation:
        """`atoms` is the length of `law.particles`, on which shapes may depend."""
        if atoms not in self._equations:
            try:
                self._equations[atoms] = self._traced(atoms, self._features)
            except NoBatch:  # An older model may have a `batch` of another meaning.
                if not callable(getattr(self.model, "batch", None)):
                    raise
                self._equations[atoms] = self._traced(atoms, self._features | self._batch)
        return self._equations[atoms]

    def rows_for(self, method_particles: int, particles: int) -> int:
        """How many rows of x0 a cloud of `particles` takes in turn; 0 if it draws its start."""
        if isinstance(self.start, Clouds):
            return self.start.points.shape[1]
        rows = len(self.start.points) if isinstance(self.start, Rows) else 0
        # Larger clouds repeat the rows, so that their halves are the clouds of the level below.
        return rows * (rows == method_particles <= particles)

    def check_clouds(self, equation: Equation, clouds: int, particles: int) -> None:
        """Holds x0 against the sizes of a method. Only a state is made to fit any."""
        start, layout = self.start, self.layout
        assert layout is not None
        shape = clouds, particles, layout.size
        if isinstance(start, Clouds) and start.salt is None and start.points.shape[:2] != shape[:2]:
            raise ValueError(
                f"x0 must be one point of shape (d,), one cloud of shape (n, d), or the method's "
                f"clouds, of shape {shape}. It has {start.points.shape[0]} clouds of "
                f"{start.points.shape[1]} particles."
            )
        is_merged = isinstance(start, Rows) and len(start.points) == clouds * particles > particles
        if is_merged and evaluated(_has_no_noise, equation):
            raise ValueError(
                "Each particle would draw among all rows of x0, and without noise two that draw "
                f"the same row never part. To give each cloud its own rows, reshape x0 to {shape}."
            )
        if not (layout.is_plain or callable(start)):
            warn_if_like_clouds(layout, clouds, particles)
        check_start(equation)

    def first_points(self, count: int) -> Float[np.ndarray, "n d"] | None:
        """Those that x0 gives, or this many of its draws; None if they are being traced."""
        draw = self._fixed["x0"]
        if is_traced(draw):
            return None
        if isinstance(self.start, Rows | Clouds):
            return np.asarray(self.start.points).reshape(-1, self.dim)
        return (
            evaluated(fixed_draws, draw, count)
            if callable(self.start)
            else self.start.reshape(1, -1)
        )

    def check_inside(self, points: Callable[[], np.ndarray | None], name: str = "x0") -> None:
        domain = self._fixed.get("domain")
        if domain and np.any([domain.code.results.walled, domain.code.results.curved]):
            check_inside(domain, points(), name)

    @cached_property
    def _fixed(self) -> dict[str, Program]:
        """The programs that read no law."""
        programs = programs_of(self.start, self.dim, self.dtype)
        if is_domain(declared_domain(self.model)):
            space = partial(space_of, dim=self.dim, dtype=self.dtype)
            programs["domain"] = traced("domain", space, self.model)
        return programs

    @cached_property
    def _features(self) -> dict[str, Program]:
        if not callable(getattr(self.model, "features", None)):
            return {}
        x = jax.ShapeDtypeStruct((self.dim,), self.dtype)
        return {"features": traced("features", Coefficients().features, self.model, x)}

    @cached_property
    def _reach(self) -> dict[str, Program]:
        if not callable(getattr(self.model, RADIUS, None)):
            return {}
        program = traced(RADIUS, partial(reach_of, dim=self.dim, dtype=self.dtype), self.model)
        if program.code.results is None:
            return {}
        check_radius(program)
        return {RADIUS: program}

    @cached_property
    def _batch(self) -> dict[str, Program]:
        draw = partial(Coefficients().batch, self.dtype)
        return {"batch": traced("batch", draw, self.model, jax.ShapeDtypeStruct((2,), np.uint32))}

    def _traced(self, atoms: int, before_kernel: dict[str, Program]) -> Equation:
        dim, dtype, model, views = self.dim, self.dtype, self.model, dict(before_kernel)
        x, form, traces = jax.ShapeDtypeStruct((dim,), dtype), Coefficients(), {}

        def of_the_law(name: str, function: Callable[..., Any], owner: Any, *more: Any) -> Program:
            def by_name(owner: Any, *points: Array, **views: Any) -> Any:
                return function(owner, *points, Law._of(**views))

            like = shapes_of_views(before_kernel if name == "kernel" else views, atoms, x)
            program, traces[name] = traced_whole(name, by_name, owner, x, *more, **like)
            return program.without_unread(like if name == "kernel" else ["time"])

        def noises_as(method: Callable[..., Any]) -> dict[str, Program]:
            return {name: of_the_law(name, partial(method, name), model) for name in noises}

        noises, events = ["diffusion", COMMON][: 1 + has_common_noise(model)], events_of(model)
        if callable(getattr(model, "kernel", None)):
            views["kernel"] = of_the_law("kernel", form.kernel, model, x)
        programs = {"drift": of_the_law("drift", form.drift, model)} | noises_as(form.noise)
        stratonovich = [n for n in noises if isinstance(programs[n].code.results, Stratonovich)]
        if "diffusion" in stratonovich and programs["diffusion"].reads("kernel"):
            form = Coefficients(sloped=True)
            views["kernel"] = of_the_law("kernel", form.kernel, model, x)
        programs |= noises_as(form.scale) if stratonovich else {}
        for event in events:
            trigger, to = partial(event.trigger_at, form), partial(event.destination, form)
            programs[event.trigger] = of_the_law(event.trigger, trigger, model)
            programs[event.to] = of_the_law(event.to, to, model, (_WORD, _WORD))
        programs["f"] = of_the_law("f", partial(_observed, form), self.observable)
        read = {view for program in programs.values() for view in program.keywords_read}
        read |= views["kernel"].keywords_read if "kernel" in read else set()
        signature = signature_of(programs, read, views.get("features"), dim, events)
        check_supported(programs, signature, stratonovich, bool(self.layout and self.layout.hidden))
        programs |= {name: view for name, view in views.items() if name in read} | self._fixed
        programs |= self._reach if "kernel" in read else {}
        if potential := model._potential_name():
            programs[potential] = traced(potential, lambda m, x: m._potential(x), model, x)
        space = programs["domain"].code.results if "domain" in programs else None
        if stratonovich or (space and space.curved.any()):
            programs["drift"] = of_the_law("drift", partial(form.ito_drift, noises), model)
        if potential and (watched := traces["drift"].with_named(POTENTIAL)):
            programs[WATCHED_DRIFT] = watched.program()
        bounces, notes = (), ()
        if self.layout and self.layout.hidden:  # They are whitened momenta.
            programs[WHITENED] = of_the_law(WHITENED, lambda m, *at: m._whitened(*at), model)
            programs[ROOT] = of_the_law(ROOT, lambda m, *at: m._root(*at), model)
            bounces = tuple(pair for pair in whitened_pairs(dim) if space and space.walled[pair[0]])
        elif space:
            bounces, notes = bounces_in(programs["drift"], [programs[n] for n in noises], space)
        notes += ignored_attributes(model) + check_batches(programs, programs["x0"].reads(0))
        remedy = model._remedy()
        twins = twins_of(programs["kernel"], drift_in(programs)) if "kernel" in programs else ()
        return Equation(
            programs, signature, potential, atoms, dim, dtype, bounces, notes, remedy, twins=twins
        )


def prepare(
    model: AbstractModel, f: Observable, x0: Start, times: Any = None, dtype: np.dtype | None = None
) -> Problem:
    """Checks the user's inputs. Without a `dtype`, the run takes its precision from `x0`."""
    check_is_model(model)
    if not all(map(callable, jax.tree.leaves(f, is_leaf=callable))):
        raise TypeError(f"f must be a function of one particle, or a pytree of them, got {f!r}.")
    times = None if times is None else checked_times(times)
    beginning = checked_start(x0, model._hidden_coordinates)
    problem = Problem.of(model, f, beginning._replace(dtype=dtype or beginning.dtype), times)
    problem.check_inside(lambda: problem.first_points(_DRAWS_CHECKED))
    is_random = problem._fixed["x0"].reads(0)
    problem.model._check_start(is_random, lambda: problem.first_points(4 * problem.dim + 16))
    return problem


def check_is_model(model: Any) -> None:
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be an instance of an mkvjax.AbstractModel, got {model!r}.")


def nothing(x: PyTree[Array]) -> Float[Array, ""]:
    """The observable of a run that averages none."""
    return jnp.zeros((), next(filter(eqx.is_inexact_array, jax.tree.leaves(x))).dtype)


def observed(observable: Observable, x: Float[Array, " d"], law: Law) -> PyTree[ArrayLike]:
    return jax.tree.map(
        lambda f: f(x, law) if required_arguments(f)[0] == 2 else f(x), observable, is_leaf=callable
    )


class _VectorObservable(OnVectors):
    def __call__(self, x: Float[Array, " d"], law: Law) -> PyTree[ArrayLike]:
        return arrays_of(observed(self._inner, self._layout.arranged(x), self._layout.law(law)))


def _observed(form: Coefficients, observable: Observable, x: Array, law: Law) -> Any:
    return observed(observable, x, form.seen(law))


def _has_no_noise(equation: Equation) -> Array:
    points = equation.first_points(_DRAWS_PROBED)
    return ~jax.vmap(lambda x: equation.diffusion(x, equation.law_of(points, x)))(points).any()
