"""Proves from a kernel's trace that matrix products can sum it, by running it on `terms`.

A value is fixed, a `Table` or `Terms`. One whose elements are all the same is held as a number.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

from .jaxprs import ELEMENTWISE, interpret, run_equation, shape_of, size_of
from .parts import Parts
from .terms import Algebra, Factor, Table, Term, Terms, Tile, UnprovedError, weighted

# A value of up to this many elements is computed for each pair. In so few dimensions many pairs
# are near, and a matrix product saves little.
FEW = 8
_MOST_TERMS = 16  # Each may cost a matrix product, and sums of sums double them.
_SAME = ("convert_element_type", "copy", "name", "stop_gradient")
_MOVES = ("broadcast_in_dim", "reshape", "rev", "slice", "split", "squeeze", "transpose", "unstack")
# The operations that are linear in one operand while the others are fixed, and in which.
_LINEAR = {
    "custom_linear_solve": (-1,),
    "dot_general": (-2, -1),
    "reduce_sum": (-1,),
    "triangular_solve": (-1,),
}


class Factored(NamedTuple):
    near: Table  # the pairs that `sums` would get wrong
    sums: list[Callable[[Tile, Float[Array, "sources n"]], Array]]  # given the pairs' shares


def factored(parts: Parts, xs: Sequence[Array], ys: Sequence[Array], dtype: np.dtype) -> Factored:
    """Raises `UnprovedError` for a kernel of another structure, or with no long vector in it."""
    reader, jaxpr = _Reader(dtype), parts.of_a_pair
    if jaxpr.effects:
        raise UnprovedError
    reader.check_types(jaxpr.outvars)
    sides = [*(Factor(y=y) for y in ys), *(Factor(x=x) for x in xs)]
    given = [*map(reader.of_side, sides), *map(_as_number, parts.constants)]
    results = interpret(jaxpr, [], given, reader.apply, lambda value: value)
    sums = [*map(reader.sum_of, _typed(results, jaxpr.outvars), map(shape_of, jaxpr.outvars))]
    if not reader.has_products:
        raise UnprovedError
    return Factored(reader.near(), sums)


class _Comparison(NamedTuple):
    """Whether each element of a gap is zero, or is not. At a pair that is not near, some is not."""

    name: str


class _Reader(Algebra):
    def of_side(self, side: Factor) -> Table | Terms:
        if math.prod(side.table().shape) > FEW:
            return [Term(None, self.one, (side,))]
        return side.map(_as_number).table()

    def sum_of(self, value: Any, shape: tuple[int, ...]) -> Callable[[Tile, Array], Array]:
        if isinstance(value, Table) and value.shape:
            return lambda tile, shares: weighted(shares, tile.read(value)).sum(-2)
        return self.summed(self._terms(value), shape)

    def check_types(self, atoms: Sequence[Any]) -> None:
        if any(atom.aval.dtype != self.one.dtype for atom in atoms):
            raise UnprovedError

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, operands = equation.primitive.name, _typed(operands, equation.invars)
        if (decided := _decided(equation, operands)) is not None:
            return decided
        if all(map(_is_fixed, operands)):
            return _run_on(equation, *operands)
        is_small = all(size_of(each) <= FEW for each in (*equation.invars, *equation.outvars))
        if is_small or _is_uniform(equation, operands):
            return _for_each_pair(equation, operands)
        varying = [a for a, v in zip(equation.invars, operands, strict=True) if not _is_fixed(v)]
        self.check_types(equation.invars[1:] if name == "select_n" else varying)
        self.check_types([] if name in ("eq", "ne") else equation.outvars)
        if name in _MOVES:
            return self._moved(equation, self._terms(operands[0]))
        if name in ELEMENTWISE or name in _SAME:
            return [self._elementwise(equation, operands)]
        return [self._linear(equation, operands)]

    def _terms(self, value: Any) -> Terms:
        if isinstance(value, list):
            return value
        if isinstance(value, Table):
            if value.shape:
                raise UnprovedError
            return [Term(value, self.one)]
        return [] if _is_literal(value, 0) else [Term(None, value)]

    def _elementwise(self, equation: JaxprEqn, operands: list[Any]) -> Any:
        name, shape = equation.primitive.name, shape_of(equation.outvars[0])
        pairs = zip(operands, equation.invars, strict=True)
        if not all(_is_number(operand) or shape_of(atom) == shape for operand, atom in pairs):
            raise UnprovedError
        a, b = operands[0], operands[-1]
        power = equation.params["y"] if name == "integer_pow" else b if name == "pow" else None
        if name in _SAME or _is_literal(power, 1):
            return a
        if name == "square" or _is_literal(power, 2):
            return self._times(a, a)
        match name:
            case "mul":
                return self._times(a, b)
            case "div" if _is_fixed(b):
                return self._times(a, 1 / b)
            case "div" if _is_number(b):
                return self.with_tables(self._terms(a), operator.truediv, b)
            case "neg":
                return self._times(a, -self.one)
            case "add" | "add_any":
                return self._plus(self._terms(a), self._terms(b))
            case "sub":
                return self._plus(self._terms(a), self._times(b, -self.one))
            case "eq" | "ne":
                return self._compared(name, self._plus(self._terms(a), self._times(b, -self.one)))
            case "select_n" if _is_number(a) and equation.invars[0].aval.dtype == bool:  # pyright: ignore
                no, yes = map(self._terms, operands[1:])
                no = self.with_tables(no, lambda t, chosen: jnp.where(chosen, 0, t), a)
                yes = self.with_tables(yes, lambda t, chosen: jnp.where(chosen, t, 0), a)
                return self._plus(no, yes)
        raise UnprovedError

    def _times(self, a: Any, b: Any) -> Terms:
        if isinstance(a, list) and isinstance(b, list):
            return self.product(a, b)
        vector, by = (b, a) if isinstance(b, list) else (a, b)
        self._terms(by)  # which refuses a table of several numbers
        return self.scaled(self._terms(vector), by)

    def _plus(self, left: Terms, right: Terms) -> Terms:
        """A value of x and one of y become a gap at once, before either is scaled and rounded."""
        terms = left + right
        if len(terms) > _MOST_TERMS:
            raise UnprovedError
        sides = [t.factors[0] for t in terms if not t.table and len(t.factors) == 1]
        if len(terms) == len(sides) == 2 and not any(side.is_gap for side in sides):
            return [self.merged(terms)]
        return terms

    def _compared(self, name: str, terms: Terms) -> _Comparison:
        match terms:
            case [Term(None, weight, (gap,))] if gap.is_gap and _is_literal(abs(weight), 1):
                self.square(gap)
                return _Comparison(name)
        raise UnprovedError

    def _moved(self, equation: JaxprEqn, terms: Terms) -> list[Any]:
        """Moving elements rounds nothing, so a gap stays raw, and a few of its elements exact."""

        def result(place: int, variable: Any) -> Any:
            def move(value: Any) -> Any:
                return _run_on(equation, value)[place] if np.ndim(value) else value

            moved = [Term(t, move(w), tuple(f.map(move) for f in fs)) for t, w, fs in terms]
            if size_of(variable) > FEW:
                return moved
            match moved:
                case [Term(None, weight, (factor,))] if factor.is_raw or not factor.is_gap:
                    table = factor.table()
                    return Table(lambda tile: weight * tile.read(table), table.shape)
            raise UnprovedError

        return [result(*each) for each in enumerate(equation.outvars)]

    def _linear(self, equation: JaxprEqn, operands: list[Any]) -> Table | Terms:
        name, shapes = equation.primitive.name, [*map(shape_of, equation.invars)]
        size = size_of(equation.outvars[0]) if len(equation.outvars) == 1 else 0
        if name == "dot_general" and () in shapes:  # as in the gradient of a dot product
            return self._times(*operands)
        if size == 1 and name == "reduce_sum":
            return self.contracted(self._terms(operands[0]), shapes[0])
        if size == 1 and name == "dot_general" and len(shapes[0]) == len(shapes[1]) == 1:
            return self.contracted(self._times(*operands), shapes[0])
        if size > FEW and name in ("concatenate", "pad", "stack"):
            zeros, joined = [0 * self.one] * len(operands), []
            for place, operand in enumerate(operands):
                joined = self._plus(joined, self._image(equation, zeros, place, operand))
            return joined
        varying = [place for place, operand in enumerate(operands) if not _is_fixed(operand)]
        if size > FEW and len(varying) == 1 and varying[0] - len(operands) in _LINEAR.get(name, ()):
            return self._image(equation, operands, varying[0], operands[varying[0]])
        raise UnprovedError

    def _image(self, equation: JaxprEqn, others: list[Any], place: int, value: Any) -> Terms:
        def mapped(one: Any) -> Array:
            return _run_on(equation, *others[:place], one, *others[place + 1 :])[0]

        def image(term: Term) -> Term:
            match term.factors:
                case ():
                    return term._replace(weight=mapped(term.weight))
                case (factor,):
                    return term._replace(factors=(self.centred(factor).map(mapped),))
            raise UnprovedError

        return [*map(image, self._terms(value))]


def _decided(equation: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    """The results, if they need no computing. This sees through a guard on `x == y`."""
    match equation.primitive.name, operands:
        case "reduce_or", [_Comparison("ne")] if not shape_of(equation.outvars[0]):
            return [np.asarray(True)]
        case "reduce_and", [_Comparison("eq")] if not shape_of(equation.outvars[0]):
            return [np.asarray(False)]
        case _ if any(isinstance(operand, _Comparison) for operand in operands):
            raise UnprovedError
        case "not", [np.ndarray() as known]:
            return [np.asarray(~known)]
        case "select_n", [np.ndarray(shape=()) as known, *cases]:
            return [cases[int(known)]]
        case name, [value] if name in _MOVES and _is_number(value):
            return [value] * len(equation.outvars)
    return None


def _for_each_pair(equation: JaxprEqn, operands: list[Any]) -> list[Table]:
    if any(isinstance(operand, list) for operand in operands):
        raise UnprovedError
    axes = [-1 if isinstance(operand, Table) else None for operand in operands]
    run = jax.vmap(jax.vmap(functools.partial(_run_on, equation), axes, -1), axes, -1)
    is_uniform = _is_uniform(equation, operands)

    def table(place: int, variable: Any) -> Table:
        shape = () if is_uniform or size_of(variable) == 1 else shape_of(variable)
        return Table(lambda tile: run(*map(tile.read, operands))[place], shape)

    return [table(*each) for each in enumerate(equation.outvars)]


def _run_on(equation: JaxprEqn, *values: Any) -> list[Array]:
    """Runs it on arrays, among which a number stands for an array full of it."""
    if _is_uniform(equation, values):
        return [equation.primitive.bind(*values, **equation.params)]
    pairs = zip(values, map(shape_of, equation.invars), strict=True)
    whole = [value if np.shape(value) == s else jnp.broadcast_to(value, s) for value, s in pairs]
    return [*map(_as_number, run_equation(equation, whole))]


def _typed(values: Sequence[Any], atoms: Sequence[Any]) -> list[Any]:
    """Literals become NumPy's arrays, by which they are known."""
    pairs = zip(values, atoms, strict=True)
    return [np.asarray(v, atom.aval.dtype) if isinstance(atom, Literal) else v for v, atom in pairs]  # pyright: ignore


def _as_number(array: Any) -> Any:
    return jnp.reshape(array, ()) if np.ndim(array) and np.size(array) == 1 else array


def _is_fixed(value: Any) -> bool:
    return not isinstance(value, Table | list)


def _is_number(value: Any) -> bool:
    return getattr(value, "shape", None) == ()


def _is_uniform(equation: JaxprEqn, operands: Sequence[Any]) -> bool:
    return equation.primitive.name in ELEMENTWISE and all(map(_is_number, operands))


def _is_literal(value: Any, number: int) -> bool:
    return isinstance(value, int | np.ndarray | np.generic) and bool(np.all(value == number))
