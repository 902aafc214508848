"""A model, an observable and a start, checked and ready to run."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, UInt32

from mkvjax._base.leaves import as_parameters, is_traced
from mkvjax._base.program import Program

from .equation import Equation, Signature
from .law import Law
from .model import AbstractModel
from .outputs import Outputs
from .tracing import traced

Observable = Callable[..., PyTree[ArrayLike]] | PyTree[Callable[..., PyTree[ArrayLike]]]
Start = Float[ArrayLike, " d"] | list[float] | Callable[[PRNGKeyArray], Float[ArrayLike, " d"]]

_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """It lives for one call, whose runs all share its traces."""

    model: AbstractModel
    observable: Observable
    start: Any
    dim: int
    dtype: np.dtype
    _equations: dict[int, Equation] = dataclasses.field(default_factory=dict, repr=False)

    def equation(self, atoms: int) -> Equation:
        """`atoms` is the length of `law.particles`, on which shapes may depend."""
        if atoms not in self._equations:
            self._equations[atoms] = self._traced(atoms)
        return self._equations[atoms]

    @functools.cached_property
    def first_position(self) -> Program:
        """A function of the two words of a key."""
        if callable(self.start):
            return traced("x0", functools.partial(_draw, self.dim, self.dtype), self.start, _WORDS)
        return _from_point(self.start.shape, self.dtype).with_parameters({"": self.start})

    @functools.cached_property
    def _views(self) -> dict[str, Program]:
        x = jax.ShapeDtypeStruct((self.dim,), self.dtype)
        return {
            name: traced(name, functools.partial(_view, name, self.dtype), self.model, *points)
            for name, points in {"features": [x], "kernel": [x, x]}.items()
            if callable(getattr(self.model, name, None))
        }

    def _traced(self, atoms: int) -> Equation:
        dim, dtype, views = self.dim, self.dtype, self._views
        x, *measure = (jax.ShapeDtypeStruct(s, dtype) for s in [(dim,), (atoms, dim), (atoms,)])
        means = [views[n].code.results if n in views else None for n in ("features", "kernel")]
        like = x, *means, *measure
        programs = {
            name: traced(name, functools.partial(_coefficient, name), self.model, *like)
            for name in ("drift", "diffusion")
        }
        programs["f"] = traced("f", observed, self.observable, *like)
        signature = _signature_of(programs, means[0], dim)
        read = {"features": signature.reads_features, "kernel": signature.reads_kernel}
        programs |= {name: view for name, view in views.items() if read[name]}
        programs["x0"] = self.first_position
        if potential := self.model._potential_name():
            programs[potential] = traced(potential, lambda m, x: m._potential(x), self.model, x)
        return Equation(programs, signature, potential, atoms, dim, dtype)


def prepare(model: AbstractModel, f: Observable, x0: Start) -> Problem:
    """Checks the user's inputs. The run takes its precision from `x0`."""
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be an instance of an mkvjax.AbstractModel, got {model!r}.")
    if not all(map(callable, jax.tree.leaves(f, is_leaf=callable))):
        raise TypeError(f"f must be a function of one particle, or a pytree of them, got {f!r}.")
    if callable(x0):
        draw = x0
        point = jax.eval_shape(lambda: jnp.asarray(draw(jax.random.key(0))))
    else:
        x0 = point = _as_point(x0)
    if len(point.shape) > 1 or 0 in point.shape:
        raise ValueError(
            f"x0 must be, or return, one point of shape (d,), got shape {point.shape}. "
            "For a random start, pass a function key -> point."
        )
    real = point.dtype if jnp.issubdtype(point.dtype, jnp.inexact) else float
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(real))
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"x0 must be float32 or float64, got {dtype}.")
    problem = Problem(
        as_parameters(model, dtype, "model"),
        as_parameters(f, dtype, "f"),
        as_parameters(x0, dtype, "x0"),
        dim=point.shape[0] if point.shape else 1,
        dtype=dtype,
    )
    model._check_start(problem.first_position)
    return problem


def observed(observable: Observable, x: Float[Array, " d"], *views: Any) -> PyTree[ArrayLike]:
    law = Law(*views)
    return jax.tree.map(
        lambda f: f(x, law) if _takes_law(f) else f(x), observable, is_leaf=callable
    )


def as_inexact(tree: PyTree[Any], dtype: Any) -> PyTree[Array]:
    """Features and kernels are averaged, so that counts and indicators become reals."""
    wide = jax.dtypes.canonicalize_dtype(jnp.complex64 if dtype == jnp.float32 else jnp.complex128)
    return jax.tree.map(lambda a: jnp.asarray(a, wide if jnp.iscomplexobj(a) else dtype), tree)


def _draw(dim: int, dtype: np.dtype, start: Any, words: UInt32[Array, "2"]) -> Float[Array, " d"]:
    if callable(start):
        start = start(jax.random.wrap_key_data(words, impl="threefry2x32"))
    return jnp.asarray(start, dtype).reshape(dim)


@functools.lru_cache(64)
def _from_point(shape: tuple[int, ...], dtype: np.dtype) -> Program:
    """It holds nothing of the user's, so one trace serves all calls."""
    draw = functools.partial(_draw, math.prod(shape), dtype)
    return traced("x0", draw, np.zeros(shape, dtype), _WORDS)


def _view(name: str, dtype: np.dtype, model: AbstractModel, *points: Array) -> PyTree[Array]:
    return as_inexact(getattr(model, name)(*points), dtype)


def _coefficient(name: str, model: AbstractModel, x: Array, *views: Any) -> Array:
    value = getattr(model, name)(x, Law(*views))
    if value is None or isinstance(value, dict) or jnp.iscomplexobj(jnp.asarray(value)):
        raise TypeError(f"{name} must return a real array, got {value!r}.")
    return jnp.asarray(value, x.dtype)


def _signature_of(programs: dict[str, Program], features: Any, dim: int) -> Signature:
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
    _, *views = (any(each.reads(place) for each in programs.values()) for place in range(5))
    return Signature(
        reads_features=views[0],
        reads_kernel=views[1],
        reads_particles=any(views[2:]),
        feature_size=sum(leaf.size for leaf in jax.tree.leaves(features)),
        brownian_motions=noise.shape[1] if len(noise.shape) == 2 else dim,
        constant_noise=not any(map(programs["diffusion"].reads, range(5))),
        outputs=Outputs.like(outputs),
    )


def _as_point(x0: Any) -> Any:
    if is_traced(x0):
        point = jnp.asarray(x0)
        return point if jnp.issubdtype(point.dtype, jnp.inexact) else point.astype(float)
    point = np.asarray(x0)
    if not jnp.issubdtype(point.dtype, jnp.number):
        raise TypeError(f"x0 must be a point of numbers, or a function key -> point, got {x0!r}.")
    if not np.isfinite(point).all():
        raise ValueError(f"x0 must be finite, got {point}.")
    return point.astype(float) if point.dtype.kind in "iu" else point.copy()


def _takes_law(f: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):  # a builtin without a signature
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional) == 2
