"""How a self-interacting cloud weighs its past, by the names that methods take."""

from .base import AbstractMemory, written
from .exponential import Exponential
from .full import Full
from .window import Window

__all__ = ["MEMORIES", "AbstractMemory", "written"]

MEMORIES: dict[str, type[AbstractMemory]] = {
    "full": Full,
    "window": Window,
    "exponential": Exponential,
}
