"""Time-stepping schemes, by the names that methods take."""

from mkvjax._problem.equation import Equation

from .baoab import BAOAB
from .base import AbstractScheme, Purpose
from .euler import Euler
from .exponential import Exponential
from .leimkuhler_matthews import LeimkuhlerMatthews
from .lognormal import Lognormal
from .runge_kutta import RungeKutta
from .tamed_euler import TamedEuler

SCHEMES: dict[str, AbstractScheme] = {
    "euler": Euler(),
    "tamed-euler": TamedEuler(),
    "leimkuhler-matthews": LeimkuhlerMatthews(),
    "baoab": BAOAB(),
    "exponential": Exponential(),
    "runge-kutta": RungeKutta(),
    "lognormal": Lognormal(),
}


def scheme_for(purpose: Purpose, equation: Equation, for_a_curve: bool = False) -> str | None:
    """Of the schemes with this purpose that serve the equation, that of the highest order."""
    made_for_it = [name for name, scheme in SCHEMES.items() if scheme.purpose is purpose]
    made_for_it = [name for name in made_for_it if not (for_a_curve and SCHEMES[name].shares_noise)]
    serving = [name for name in made_for_it if SCHEMES[name].refusal(equation) is None]
    return max(serving, key=lambda name: SCHEMES[name].order, default=None)
