"""Where the drift jumps across a line of the mesh. With an edge just there, no order is lost."""

import numpy as np
from jaxtyping import Float

from mkvjax._density.equation.field import Field, Law

_LOOKS, _ZOOMS = 16, 9  # in an element, and in each zoom; which end at 1e-12 of it
_STANDS_OUT = 4  # times the rises beside it
_MOST = 16


def jumps_along(field: Field, law: Law, axis: int, through: np.ndarray) -> Float[np.ndarray, " _"]:
    """Those that lie alike on the lines `through` two places."""
    if not field.system.may_jump("drift"):
        return np.zeros(0)

    def drifts(at: np.ndarray, line: int = 0) -> np.ndarray:
        places = np.tile(through[line], (at.size, 1))
        places[:, axis] = at.ravel()
        found = np.nan_to_num(field.coefficients(law, places)[: field.system.axes])
        return (found / field.mesh.element_widths.min(1, keepdims=True)).sum(0).reshape(at.shape)

    edges = field.mesh.axes[axis].edges
    at = np.interp(np.arange(0.5, _LOOKS * (len(edges) - 1)) / _LOOKS, range(len(edges)), edges)
    slopes = np.diff(drifts(at)) / np.diff(at)
    odd = np.abs(slopes[1:-1]) > _STANDS_OUT * np.maximum(np.abs(slopes[:-2]), np.abs(slopes[2:]))
    if not 0 < len(found := 1 + np.flatnonzero(odd)) <= _MOST:
        return np.zeros(0)
    ends, each = np.stack([at[found], at[found + 1]], 1), np.arange(len(found))[:, None]
    first = np.abs(np.diff(drifts(ends)))
    for _ in range(_ZOOMS):
        at = np.linspace(ends[:, 0], ends[:, 1], _LOOKS + 1, axis=1)
        ends = at[each, np.abs(np.diff(drifts(at))).argmax(1)[:, None] + [0, 1]]
    stays = [np.abs(np.diff(drifts(ends, line))) > first / 8 for line in (0, 1)]
    return ends.mean(1)[np.all(stays, 0)[:, 0]]


def with_edges_at(edges: np.ndarray, jumps: np.ndarray) -> Float[np.ndarray, " _"]:
    """The nearest inner edge moves to each, unless another jump has taken it."""
    jumps = np.sort(jumps[(jumps > edges[0]) & (jumps < edges[-1])])
    jumps = jumps[np.diff(jumps, prepend=-np.inf) > 1e-6 * np.diff(edges).min()]
    nearest = 1 + np.abs(edges[1:-1] - jumps[:, None]).argmin(1)
    return np.union1d(np.delete(edges, nearest), jumps)
