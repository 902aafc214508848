"""A stiff model's law lies on a thin ridge, which rows of elements could only follow as a stair.

If the ridge is near a cubic, one axis measures the distance from that. Any shear leaves the
equation as it is, so a poor one only costs work.
"""

import numpy as np
from numpy.polynomial import polynomial

from mkvjax._density.equation.chart import Kind, Shear
from mkvjax._density.equation.system import System

from .box import about_the_start, jacobian_at

_STIFF = 30  # the ratio of the two rates
_THIN = 5  # widths by which the ridge rises, over the law's likely extent
_LONGEST = 1e3  # widths, where the slow motion hardly returns
_SAMPLES = np.linspace(-2, 2, 9)  # in extents


def ridge_of(system: System) -> Shear | None:
    if (
        system.axes < 2
        or system.shear
        or system.bouncing is not None
        or system.equation.layout.curved.any()
    ):
        return None
    field, law, centre, lengths = about_the_start(system, np.inf)
    jacobian = jacobian_at(field, law, centre, lengths / 100)
    slow, fast = np.sort(np.abs(np.linalg.eigvals(jacobian)))
    noises = field.coefficients(law, centre[None])[2:4, 0]
    for axis, other in ((1, 0), (0, 1)):
        kinds, rate = (system.sides[n].kind for n in (axis, other)), -jacobian[axis, axis]
        if next(kinds) is not Kind.FREE or next(kinds).wraps or not noises[other] > 0:
            continue
        if not 4 * rate > fast > _STIFF * slow:
            continue
        extent = np.sqrt(noises[other] / max(slow, fast / _LONGEST**2))
        places = np.tile(centre, (len(_SAMPLES), 1))
        places[:, other] = np.clip(
            centre[other] + extent * _SAMPLES, *system.sides[other].kind.bounds
        )
        for _ in range(8):  # to where the fast drift vanishes
            places[:, axis] += field.coefficients(law, places)[axis] / rate
        if not np.isfinite(places).all():
            continue
        along, heights = places[:, other] - centre[other], places[:, axis]
        factors = polynomial.polyfit(along / extent, heights, 3) / extent ** np.arange(4)
        width = np.sqrt((noises[axis] + factors[1] ** 2 * noises[other]) / rate)
        left = np.ptp(heights - polynomial.polyval(along, factors))
        if np.ptp(heights) / 4 > _THIN * max(width, left):
            return Shear(axis, float(centre[other]), *factors[1:].tolist())
    return None
