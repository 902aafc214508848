"""Solves the Fokker-Planck equation on a grid, in one or two dimensions."""

from .equation.system import equation_of
from .failures import NotServed
from .host import on_the_host
from .interface import DensityResult, FokkerPlanck
from .plans import is_transformed, planned
from .solution import budget_of, exact_problem, solved

__all__ = [
    "DensityResult",
    "FokkerPlanck",
    "NotServed",
    "budget_of",
    "equation_of",
    "exact_problem",
    "is_transformed",
    "on_the_host",
    "planned",
    "solved",
]
