"""Chooses a method's parameters from a tolerance."""

from .allocation import giles_counts
from .assessment import bias_beyond
from .attempt import check_is_plain
from .budget import Budget, GiveUp
from .diagnosis import find_step
from .interface import Adaptive, AdaptiveResult, Solved

__all__ = [
    "Adaptive",
    "AdaptiveResult",
    "Budget",
    "GiveUp",
    "Solved",
    "bias_beyond",
    "check_is_plain",
    "find_step",
    "giles_counts",
]
