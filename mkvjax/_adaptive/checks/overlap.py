"""How far a change of a parameter moves the law. A difference can see only within its width."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_LEVELS = (np.arange(16) + 0.5) / 16
_MOST_PARTICLES, _MOST_AXES, _SURELY = 2048, 64, 3
_RESOLVED = (
    64  # in roundings: a coordinate with less spread is a point, and says nothing of a width
)


class Parting(NamedTuple):
    """Of each copy from the first, in the direction in which it is largest."""

    gap: Float[np.ndarray, " copies"]  # between their distribution functions
    shift: Float[np.ndarray, " copies"]  # of the median, in standard deviations
    roundings: Float[np.ndarray, " copies"]  # by which a particle is moved


def parting_of(x: Float[np.ndarray, "clouds copies n d"]) -> Parting:
    eps, count = np.finfo(x.dtype).eps, max(1, _MOST_PARTICLES // len(x))
    x = np.moveaxis(x[:, :, :count], 1, 0).astype(float)
    first = x[0].reshape(-1, x.shape[-1])
    sizes = eps * np.abs(first).mean(0) + 1e-300
    roundings = (np.abs(x[1:] - x[:1]).mean((1, 2)) / sizes).max(1)
    varies = first.std(0) > _RESOLVED * sizes
    if not varies.any():
        return Parting(0 * roundings, 0 * roundings, roundings)
    x = (x[..., varies] - first.mean(0)[varies]) / first.std(0)[varies]
    if 1 < varies.sum() <= _MOST_AXES:  # The law may be narrow across a ridge.
        _, spreads, axes = np.linalg.svd(x[0].reshape(len(first), -1), full_matrices=False)
        spreads /= len(first) ** 0.5
        counts = spreads > _RESOLVED * np.max(sizes[varies] / first.std(0)[varies])
        x = np.concatenate([x, x @ (axes[counts] / spreads[counts, None]).T], -1)
    edges = np.quantile(x[0], _LEVELS, (0, 1))
    below = np.stack([(x <= edge).mean(2) for edge in edges], -1)
    gaps = below[1:] - below[:1]
    sure = np.abs(gaps.mean(1)) - _SURELY * gaps.std(1) / x.shape[1] ** 0.5
    medians = np.median(x, (1, 2))
    shifts = np.abs(medians[1:] - medians[:1])
    return Parting(sure.max((1, 2), initial=0), shifts.max(1, initial=0), roundings)
