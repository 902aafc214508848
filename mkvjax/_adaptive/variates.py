"""Whether control variates pay, and whether they really average to zero."""

import copy
import dataclasses

import numpy as np

from mkvjax._estimators import Multilevel
from mkvjax._estimators.training import cost_of
from mkvjax._steps.schemes import SCHEMES

from .assessment import FEWEST_LEVELS, assess_as
from .hierarchy import Hierarchy, effort_of
from .proposal import Reference

# The levels above the coarsest, and the room left for the bias, multiply its work by about this.
_WORK_OF_ALL_LEVELS = 8
# Fitting them, and their longer programs, take as long as this many compilations.
_COMPILATIONS = 3
# In standard errors: the mean of valid controls is never this far from zero.
_SURELY = 5


def with_controls(base: Multilevel) -> Multilevel:
    """The variance that they leave falls faster than 1/N, so clouds are larger."""
    return dataclasses.replace(
        base, particles=2 * base.particles, controls=True, increments="gaussian"
    )


def without_controls(base: Multilevel) -> Multilevel:
    return dataclasses.replace(base, controls=None)


def may_serve(plain: Hierarchy, reference: Reference) -> bool:
    """The generator says nothing of a law that oscillates, or of a particle's own parameters."""
    base, equation = plain.base, plain.term(0).stages[0].cloud.equation
    if not SCHEMES[base.scheme].takes_controls or base.taper or equation.is_opaque:
        return False
    return reference.is_random and not reference.lasting_variance.any()


def forecast(plain: Hierarchy, reference: Reference, tol: float) -> float:
    """The effort that the tolerance would take without controls, from the pilot."""
    base = plain.base
    variance = reference.long_run_variance.max() / base.particles / (base.horizon - base.burn_in)
    return _WORK_OF_ALL_LEVELS * variance / tol**2 * plain.effort(0)


def are_worth_a_try(plain: Hierarchy, effort: float) -> bool:
    budget = plain.budget
    enough = min(_COMPILATIONS * budget.pace.compilation, budget.cost_left)
    return plain.is_coupled and effort > enough


def controlled(plain: Hierarchy, reference: Reference) -> Hierarchy | None:
    """A hierarchy with fitted controls, if they save more than they cost."""
    budget, hierarchy = (
        plain.budget,
        plain.anew(with_controls(plain.base), is_sparing=not plain.budget.pace.is_wide),
    )
    least = cost_of([hierarchy.base._level(plain.problem, 0)])
    if least + plain.anew(plain.base).cost_of_opening(FEWEST_LEVELS) > budget.cost_left:
        return None
    controls, left = hierarchy.training
    variances = reference.long_run_variance
    term = plain.term(0)
    slowdown = effort_of(term, controls) / effort_of(term, None)
    return hierarchy if slowdown * (left * variances).max() < variances.max() else None


def are_biased(hierarchy: Hierarchy, rounding: np.ndarray, tol: float) -> bool:
    """Whether the controls' own mean surely stays away from zero, as the levels get finer."""
    alone = copy.copy(hierarchy)
    alone.samples = [each._replace(means=each.controls) for each in hierarchy.samples]
    found = assess_as(alone, rounding, extrapolate=True)
    doubt = _SURELY * np.hypot(found.sampling, found.doubt) + 2 * found.bias
    return bool(np.any(np.abs(found.value) > doubt + tol / 10))
