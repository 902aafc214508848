"""A round of the levels: what is to be run, and what it shows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._adaptive.checks.witness import Hearing, Summons
from mkvjax._adaptive.diagnosis.traits import PerOutput, Traits
from mkvjax._adaptive.interface import Adaptive
from mkvjax._adaptive.loop import Action, Retry, Value
from mkvjax._adaptive.reasons import GiveUp, Reason
from mkvjax._estimators import Multilevel
from mkvjax._loop.faults import Fault
from mkvjax._loop.pace import Pace
from mkvjax._loop.term import Term
from mkvjax._problem.problem import Problem

from .assessment import FEWEST_LEVELS, Assessment, Level, Levels, Mean, assess


class Price(NamedTuple):
    """Of one cloud of a level, and the counts in which its clouds come."""

    cost: int
    effort: float  # in units that are nearer to time
    unit: int
    fewest: int


@dataclasses.dataclass(frozen=True, eq=False)
class Average(Value):
    """What is estimated: the observable's average. Another quantity extends this."""

    start_bias: PerOutput
    rounding: PerOutput
    takes_controls = True
    takes_a_mesh = True

    def run_as(self, base: Multilevel, problem: Problem) -> Multilevel:
        """The plan's coarsest level, with what else the quantity needs of it."""
        return base

    def observed_by(self, term: Term) -> Term:
        """The term whose columns are the quantity's. Those of the average come first."""
        return term

    def biases(self, surest: Level) -> dict[str, PerOutput]:
        """For each column those that more levels would not shrink, by the names of `Errors`."""
        return {"start": self.start_bias, "rounding": self.rounding}

    def unseen(self, bias: PerOutput, share: float, surest: Level) -> PerOutput:
        """For each column, given the average's own from detail, and the share that the law's is."""
        return bias

    def kept(self, x: Float[np.ndarray, "clouds *copies n d"]) -> list[np.ndarray]:
        """Of a witness's last particles: those of the average, and what else the quantity needs."""
        return [x]

    def revise(self, course: "Course", seen: "Evidence") -> "Action[Course]":
        """The quantity's own rule."""

    def after_divergence(self) -> "Average":
        return self


@dataclasses.dataclass(frozen=True)
class Course(Value):
    base: Multilevel
    quantity: Average
    is_sparing: bool = False  # whether levels open with very few clouds
    may_try_controls: bool = False
    clouds: tuple[int, ...] = ()  # the fewest that each level is to have
    depth: int = 0  # the levels to open, if an earlier course has shown that more are needed
    coarser: Mean | None = None  # the step's correction below level 1, from a coarser plan
    revisions: tuple[Reason, ...] = ()  # by what it would give up for, were they too many
    witness: Summons | None = None
    plain: "Course | None" = None  # to go back to, while controls are on trial
    may_try_a_mesh: bool = True
    exact: "Course | None" = None  # to go back to, while a mesh is on trial
    mesh_bias: PerOutput | float = 0.0  # as that trial has bounded it
    sound: "Course | None" = None  # the latest that has measured its bias and passed the checks

    def anew(self, quantity: Average | None = None, **changes: Any) -> "Course":
        """Without any levels, and with these changes to the coarsest."""
        base, quantity = dataclasses.replace(self.base, **changes), quantity or self.quantity
        fresh = {"clouds": (), "depth": 0, "coarser": None, "witness": None}
        fresh |= {"plain": None, "exact": None}
        return self.but(base=base, quantity=quantity, **fresh)

    def revised(
        self, words: str, most: int, else_: GiveUp, reason: Reason | None = None
    ) -> "Action[Course]":
        """One more try, unless there have been `most` for the same reason."""
        reason = reason or else_.reason
        if self.revisions.count(reason) >= most:
            return else_
        sound = self.sound if reason.leaves_trust else None
        return Retry(self.but(revisions=(*self.revisions, reason), sound=sound), words)


@dataclasses.dataclass(frozen=True)
class Evidence(Value):
    method: Adaptive
    traits: Traits
    pace: Pace
    levels: Levels
    price: Callable[[int], Price]  # of any level, also one that is not open
    fitting_cost: Callable[[], int] = lambda: 0  # of controls
    others: dict[str, PerOutput] = dataclasses.field(default_factory=dict)  # the quantity's biases
    cost_left: float = np.inf
    dtype: str = "float32"
    diverged: bool = False  # Nothing is then known of the levels.
    fault: Fault | None = None
    remembers_start: bool = False  # whether the coarsest level shows a trend
    summons: Callable[[], Summons] | None = None  # for a witness that the work so far affords
    hearing: Hearing | None = None
    step_cost: int = 0  # of one of its clouds
    # For each output, the effort that fitted controls take to a given variance, over that without.
    control_gain: Float[np.ndarray, " outputs"] | None = None
    # The effort of the first levels on a mesh, over that without. It is 1 where none can serve.
    mesh_share: Callable[[], float] = lambda: 1.0
    mesh_bias: PerOutput | None = None  # on its trial. It is infinite if the mesh has missed.

    @property
    def tol(self) -> float:
        return self.method.tol

    @functools.cached_property
    def assessment(self) -> Assessment | None:
        """None until the levels can measure their bias."""
        if len(self.levels.each) < FEWEST_LEVELS:
            return None
        return assess(self.levels, np.sum([*self.others.values()], 0), self.tol)

    def cost_of_opening(self, count: int, first: int = 0) -> int:
        return sum(price.cost * price.fewest for price in map(self.price, range(first, count)))
