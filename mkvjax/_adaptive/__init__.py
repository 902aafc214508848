"""Chooses a method's parameters from a tolerance: a diagnosis, a plan, and then its levels."""

from .attempt import attempt, pilot_for
from .budget import Budget
from .diagnosis.pilot import Pilot, check_is_plain, find_step, pilot_equation
from .interface import Adaptive, AdaptiveResult, Solved
from .levels.assessment import bias_beyond
from .reasons import GiveUp

__all__ = [
    "Adaptive",
    "AdaptiveResult",
    "Budget",
    "GiveUp",
    "Pilot",
    "Solved",
    "attempt",
    "bias_beyond",
    "check_is_plain",
    "find_step",
    "pilot_equation",
    "pilot_for",
]
