"""The algebra of values that depend on a target x and a source y, for all pairs at once.

A few numbers of a pair are a `Table`, which is computed for a tile of pairs. A long vector is
never formed for a pair: it is a list of terms, each a number of the pair times vectors that belong
to x or to y. Particles lie along the last axis of every array.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# |u + v|^2, expanded, loses to cancellation the bits of (|u|^2 + |v|^2) / |u + v|^2. A pair that
# would lose more than five is near. Among normal points in ten dimensions, one in 10^7 is.
_NEAR = 2.0**-5
_EXACT = jax.lax.Precision.HIGHEST

# Takes some sources from an array, along an axis.
Cut = Callable[[Array, int], Array]


class UnprovedError(Exception):
    """The kernel has no structure that matrix products are sure to sum accurately."""


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """`compute` gives an array that broadcasts to (*shape, sources in the tile, targets)."""

    compute: Callable[["Tile"], Any]
    shape: tuple[int, ...] = ()

    @classmethod
    def of(cls, function: Callable[..., Any], *scalars: Any) -> "Table":
        """An elementwise function of numbers, each a table or fixed."""
        return cls(lambda tile: function(*map(tile.read, scalars)))


class Tile:
    """All targets, against the sources that `cut` takes from an axis."""

    def __init__(self, cut: Cut, shape: tuple[int, int]):
        self.cut, self.shape, self._known = cut, shape, {}

    def read(self, value: Any) -> Any:
        if not isinstance(value, Table):
            return value
        if value not in self._known:
            self._known[value] = jnp.broadcast_to(value.compute(self), value.shape + self.shape)
        return self._known[value]


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """The sum of a value of x and a value of y. One that has both is a gap, as x - y is."""

    x: Float[Array, "*s n"] | None = None
    y: Float[Array, "*s m"] | None = None
    is_raw: bool = False  # a gap whose parts are not yet centred, and may be far larger than it

    @property
    def is_gap(self) -> bool:
        return self.x is not None and self.y is not None

    def map(self, function: Callable[[Array], Array]) -> "Factor":
        """`function` takes one particle's value."""
        x, y = jax.tree.map(jax.vmap(function, -1, -1), (self.x, self.y))
        return Factor(x, y, self.is_raw)

    def table(self) -> Table:
        def compute(tile: Tile) -> Array:
            x = None if self.x is None else self.x[..., None, :]
            return _total([x, None if self.y is None else tile.cut(self.y, -1)[..., None]])

        return Table(compute, jax.tree.leaves((self.x, self.y))[0].shape[:-1])


class Term(NamedTuple):
    """The elementwise product of all that it holds. Without factors, `weight` may be a vector."""

    table: Table | None
    weight: Any
    factors: tuple[Factor, ...] = ()


Terms = list[Term]


class Algebra:
    """Its results are accurate for the pairs that are near in none of the gaps that it met."""

    def __init__(self, dtype: np.dtype):
        self.one = np.ones((), dtype)
        self.has_products = False  # whether any long vector was summed
        self._centred: dict[Factor, Factor] = {}
        self._squares: dict[Factor, tuple[Table, Table]] = {}

    def near(self) -> Table:
        def is_near(square: Array, scale: Array) -> Array:
            return ~(square > _NEAR * scale)

        tests = [Table.of(is_near, *each) for each in self._squares.values()]
        return Table.of(lambda *tests: functools.reduce(operator.or_, tests, np.False_), *tests)

    def centred(self, factor: Factor) -> Factor:
        """What a raw gap must become before any arithmetic."""
        if not factor.is_raw:
            return factor
        if factor not in self._centred:
            assert factor.x is not None and factor.y is not None
            centre = _settled(factor.x.mean(-1, keepdims=True))
            self._centred[factor] = Factor(factor.x - centre, factor.y + centre)
            self.square(factor)
        return self._centred[factor]

    def square(self, gap: Factor) -> Table:
        """|gap|^2. From now on, a pair at which this cancels is near."""
        gap = self.centred(gap)
        if gap not in self._squares:
            assert gap.x is not None and gap.y is not None
            scale, cross = gap.map(lambda v: jnp.sum(v * v)).table(), _dot(gap.x, gap.y)
            self._squares[gap] = Table.of(lambda s, c: s + 2 * c, scale, cross), scale
        return self._squares[gap][0]

    def scaled(self, terms: Terms, by: Any) -> Terms:
        """Times a number of the pair, or a fixed number or vector."""
        if isinstance(by, Table):
            return self.with_tables(terms, operator.mul, by)
        return [self._term(table, weight * by, factors) for table, weight, factors in terms]

    def with_tables(self, terms: Terms, function: Callable[..., Array], other: Any) -> Terms:
        """Terms that share a table go on sharing one, and so one matrix product."""
        tables = {t.table: Table.of(function, t.table or self.one, other) for t in terms}
        return [term._replace(table=tables[term.table]) for term in terms]

    def product(self, left: Terms, right: Terms) -> Terms:
        """Two sums are not multiplied out: the pieces of |x - y - a|^2 could cancel unseen."""
        if not (left and right):
            return []
        if len(right) == 1 and not any(factor.is_gap for factor in right[0].factors):
            left, right = right, left
        by = self.merged(left)
        if any(factor.is_gap for factor in by.factors):
            right = [by if right is left else self.merged(right)]
        terms = [self._term(t.table, by.weight * t.weight, by.factors + t.factors) for t in right]
        return self.scaled(terms, by.table) if by.table else terms

    def merged(self, terms: Terms) -> Term:
        if len(terms) == 1:
            return terms[0]
        if any(t.table is not terms[0].table or len(t.factors) > 1 for t in terms):
            raise UnprovedError
        pieces = [piece for term in terms for piece in self._monomials(term)]
        x, y = (_total([piece[side] for piece in pieces]) for side in (0, 1))
        shift = _total([term.weight for term in terms if not term.factors])
        merged = Factor(x, y, x is not None and y is not None)
        if x is None and y is None:
            return Term(terms[0].table, shift)
        if shift is not None:
            side = "x" if y is None else "y"
            merged = dataclasses.replace(merged, **{side: getattr(merged, side) + _column(shift)})
        return Term(terms[0].table, self.one, (merged,))

    def contracted(self, terms: Terms, shape: tuple[int, ...]) -> Table:
        """The sum of all elements."""
        self.has_products |= any(term.factors for term in terms)

        def of_term(term: Term) -> Any:
            gaps = [factor for factor in term.factors if factor.is_gap]
            if not term.factors:
                return jnp.broadcast_to(term.weight, shape).sum()
            # A weight that varies could rest on the very coordinates in which a pair is near.
            if len(gaps) > 1 and len(term.factors) > 2:
                raise UnprovedError
            squares = [*map(self.square, gaps)]
            if len(gaps) == 2 and gaps[0] is gaps[1]:
                return Table.of(operator.mul, squares[0], term.weight)
            pieces = [
                Factor(x, y).map(jnp.sum).table() if x is None or y is None else _dot(x, y)
                for x, y in self._monomials(term)
            ]
            return Table.of(lambda *pieces: _total(pieces), *pieces)

        parts = [Table.of(operator.mul, of_term(t), t.table or self.one) for t in terms]
        return Table.of(lambda *parts: _total([0 * self.one, *parts]), *parts)

    def summed(self, terms: Terms, shape: tuple[int, ...]) -> Callable[[Tile, Array], Array]:
        """A function of a tile and of each pair's share: the sum over its sources, (*shape, n)."""
        if any(sum(factor.is_gap for factor in term.factors) > 1 for term in terms):
            raise UnprovedError
        self.has_products |= any(term.factors for term in terms)
        groups: dict[Table | None, Terms] = {}
        for term in terms or [Term(None, 0 * self.one)]:
            groups.setdefault(term.table, []).append(term)
        sums = {table: self._summed(group, shape) for table, group in groups.items()}
        return lambda tile, shares: _total(
            [each(tile, weighted(shares, tile.read(t or self.one))) for t, each in sums.items()]
        )

    def _summed(self, terms: Terms, shape: tuple[int, ...]) -> Callable[[Tile, Array], Array]:
        """One matrix product, whose last row is the sum of the table itself."""
        pieces = [piece for term in terms for piece in self._monomials(term)]
        fixed = [_column(jnp.broadcast_to(t.weight, shape)) for t in terms if not t.factors]
        of_x = _total([x for x, y in pieces if y is None] + fixed)
        of_y = _total([y for x, y in pieces if x is None])
        mixed = [(x, y) for x, y in [*pieces, (self.one, of_y)] if x is not None and y is not None]
        if not mixed:
            return lambda _, table: of_x * table.sum(0).reshape(*[1] * len(shape), -1)
        size, count = math.prod(shape), mixed[0][1].shape[-1]
        rows = [y.reshape(size, count) for _, y in mixed]
        rows = jnp.concatenate([*rows, jnp.ones((1, count), self.one.dtype)])

        def summed(tile: Tile, table: Float[Array, "sources n"]) -> Array:
            sums = jnp.dot(tile.cut(rows, 1), table, precision=_EXACT)
            blocks = sums[:-1].reshape(len(mixed), *shape, -1)
            own = None if of_x is None else of_x * sums[-1].reshape(*[1] * len(shape), -1)
            return _total([own, *(x * block for (x, _), block in zip(mixed, blocks, strict=True))])

        return summed

    def _term(self, table: Table | None, weight: Any, factors: tuple[Factor, ...]) -> Term:
        if not (factors and np.ndim(weight)):
            return Term(table, weight, factors)
        first = self.centred(factors[0]).map(lambda value: value * weight)
        return Term(table, self.one, (first, *factors[1:]))

    def _monomials(self, term: Term) -> list[tuple[Any, Any]]:
        """Its factors multiplied out, into products of a value of x and one of y, or None."""
        if not term.factors:
            return []
        choices = [
            [(side, part) for side, part in enumerate((each.x, each.y)) if part is not None]
            for each in map(self.centred, term.factors)
        ]
        pieces = []
        for choice in itertools.product(*choices):
            parts: list[Any] = [None, None]
            for place, (side, part) in enumerate(choice):
                part = part if place else term.weight * part
                parts[side] = part if parts[side] is None else parts[side] * part
            pieces.append(tuple(parts))
        return pieces


def weighted(shares: Float[Array, "*pairs"], values: Float[Array, "..."]) -> Array:
    """A pair without a share adds nothing, even if its value is not finite."""
    shares = jnp.broadcast_to(shares, np.shape(values) or shares.shape)
    return jnp.where(shares == 0, 0, shares * values)


def _settled(value: Float[Array, "*s"]) -> Float[Array, "*s"]:
    """One number for all its uses: XLA may compute a value anew in each, with other rounding."""
    kind = jnp.finfo(value.dtype)
    return jax.lax.optimization_barrier(jax.lax.reduce_precision(value, kind.nexp, kind.nmant - 1))


def _dot(x: Float[Array, "*s n"], y: Float[Array, "*s m"]) -> Table:
    columns, rows = x.reshape(-1, x.shape[-1]), y.reshape(-1, y.shape[-1]).T
    return Table(lambda tile: jnp.dot(tile.cut(rows, 0), columns, precision=_EXACT))


def _column(fixed: Any) -> Any:
    return fixed[..., None] if np.ndim(fixed) else fixed


def _total(values: Sequence[Any]) -> Any:
    """Of those that are not None, or else None."""
    given = [value for value in values if value is not None]
    return functools.reduce(operator.add, given) if given else None
