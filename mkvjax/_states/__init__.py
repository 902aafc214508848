"""Finds the fixed points of a map with an error, and follows them as a parameter changes."""

from .curves import ContinuationState
from .density import DensityMap
from .frozen import FrozenMap
from .maps import AbstractMap, Lost, Sweep
from .reach import with_range
from .reports import draw_diagram, find_states
from .results import Diagram, StationaryStates

__all__ = [
    "AbstractMap",
    "ContinuationState",
    "DensityMap",
    "Diagram",
    "FrozenMap",
    "Lost",
    "StationaryStates",
    "Sweep",
    "draw_diagram",
    "find_states",
    "with_range",
]
