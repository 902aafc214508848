"""What the coefficients do between the nodes, which no level of the grid may have met."""

import numpy as np

from mkvjax._density.equation.field import Field, Law
from mkvjax._density.grid.mesh import Weights

from .needs import ByElement


def defects_of(field: Field, weights: Weights, law: Law) -> list[ByElement]:
    """For each axis and element, the share of the mass that the nodes' errors may misplace."""
    mesh, axes = field.mesh, field.system.axes
    nodal = np.nan_to_num(field.coefficients(law)) * field.system.smoothing(mesh.nodes)
    missed = np.nan_to_num(field.between_nodes(law) - nodal, nan=0, posinf=0, neginf=0)
    shares, lengths = mesh.volumes / mesh.by_element(mesh.volumes, np.sum), mesh.element_widths
    # As rates, all coefficients are in one unit.
    units = np.vstack([1 / lengths, 1 / lengths**2, 1 / lengths.prod(0)])[: len(nodal)]

    def mean(values: np.ndarray) -> np.ndarray:
        return mesh.by_element(values * shares, np.sum)

    rates, errors = np.abs(nodal) * units, np.abs([*map(mean, missed)]) * units
    size = mean(rates.sum(0)) + 1e-300
    of_drift, of_noise = (np.minimum(part.sum(0) / size, 1) for part in np.split(errors, [axes]))
    # An error in the noise acts where it is, and also as one in the drift.
    of_drift += of_noise * mean(rates[:axes].sum(0)) / size
    unevenness = (np.abs(missed - mesh.levelled(n, missed)) * units for n in range(axes))
    varies, found = np.array([mean(each.sum(0)) + 1e-300 for each in unevenness]), []
    for n, axis in enumerate(mesh.axes):
        own = np.abs(mesh.along(n, weights)).sum(1, keepdims=True)
        # An error in the drift shifts all the mass on its lighter side.
        sides = np.minimum(own.cumsum(0), own[::-1].cumsum(0)[::-1])
        if axis.wraps:
            sides = own.sum(0, keepdims=True) * np.sqrt(own / (own.max(0) + 1e-300))
        share = varies[n] / varies.sum(0)
        first, second = (mesh.along(n, share * each)[:, :1] for each in (of_drift, of_noise))
        found.append((first * sides + second * own).sum((1, 2)))
    return found
