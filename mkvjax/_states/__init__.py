"""Finds stationary states, stable or not, and follows them as a parameter changes."""

from .interface import branches, stationary_states
from .results import Diagram, StationaryStates

__all__ = ["Diagram", "StationaryStates", "branches", "stationary_states"]
