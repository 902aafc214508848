"""A model, an observable and a start, checked and ready to run."""

import dataclasses
import functools
from collections.abc import Callable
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

from .coefficients import Coefficients
from .equation import WATCHED_DRIFT, Equation, Signature, drift_in, shapes_of_views
from .geometry import IGNORED, check_inside, space_of
from .law import Law, NoBatch
from .layout import Layout, OnVectors, arrays_of
from .model import POTENTIAL, AbstractModel, Stratonovich, declared_domain, required_arguments
from .outputs import Outputs
from .pitfalls import check_batches, warn_if_like_clouds
from .start import Beginning, Clouds, Rows, Start, checked_start, fixed_draws, programs_of
from .tracing import traced, traced_whole
from .velocities import ROOT, WHITENED, bounces_in, whitened_pairs

Observable = Callable[..., PyTree[ArrayLike]] | PyTree[Callable[..., PyTree[ArrayLike]]]

_DRAWS_CHECKED, _DRAWS_PROBED = 1024, 16


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """It lives for one call, whose runs all share its traces."""

    model: AbstractModel
    observable: Observable
    start: Any
    dim: int
    dtype: np.dtype
    layout: Layout | None = None  # of the user's particle
    _equations: dict[int, Equation] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, model: AbstractModel, f: Observable, beginning: Beginning) -> "Problem":
        """With all of the user's functions on one vector."""
        start, dtype, layout = beginning
        model, f = as_parameters(model, dtype, "model"), as_parameters(f, dtype, "f")
        if layout.hidden or not layout.is_plain:
            f = _VectorObservable(f, layout)
        model = model if layout.is_plain else model._on_vectors(layout)
        start, dim = as_parameters(start, dtype, "x0"), layout.size + layout.hidden
        return cls(model, f, start, dim, dtype, layout)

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

    @functools.cached_property
    def _fixed(self) -> dict[str, Program]:
        """The programs that read no law."""
        programs = programs_of(self.start, self.dim, self.dtype)
        if is_domain(declared_domain(self.model)):
            space = functools.partial(space_of, dim=self.dim, dtype=self.dtype)
            programs["domain"] = traced("domain", space, self.model)
        return programs

    @functools.cached_property
    def _features(self) -> dict[str, Program]:
        if not callable(getattr(self.model, "features", None)):
            return {}
        x = jax.ShapeDtypeStruct((self.dim,), self.dtype)
        return {"features": traced("features", Coefficients().features, self.model, x)}

    @functools.cached_property
    def _batch(self) -> dict[str, Program]:
        draw = functools.partial(Coefficients().batch, self.dtype)
        return {"batch": traced("batch", draw, self.model, jax.ShapeDtypeStruct((2,), np.uint32))}

    def _traced(self, atoms: int, before_kernel: dict[str, Program]) -> Equation:
        dim, dtype, model, views = self.dim, self.dtype, self.model, dict(before_kernel)
        x, form, traces = jax.ShapeDtypeStruct((dim,), dtype), Coefficients(), {}

        def of_the_law(name: str, function: Callable[..., Any], owner: Any) -> Program:
            def by_name(owner: Any, *points: Array, **views: Any) -> Any:
                return function(owner, *points, Law._of(**views))

            points, seen = ([x, x], before_kernel) if name == "kernel" else ([x], views)
            like = shapes_of_views(seen, atoms, x)
            program, traces[name] = traced_whole(name, by_name, owner, *points, **like)
            return program.without_unread_keywords() if name == "kernel" else program

        if callable(getattr(model, "kernel", None)):
            views["kernel"] = of_the_law("kernel", form.kernel, model)
        programs = {"drift": of_the_law("drift", form.drift, model)}
        programs["diffusion"] = noise = of_the_law("diffusion", form.noise, model)
        is_stratonovich = isinstance(noise.code.results, Stratonovich)
        if is_stratonovich and noise.reads("kernel"):
            form = Coefficients(sloped=True)
            views["kernel"] = of_the_law("kernel", form.kernel, model)
        if is_stratonovich:
            programs["diffusion"] = of_the_law("diffusion", form.diffusion, model)
        programs["f"] = of_the_law("f", functools.partial(_observed, form), self.observable)
        read = {view for program in programs.values() for view in program.keywords_read}
        read |= views["kernel"].keywords_read if "kernel" in read else set()
        signature = _signature_of(programs, read, views.get("features"), dim)
        programs |= {name: view for name, view in views.items() if name in read} | self._fixed
        if potential := model._potential_name():
            programs[potential] = traced(potential, lambda m, x: m._potential(x), model, x)
        space = programs["domain"].code.results if "domain" in programs else None
        if is_stratonovich or (space and space.curved.any()):
            programs["drift"] = of_the_law("drift", form.ito_drift, model)
        if potential and (watched := traces["drift"].with_named(POTENTIAL)):
            programs[WATCHED_DRIFT] = watched.program()
        notes = () if space or declared_domain(model) is None else (IGNORED,)
        bounces = ()
        if self.layout and self.layout.hidden:  # They are whitened momenta.
            programs[WHITENED] = of_the_law(WHITENED, lambda m, *at: m._whitened(*at), model)
            programs[ROOT] = of_the_law(ROOT, lambda m, *at: m._root(*at), model)
            bounces = tuple(pair for pair in whitened_pairs(dim) if space and space.walled[pair[0]])
        elif space:
            bounces, notes = bounces_in(programs["drift"], programs["diffusion"], space)
        notes += check_batches(programs, is_start_random=programs["x0"].reads(0))
        remedy = model._remedy()
        twins = twins_of(programs["kernel"], drift_in(programs)) if "kernel" in programs else ()
        return Equation(
            programs, signature, potential, atoms, dim, dtype, bounces, notes, remedy, twins=twins
        )


def prepare(model: AbstractModel, f: Observable, x0: Start) -> Problem:
    """Checks the user's inputs. The run takes its precision from `x0`."""
    check_is_model(model)
    if not all(map(callable, jax.tree.leaves(f, is_leaf=callable))):
        raise TypeError(f"f must be a function of one particle, or a pytree of them, got {f!r}.")
    problem = Problem.of(model, f, checked_start(x0, model._hidden_coordinates))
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


def _signature_of(
    programs: dict[str, Program], read: set[str], features: Program | None, dim: int
) -> Signature:
    drift, noise, outputs = (programs[name].code.results for name in ("drift", "diffusion", "f"))
    if drift.shape != (dim,):
        raise ValueError(
            f"drift returned shape {drift.shape}, but x0 has shape ({dim},): they must be equal."
        )
    if len(noise.shape) > 2 or noise.shape[:1] not in ((), (dim,)) or 0 in noise.shape:
        raise ValueError(
            f"diffusion returned shape {noise.shape}. With x0 of shape ({dim},) it must be () for "
            f"isotropic noise, ({dim},) for diagonal noise, or ({dim}, k) for k Brownian motions."
        )
    if not any(leaf.size for leaf in jax.tree.leaves(outputs)):
        raise ValueError("f returned no numbers to average.")
    means = features and features.code.results
    return Signature(
        reads_features="features" in read,
        reads_kernel="kernel" in read,
        reads_particles=bool(read & {"particles", "weights"}),
        reads_batch="batch" in read,
        feature_size=sum(leaf.size for leaf in jax.tree.leaves(means)),
        brownian_motions=noise.shape[1] if len(noise.shape) == 2 else dim,
        constant_noise=not (programs["diffusion"].reads(0) or programs["diffusion"].keywords_read),
        outputs=Outputs.like(outputs),
    )
