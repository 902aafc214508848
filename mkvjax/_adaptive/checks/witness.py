"""A thin run at a far shorter step than any level's, which must agree with what they give.

Where the law is stationary it is short, and its last particles are asked for the residual of the
true equation, which no scheme's fault can hide.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._adaptive.diagnosis.traits import PerOutput
from mkvjax._averages.residual import Residual
from mkvjax._base.numerics import ceil_div, power_of_two_below
from mkvjax._loop.grid import Grid
from mkvjax._loop.schedule import MOST_STEPS
from mkvjax._loop.term import Term

_STREAM = 80  # above that of any level, and of their controls
_SHARE_OF_WORK = 1 / 8
# Its step is up to this many times shorter than the first level's. More work goes into more clouds.
_MOST_DEPTH, _MOST_REPEATS = 64, 4


class Summons(NamedTuple):
    depth: int  # 1 if it only shows the first level's particles
    clouds: int

    @classmethod
    def within(cls, work: float, term: Term, levels: int) -> "Summons":
        """Beyond the levels, and for a small share of `work`. `term` is the first at its least."""
        afforded = _SHARE_OF_WORK * work / cls(1, term.clouds).term(term).cost
        depth = max(2**levels, min(power_of_two_below(afforded), _MOST_DEPTH))
        depth = min(depth, max(2, power_of_two_below(MOST_STEPS / term.grid.steps)))
        return cls(depth, term.clouds * int(np.clip(afforded / depth, 1, _MOST_REPEATS)))

    def term(self, level: Term) -> Term:
        """It has the first level's form, and so runs on its program."""
        grid = level.grid.refined(self.depth)
        if is_stationary(level):
            first, grain = grid.edges[0], grid.rows * grid.granule
            last = first + grain * max(1, ceil_div(first, 4 * grain))
            grid = Grid.cut(grid.dt, first, last, grid.rows, grid.granule)
        changes = {"grid": grid, "stops": (grid.steps,), "coefficients": (1.0,)}
        return dataclasses.replace(level, **changes, clouds=self.clouds, stream=_STREAM)


class Hearing(NamedTuple):
    depth: int
    average: Residual  # of each column of the quantity, over the run
    residual: Residual | None  # of each output, where the equation can be asked
    kept: list[Float[np.ndarray, "..."]]  # what the quantity wanted of the last particles

    def disputes(
        self, value: PerOutput, error: PerOutput, step: PerOutput, other: PerOutput
    ) -> bool:
        """The first level has a bias from its `step`, and an `other` that the witness shares."""
        slack = other + step / self.depth**0.5  # at the lowest order that is common
        found = self.average._replace(slack=slack).disputes(value, error).any()
        if self.residual is not None:
            own = slice(len(self.residual.value))
            residual = self.residual._replace(slack=self.residual.slack + other[own])
            found |= residual.disputes(value[own], error[own]).any()
        return bool(found)


def is_stationary(term: Term) -> bool:
    grid, signature = term.grid, term.stages[0].cloud.signature
    return not (grid.schedule or grid.is_tapered or signature.reads_time)
