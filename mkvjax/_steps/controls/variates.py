"""The generator, applied to monomials in a chart and to products of their means over the cloud."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._base.digest import hash_of
from mkvjax._base.node import node, static
from mkvjax._base.numerics import EXACT
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._steps.field import Columns, Field

from .chart import Chart

# For the coordinates, the features and f.
_MOST_MONOMIALS, _HIGHEST_DEGREES = (20, 14, 8), (8, 6, 2)
_FACTORS, _FACTORS_OF_FEATURES = 5, 9


@node
class Controls:
    """With `weights` a cloud observes the controls' sum for each output.

    Without them it observes each control, and then each monomial, whose mean must not drift.

    A product `A B` of two means gives `A LB + B LA`. That leaves out a term of order 1/N, and so
    takes the like term out of the bias.
    """

    chart: Chart
    weights: Float[Array, "outputs controls"] | None
    has_products: bool = static()

    def __str__(self) -> str:
        arrays = [self.chart.centre, self.chart.slope, self.weights]
        return f"controls {hash_of(each for each in arrays if each is not None)}"

    @property
    def size(self) -> int:
        if self.weights is not None:
            return len(self.weights)
        return len(self.sources) + len(self._monomials)

    @property
    def sources(self) -> Int[np.ndarray, "controls 2"]:
        """The monomials that each control is made of."""
        alone = np.arange(len(self._monomials))
        return np.concatenate([[alone, alone], np.triu_indices(self._factors)], 1).T

    def effort(self, equation: Equation) -> float:
        """Roughly, the plain steps that take as long as the controls of one."""
        has_pairs = self._monomials[:, 3].any()
        motions = equation.signature.brownian_motions
        return len(self._monomials) * (1 + has_pairs) * (3 + motions) / (6 + 2 * equation.dim)

    def observe(
        self, field: Field, x: Columns, law: Law, shares: Float[Array, " n"] | None
    ) -> Float[Array, " size"]:
        values, generated, slopes = field.each(
            lambda x, law: self.chart.generated(field.equation, x, law), x, law
        )
        a, m, b, n = self._monomials.T
        u, du, ddu = _powers(_rows(values, a), m)
        slopes_a = [_rows(each, a) for each in slopes]
        result = du * _rows(generated, a) + ddu * sum(each**2 for each in slopes_a) / 2
        if n.any():
            v, dv, ddv = _powers(_rows(values, b), n)
            slopes_b = [_rows(each, b) for each in slopes]
            of_v = dv * _rows(generated, b) + ddv * sum(each**2 for each in slopes_b) / 2
            shared = sum(p * q for p, q in zip(slopes_a, slopes_b, strict=True))
            u, result = u * v, result * v + u * of_v + du * dv * shared

        def means(rows: Float[Array, "rows n"]) -> Float[Array, " rows"]:
            if shares is None:
                return rows.mean(1)
            return jnp.where(shares[None] > 0, rows * shares[None], 0).sum(1)

        controls = means(result)
        if self._factors:
            first, second = np.triu_indices(self._factors)
            products = jnp.outer(u[: self._factors].mean(1), controls[: self._factors])
            controls = jnp.concatenate([controls, (products + products.T)[first, second]])
        if self.weights is None:
            return jnp.concatenate([controls, means(u)])
        return jnp.dot(self.weights, controls, precision=EXACT)

    @property
    def _factors(self) -> int:
        """How many of the first monomials' means are multiplied with each other."""
        most = _FACTORS_OF_FEATURES if self.chart.sizes[1] else _FACTORS
        return min(most, len(self._monomials)) * self.has_products

    @property
    def _monomials(self) -> Int[np.ndarray, "monomials 4"]:
        """Each is a function of the chart and its power, and then another."""
        sizes = self.chart.sizes
        kinds = zip(
            np.cumsum([0, *sizes[:2]]), sizes, _MOST_MONOMIALS, _HIGHEST_DEGREES, strict=True
        )
        coordinates, features, outputs = (_monomials_in(*kind) for kind in kinds)
        return np.array(features + coordinates + outputs)


def _monomials_in(first: int, count: int, most: int, highest: int) -> list[tuple[int, ...]]:
    """By degree. Pure powers come first in each, and a degree above 2 is whole or left out."""
    found, functions = [], range(first, first + count)
    for degree in range(1, highest + 1):
        new = [(a, degree, a, 0) for a in functions]
        pairs = itertools.combinations(functions, 2)
        new += [(a, m, b, degree - m) for a, b in pairs for m in range(1, degree)]
        if len(found + new) > most:
            return found + new[: count * (degree <= 2)]
        found += new
    return found


def _rows(table: Float[Array, "m n"], places: Int[np.ndarray, " rows"]) -> Float[Array, "rows n"]:
    """`table[places]`, by choices, which vectorise."""
    rows = jnp.broadcast_to(table[None, places[0]], (len(places), table.shape[1]))
    for place in set(places.tolist()) - {places[0]}:
        rows = jnp.where((places == place)[:, None], table[None, place], rows)
    return rows


def _powers(base: Float[Array, "rows n"], powers: Int[np.ndarray, " rows"]) -> tuple[Array, ...]:
    """Each row to its power, and the first two derivatives of that."""
    lowest, square, rest = jnp.ones_like(base), base, np.maximum(powers - 2, 0)
    while rest.any():
        lowest = jnp.where((rest % 2 == 1)[:, None], lowest * square, lowest)
        square, rest = square * square, rest // 2
    lower = jnp.where((powers > 1)[:, None], lowest * base, lowest)
    power = powers[:, None].astype(base.dtype)
    return jnp.where(power > 0, lower * base, lower), lower * power, lowest * (power * (power - 1))
