"""What kind of model it is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from mkvjax._base.threefry import Words
from mkvjax._loop.devices import Placement
from mkvjax._problem.equation import Equation
from mkvjax._problem.problem import Problem

from .budget import Budget
from .pilot import Pilot


class FoundStep(NamedTuple):
    equation: Equation
    scheme: str
    dt: float
    is_frozen: Bool[np.ndarray, " d"]


def find_step(problem: Problem, key: Words, placement: Placement, budget: Budget) -> FoundStep:
    """Goes only as far as a scheme and its step."""
    pilot = Pilot(problem, 1.0, key, placement, budget)
    is_frozen = pilot.find_step().is_frozen
    return FoundStep(pilot.equation, pilot.stepping.scheme, pilot.stepping.dt, is_frozen)
