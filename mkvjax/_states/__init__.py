"""Finds the fixed points of a map with an error, and follows them as a parameter changes."""

from .curves import ContinuationState
from .frozen import FrozenMap
from .maps import Sweep
from .reports import draw_diagram, find_states
from .results import Diagram, StationaryStates

__all__ = [
    "ContinuationState",
    "Diagram",
    "FrozenMap",
    "StationaryStates",
    "Sweep",
    "draw_diagram",
    "find_states",
]
