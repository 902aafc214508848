"""A fixed grid under JAX's transformations.

The solve runs on the host through a callback, in float64 and with sparse factors, neither of which
a traced program could count on. Its derivative comes from the host too, as a whole Jacobian.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from mkvjax._averages.result import Result
from mkvjax._base.context import insulated, is_staged
from mkvjax._base.leaves import is_traced
from mkvjax._base.monitor import Monitor
from mkvjax._base.numerics import EXACT
from mkvjax._base.tables import WITH_BIAS, Row, rows_of
from mkvjax._base.threefry import Words
from mkvjax._problem.equation import Equation
from mkvjax._problem.problem import Problem
from mkvjax._problem.times import Times

from .adjoint import adjoint_slopes, has_smooth_slopes
from .equation.chart import Kind
from .equation.system import System, equation_of
from .failures import NotServed
from .host import on_the_host
from .interface import Density, FokkerPlanck
from .meshing.box import ORDER
from .refinement import Verdict
from .solution import budget_of, density_of, fields_of, tables_of, verdict_on

_ROUGH = 0.01  # a slope with a larger relative error is NaN, and not only warned of
_NOT_CONVERGED = (
    "Not converged: the plan does not reach tol for these parameters. A call outside any "
    "transformation says why."
)


class PlannedResult(Result):
    """That of a plan under a transformation. Its `converged` and its `rate` are arrays."""

    rmse: PyTree[Array]
    converged: Bool[Array, ""]
    density: Density
    rate: Float[Array, ""] | None

    @property
    def diverged(self) -> Bool[Array, ""]:
        return jnp.zeros_like(self.converged)

    @property
    def warnings(self) -> tuple[str, ...]:
        if is_traced(self.converged):
            raise TypeError(
                "warnings are not known while a run is traced. Return the result from the "
                "transformed function, and read them there."
            )
        return (_NOT_CONVERGED,) * (not np.all(self.converged)) + self._notes

    def _rows(self) -> list[Row]:
        return [*rows_of(times=self.times, value=self.value, rmse=self.rmse)]

    def _notes_shown(self) -> list[str]:
        return [WITH_BIAS]


class _Found(NamedTuple):
    value: Any
    rmse: Any
    converged: Any
    rate: Any
    density: Density
    slopes: list[Any]  # of the value, in each array that is differentiated


def is_transformed(problem: Problem, key: Words) -> bool:
    return is_traced((equation_of(problem), key)) or is_staged()


def planned(problem: Problem, method: FokkerPlanck, key: Words) -> PlannedResult:
    if method.edges is None:
        raise TypeError(
            "FokkerPlanck chooses its grid as it runs, so it cannot be jitted, mapped or "
            "differentiated. Run it once outside, and use its result's plan as the method."
        )
    equation, times = equation_of(problem), problem.times
    host = _Host(equation, key, times, method)

    @jax.custom_jvp
    def solve(*arrays: Array) -> _Found:
        return host.called(arrays, ())

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    def _(arrays: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[_Found, _Found]:
        wanted = [n for n, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        found = host.called(arrays, tuple(wanted))
        pairs = zip(found.slopes, wanted, strict=True)
        change = sum(jnp.dot(own, tangents[n].ravel(), precision=EXACT) for own, n in pairs)
        found = found._replace(slopes=[])
        zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, found)
        return found, zeros._replace(value=zeros.value + change)

    found = solve(*(each.astype(jax.dtypes.canonicalize_dtype(each.dtype)) for each in host.traced))
    outputs = (
        equation.signature.outputs.stacked(len(times)) if times else equation.signature.outputs
    )
    return PlannedResult(
        **fields_of(outputs.arranged(found.value), outputs, times, host.nodes),
        _notes=equation.notes,
        rmse=outputs.arranged(found.rmse),
        converged=found.converged,
        density=found.density,
        rate=None if times else found.rate,
    )


class _Host:
    """Holds the equation without its traced arrays, which each call brings."""

    def __init__(self, equation: Equation, key: Words, times: Times | None, method: FokkerPlanck):
        leaves, self._structure = jax.tree.flatten((equation, key))
        self.traced = [*{id(leaf): leaf for leaf in leaves if is_traced(leaf)}.values()]
        numbers = {id(leaf): n for n, leaf in enumerate(self.traced)}
        self._slots = [numbers.get(id(leaf)) for leaf in leaves]
        self._leaves = [None if is_traced(leaf) else leaf for leaf in leaves]
        self._dtypes = [leaf.dtype for leaf in self.traced]
        self._times, self._method, self._dim = times, method, equation.dim
        self._outputs, edges = equation.signature.outputs, method.edges or ()
        self.nodes = math.prod((len(axis) - 1) * ORDER[min(len(edges), 2)] for axis in edges)

    def called(self, arrays: tuple[Array, ...], wanted: tuple[int, ...]) -> _Found:
        def real(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))

        stacked, nodes = [len(self._times)] if self._times else [], self.nodes
        size = math.prod(stacked) * self._outputs.size
        density: Any = Density(real(nodes, self._dim), real(*stacked, nodes), real(nodes))  # pyright: ignore[reportArgumentType]
        slopes = [real(size, arrays[n].size) for n in wanted]
        like = _Found(
            real(size), real(size), jax.ShapeDtypeStruct((), bool), real(), density, slopes
        )

        @jax.custom_jvp
        def call(*arrays: Array) -> _Found:
            function = functools.partial(self._solved, wanted, like)
            return jax.pure_callback(function, like, *arrays, vmap_method="sequential")

        @call.defjvp
        def _(*_: Any) -> Any:
            raise TypeError(
                "A plan of FokkerPlanck has first derivatives only. For a second, take a "
                "difference of two gradients."
            )

        return call(*arrays)

    def _solved(self, wanted: tuple[int, ...], like: _Found, *given: Any) -> _Found:
        arrays = [np.asarray(a, dtype) for a, dtype in zip(given, self._dtypes, strict=True)]
        found = jax.tree.map(lambda each: np.full(each.shape, np.nan), like)._replace(
            converged=False
        )
        with insulated(), on_the_host():
            try:
                found, reason = self._found(arrays, wanted, found)
            except NotServed as error:
                reason = f"{error.cause}."
        if reason:  # A gradient has no result that could hold this.
            warnings.warn(f"FokkerPlanck's plan has not converged: {reason}", stacklevel=1)
        return jax.tree.map(lambda a, b: np.asarray(a, b.dtype), found, like)

    def _found(
        self, arrays: list[np.ndarray], wanted: tuple[int, ...], blank: _Found
    ) -> tuple[_Found, str | None]:
        def substitute(equation: Equation, values: Mapping[str, Any]) -> Equation:
            changed = self._filled([values.get(str(n), each) for n, each in enumerate(arrays)])[0]
            names = (n for n in changed.programs if not self._varies(map(int, values), n))
            kept = {name: equation.programs[name] for name in names}
            return dataclasses.replace(changed, programs=changed.programs | kept)

        (equation, key), times, method = self._filled(arrays), self._times, self._method
        system = System(equation, times is None, key, budget_of(method, Monitor()), substitute)
        verdict = verdict_on(system, times, method)
        if verdict.answer is None:
            return blank, verdict.reason
        value, rmse = tables_of(verdict, self._outputs, times, 1)[:2, 0]
        slopes, reason = self._slopes(verdict, {str(n): arrays[n] for n in wanted})
        rate, reason = verdict.findings.rate, verdict.reason or reason
        parts = reason is None, np.nan if rate is None else rate, density_of(verdict, times)
        return _Found(value, rmse, *parts, slopes), reason  # pyright: ignore[reportArgumentType]

    def _slopes(self, verdict: Verdict, chosen: dict[str, Any]) -> tuple[list[Any], str | None]:
        assert verdict.answer is not None
        if not chosen:
            return [], None
        field, weights, fineness = (
            verdict.answer.field,
            verdict.answer.laws[0],
            verdict.level.fineness,
        )
        system, varies = field.system, functools.partial(self._varies, [*map(int, chosen)])
        remembers_start = verdict.answer.steps or (system.frozen is not None and varies("x0"))
        if not (
            self._times or remembers_start or _moves_period(system, chosen)
        ) and has_smooth_slopes(field, weights, fineness, varies):
            rows = [
                self._gathered(each, chosen) for each in adjoint_slopes(field, weights, fineness)
            ]
            return [*map(np.array, zip(*rows, strict=True))], None
        free = dataclasses.replace(self._method, edges=None, fineness=None, shear=None)
        verdict = verdict_on(system, self._times, free, chosen)
        ends = np.cumsum([leaf.size for leaf in chosen.values()])
        table, errors = tables_of(verdict, self._outputs, self._times, 1 + ends[-1])[:2, 1:]
        table = np.where(errors <= free.tol + _ROUGH * np.abs(table), table, np.nan)
        return np.split(table.T, ends[:-1], 1), verdict.reason

    def _filled(self, arrays: list[Any]) -> tuple[Equation, Words]:
        pairs = zip(self._leaves, self._slots, strict=True)
        leaves = [leaf if slot is None else arrays[slot] for leaf, slot in pairs]
        return jax.tree.unflatten(self._structure, leaves)

    @functools.cached_property
    def _slots_by_name(self) -> dict[str, list[int]]:
        """For each program, which traced array each of its own is; -1 for none."""
        numbers = [-1 if slot is None else slot for slot in self._slots]
        programs = jax.tree.unflatten(self._structure, numbers)[0].programs
        return {name: jax.tree.leaves(program) for name, program in programs.items()}

    def _varies(self, wanted: Any, name: str) -> bool:
        return not set(wanted).isdisjoint(self._slots_by_name.get(name, ()))

    def _gathered(self, slopes: Equation, chosen: dict[str, Any]) -> list[np.ndarray]:
        """An array that several programs read gets the sum of their slopes."""
        found = {int(name): np.zeros(leaf.size) for name, leaf in chosen.items()}
        for name, program in slopes.programs.items():
            leaves = jax.tree.leaves(program, is_leaf=lambda each: each is None)
            for slot, slope in zip(self._slots_by_name[name], leaves, strict=True):
                if slot in found and eqx.is_array(slope):
                    found[slot] += slope.ravel()
        return [*found.values()]


def _moves_period(system: System, chosen: dict[str, Any]) -> bool:
    if all(side.kind is not Kind.REPEATING for side in system.sides):
        return False
    moved = system.with_values({name: 1.001 * leaf + 1e-3 for name, leaf in chosen.items()})
    return not np.array_equal(moved.pointwise.periods, system.pointwise.periods)
