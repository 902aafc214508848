"""Time-stepping schemes, by the names that methods take."""

from .base import AbstractScheme
from .euler import Euler
from .leimkuhler_matthews import LeimkuhlerMatthews
from .tamed_euler import TamedEuler

SCHEMES: dict[str, AbstractScheme] = {
    "euler": Euler(),
    "tamed-euler": TamedEuler(),
    "leimkuhler-matthews": LeimkuhlerMatthews(),
}
