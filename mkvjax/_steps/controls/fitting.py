"""Finds the controls' weights from batch means, in NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .variates import Controls

Table = Float[Array | np.ndarray, "clouds batches columns"]

# The variance of a long average is what counts, so batches are fitted in runs of this many.
_SPAN = 4
# The variance that an output's controls may leave on clouds that they were not fitted to.
_MOST_LEFT = 0.5
# In standard errors, of which 16 clouds give a rough estimate.
_LARGEST_TREND = 6.0
# Of a control's mean, in standard deviations of its batches. The step's bias gives far less.
_LARGEST_OFFSET = 50.0


class FittedWeights(NamedTuple):
    weights: Float[Array | np.ndarray, "outputs controls"]
    left: Float[Array | np.ndarray, " outputs"]  # the share of the variance that remains


def fit(controls: Controls, observed: Table, values: Table) -> FittedWeights:
    """By least squares. An output whose controls fail on other clouds gets none."""
    xp, dtype = values.__array_namespace__(), values.dtype
    sources, span = controls.sources, min(_SPAN, values.shape[1])
    monomials = observed[..., len(sources) :]
    drifts = ~_is_steady(monomials, observed[..., : monomials.shape[2]])
    is_steady = ~(drifts[None] & xp.asarray(controls.ties)).any(1)[sources].any(1)

    def prepared(table: Any) -> Any:
        table = xp.where(xp.isfinite(table).all((0, 1), keepdims=True), table, 0)
        table = table - table.mean((0, 1), keepdims=True)
        runs = sum(table[:, n : table.shape[1] - span + 1 + n] for n in range(span))
        return xp.reshape(runs, (-1, table.shape[2]))

    table, values = prepared(observed[..., : len(sources)]), prepared(values)
    sizes = xp.linalg.norm(table, axis=0)
    scales = xp.where(is_steady & (sizes > 0), 1 / xp.where(sizes > 0, sizes, 1), 0)[None]
    table = table * scales
    # That of the run's precision, which NumPy's tables do not show.
    ridge = float(np.finfo(controls.chart.slope.dtype).eps) ** 0.5 / 16

    def times(left: Any, right: Any) -> Any:
        return (left[:, :, None] * right[None]).sum(1)  # never at an accelerator's low precision

    def fitted(rows: int) -> Any:
        ridged = xp.concatenate([table[:rows], ridge * xp.eye(len(sizes), dtype=dtype)])
        basis, triangle = xp.linalg.qr(ridged)
        return xp.linalg.solve(triangle, times(basis[:rows].T, values[:rows]))

    known = 3 * len(values) // 4
    before = values[known:].var(0)
    after = (values[known:] - times(table[known:], fitted(known))).var(0)
    helps = after < _MOST_LEFT * before
    weights = xp.where(helps[:, None], -fitted(len(values)).T * scales, 0)
    return FittedWeights(weights, xp.where(helps, after / xp.where(helps, before, 1), 1))


def _is_steady(monomials: Table, controls: Table) -> Bool[Array | np.ndarray, " columns"]:
    """A control averages to the rate at which its monomial's mean grows, so that must be zero.

    Growth that is too slow to show in the monomial leaves its control nearly constant.
    """
    third = max(1, monomials.shape[1] // 3)
    trends = monomials[:, -third:].mean(1) - monomials[:, :third].mean(1)
    is_level = abs(trends.mean(0)) <= _LARGEST_TREND * trends.std(0) / (len(trends) - 1) ** 0.5
    return is_level & (abs(controls.mean((0, 1))) <= _LARGEST_OFFSET * controls.std((0, 1)))
