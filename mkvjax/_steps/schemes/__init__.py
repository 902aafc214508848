"""Time-stepping schemes, by the names that methods take."""

from .baoab import BAOAB
from .base import AbstractScheme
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
