"""Proves, where it can, that two-point increments change no average.

They match a normal's first three moments. So if the drift is affine in the particle, the noise
constant and the features affine, an observable of degree at most 3 has the same mean under
both. In any other case the difference is of order dt, and no coupled level could measure it.
"""

from mkvjax._problem.equation import Equation
from mkvjax._trace.degree import degree_of


def two_point_is_exact(equation: Equation) -> bool:
    signature, programs = equation.signature, equation.programs
    if signature.reads_atoms or not signature.constant_noise or not equation.layout.free.all():
        return False
    most = {"drift": 1, "f": 3, "features": 1}
    return all(degree_of(programs[name]) <= most[name] for name in most.keys() & programs)
