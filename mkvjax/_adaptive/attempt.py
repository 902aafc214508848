"""An adaptive run: its diagnosis, its plan and its levels, however far it gets."""

import functools
from collections.abc import Callable

import numpy as np

from mkvjax._base.threefry import Words
from mkvjax._loop.devices import Placement
from mkvjax._problem.problem import Problem

from .budget import Budget
from .diagnosis.curve import CurvePilot
from .diagnosis.pilot import Pilot
from .interface import AdaptiveResult, Solved
from .levels import rules as levels
from .levels.course import Average
from .levels.hierarchy import Hierarchy
from .loop import Accept, follow
from .plan import plan_for, plan_for_a_curve
from .reasons import GiveUp
from .report import Best, result_of

# Of the pilot's scheme and step.
StateSolver = Callable[[str, float], Solved | None]


def pilot_for(problem: Problem, key: Words, placement: Placement, budget: Budget) -> Pilot:
    return (CurvePilot if problem.times else Pilot)(problem, key, placement, budget)


def attempt(
    pilot: Pilot,
    start_tol: float,
    quantity_of: Callable[[Average], Average] = lambda average: average,
    solver: StateSolver | None = None,
) -> tuple[AdaptiveResult, Best]:
    """The start is to be forgotten to within `start_tol`."""
    scheme, best = pilot.first.scheme, None
    why = "as asked" if pilot.budget.method.scheme else f"for {pilot.first.purpose.value}"
    history = [f"The pilot begins with the scheme {scheme}, {why}."]

    @functools.cache
    def solve() -> Solved | None:
        signature = pilot.equation.signature
        has_states = not (signature.reads_atoms or signature.reads_time or signature.common_motions)
        if not (solver and pilot.latest and signature.reads_features and has_states):
            return None
        solved = solver(pilot.latest[0].scheme, pilot.latest[0].dt)
        outcome = "solves for" if solved else "tries in vain to solve for"
        history.append(f"The clouds are slow, so it {outcome} the state that they approach.")
        return solved

    with np.errstate(all="ignore"):
        look = functools.partial(pilot.look, tol=start_tol)
        trial, end = follow(pilot.rules, pilot.first, look, solve, history)
        if isinstance(end, Accept):
            traits = pilot.traits(trial, start_tol)
            hierarchy = Hierarchy(pilot, traits)
            times, pace = pilot.problem.times, pilot.budget.pace
            course, words = (
                plan_for_a_curve(traits, times[-1]) if times else plan_for(traits, start_tol, pace)
            )
            history.append(words)
            course = course.but(quantity=quantity_of(course.quantity))
            course, end = follow(levels.RULES, course, hierarchy.look, solve, history)
            holds = end.reason.leaves_trust if isinstance(end, GiveUp) else isinstance(end, Accept)
            if course.sound and holds:
                best = Best.of_levels(hierarchy, course.sound, pilot.problem)
        best = best or Best.of_the_pilot(pilot)
        return result_of(best, end, pilot, trial, history), best
