"""A model, an observable and a start, checked and ready to run."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from mkvjax._base.compile import evaluated
from mkvjax._base.leaves import as_parameters, is_traced
from mkvjax._trace.program import Program
from mkvjax.domains._space import is_domain

from .coefficients import Coefficients
from .equation import WATCHED_DRIFT, Equation, Signature, shapes_of_views
from .geometry import IGNORED, check_inside, space_of
from .law import Law
from .layout import Layout, OnVectors
from .model import POTENTIAL, AbstractModel, Stratonovich, declared_domain
from .outputs import Outputs
from .start import Rows, Start, checked_start, fixed_draws, program_of
from .tracing import traced, traced_whole
from .velocities import bounces_in

Observable = Callable[..., PyTree[ArrayLike]] | PyTree[Callable[..., PyTree[ArrayLike]]]

_DRAWS_CHECKED = 1024


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """It lives for one call, whose runs all share its traces."""

    model: AbstractModel
    observable: Observable
    start: Any
    dim: int
    dtype: np.dtype
    layout: Layout | None = None  # of a state that the user sees as a dict
    _equations: dict[int, Equation] = dataclasses.field(default_factory=dict, repr=False)

    def equation(self, atoms: int) -> Equation:
        """`atoms` is the length of `law.particles`, on which shapes may depend."""
        if atoms not in self._equations:
            self._equations[atoms] = self._traced(atoms)
        return self._equations[atoms]

    @property
    def rows(self) -> int | None:
        """How many particles x0 gives, if it is an array of them."""
        return len(self.start.points) if isinstance(self.start, Rows) else None

    def first_points(self, count: int) -> Float[np.ndarray, "n d"] | None:
        """Those that x0 gives, or this many of its draws; None if they are being traced."""
        draw = self._fixed["x0"]
        if is_traced(draw):
            return None
        if self.rows:
            return self.start.points
        return (
            evaluated(fixed_draws, draw, count)
            if callable(self.start)
            else self.start.reshape(1, -1)
        )

    @functools.cached_property
    def _fixed(self) -> dict[str, Program]:
        """The programs that read no law."""
        programs = {"x0": program_of(self.start, self.dim, self.dtype)}
        if self.rows:
            programs["row"] = traced(
                "x0", Rows.row, self.start, jax.ShapeDtypeStruct((), np.uint32)
            )
        if is_domain(declared_domain(self.model)):
            space = functools.partial(space_of, dim=self.dim, dtype=self.dtype)
            programs["domain"] = traced("domain", space, self.model)
        return programs

    @functools.cached_property
    def _views(self) -> dict[str, Program]:
        x = jax.ShapeDtypeStruct((self.dim,), self.dtype)
        return {
            name: traced(name, getattr(Coefficients(), name), self.model, *points)
            for name, points in {"features": [x], "kernel": [x, x]}.items()
            if callable(getattr(self.model, name, None))
        }

    def _traced(self, atoms: int) -> Equation:
        dim, dtype, model, views = self.dim, self.dtype, self.model, dict(self._views)
        x, form, traces = jax.ShapeDtypeStruct((dim,), dtype), Coefficients(), {}

        def of_the_law(name: str, function: Callable[..., Any], owner: Any) -> Program:
            def by_name(owner: Any, x: Array, **views: Any) -> Any:
                return function(owner, x, Law._of(**views))

            like = shapes_of_views(views, atoms, x)
            program, traces[name] = traced_whole(name, by_name, owner, x, **like)
            return program

        programs = {"drift": of_the_law("drift", form.drift, model)}
        programs["diffusion"] = noise = of_the_law("diffusion", form.noise, model)
        is_stratonovich = isinstance(noise.code.results, Stratonovich)
        if is_stratonovich and noise.reads("kernel"):
            form = Coefficients(sloped=True)
            views["kernel"] = traced("kernel", form.kernel, model, x, x)
        if is_stratonovich:
            programs["diffusion"] = of_the_law("diffusion", form.diffusion, model)
        programs["f"] = of_the_law("f", functools.partial(_observed, form), self.observable)
        signature = _signature_of(programs, views.get("features"), dim)
        read = {"features": signature.reads_features, "kernel": signature.reads_kernel}
        programs |= {name: view for name, view in views.items() if read[name]} | self._fixed
        if potential := model._potential_name():
            programs[potential] = traced(potential, lambda m, x: m._potential(x), model, x)
        space = programs["domain"].code.results if "domain" in programs else None
        if is_stratonovich or (space and space.curved.any()):
            programs["drift"] = of_the_law("drift", form.ito_drift, model)
        if potential and (watched := traces["drift"].with_named(POTENTIAL)):
            programs[WATCHED_DRIFT] = watched.program()
        notes = () if space or declared_domain(model) is None else (IGNORED,)
        bounces = ()
        if space:
            bounces, notes = bounces_in(programs["drift"], programs["diffusion"], space)
        remedy = model._remedy()
        return Equation(programs, signature, potential, atoms, dim, dtype, bounces, notes, remedy)


def prepare(model: AbstractModel, f: Observable, x0: Start) -> Problem:
    """Checks the user's inputs. The run takes its precision from `x0`."""
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be an instance of an mkvjax.AbstractModel, got {model!r}.")
    if not all(map(callable, jax.tree.leaves(f, is_leaf=callable))):
        raise TypeError(f"f must be a function of one particle, or a pytree of them, got {f!r}.")
    start, dim, dtype, layout = checked_start(x0)
    model, f = as_parameters(model, dtype, "model"), as_parameters(f, dtype, "f")
    if layout is not None:
        model, f = model._on_vectors(layout), _VectorObservable(f, layout)
    problem = Problem(model, f, as_parameters(start, dtype, "x0"), dim, dtype, layout)
    domain = problem._fixed.get("domain")
    if domain and np.any([domain.code.results.walled, domain.code.results.curved]):
        check_inside(domain, problem.first_points(_DRAWS_CHECKED))
    model._check_start(problem._fixed["x0"].reads(0), lambda: problem.first_points(4 * dim + 16))
    return problem


def observed(observable: Observable, x: Float[Array, " d"], law: Law) -> PyTree[ArrayLike]:
    return jax.tree.map(
        lambda f: f(x, law) if _takes_law(f) else f(x), observable, is_leaf=callable
    )


class _VectorObservable(OnVectors):
    def __call__(self, x: Float[Array, " d"], law: Law) -> PyTree[ArrayLike]:
        return observed(self._inner, self._layout.arranged(x), self._layout.law(law))


def _observed(form: Coefficients, observable: Observable, x: Array, law: Law) -> Any:
    return observed(observable, x, form.seen(law))


def _signature_of(programs: dict[str, Program], features: Program | None, dim: int) -> Signature:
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
    read = {view for program in programs.values() for view in program.keywords_read}
    means = features and features.code.results
    return Signature(
        reads_features="features" in read,
        reads_kernel="kernel" in read,
        reads_particles=bool(read & {"particles", "weights"}),
        feature_size=sum(leaf.size for leaf in jax.tree.leaves(means)),
        brownian_motions=noise.shape[1] if len(noise.shape) == 2 else dim,
        constant_noise=not (programs["diffusion"].reads(0) or programs["diffusion"].keywords_read),
        outputs=Outputs.like(outputs),
    )


def _takes_law(f: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):  # a builtin without a signature
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional) == 2
