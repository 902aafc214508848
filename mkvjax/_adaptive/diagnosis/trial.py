"""A run of the pilot: what is tried, and what it shows."""

import dataclasses
import math
from collections.abc import Mapping

from mkvjax._adaptive.checks.resolution import Resolution
from mkvjax._adaptive.loop import Retry, Value
from mkvjax._adaptive.reasons import GiveUp, Reason
from mkvjax._loop.faults import Fault
from mkvjax._steps.schemes import SCHEMES, Purpose

from .probes import Singularity
from .spectrum import Spectrum

BATCHES, BLOCK = 64, 8  # A block for each batch is the shortest run.
FEWEST_STEPS = BATCHES * BLOCK
FEWEST_PARTICLES = 32  # that pass for a mean field
# Steps are powers of two, so that plans share their runs. These ends leave room for any units.
FIRST_DT, SHORTEST_DT, LONGEST_DT = 2.0**-3, 2.0**-60, 2.0**30


@dataclasses.dataclass(frozen=True)
class Trial(Value):
    scheme: str
    particles: int
    base_particles: int  # that the plan's coarsest level would have
    dt: float = FIRST_DT
    steps: int = FEWEST_STEPS
    spacing: float = math.inf  # the longest between the times at which a wave is looked for
    longest: float = LONGEST_DT  # step that a curve's times, a forcing and the model's detail allow
    breaks: tuple[float, ...] = ()  # of a curve: the times at which a forcing switches
    # The rest is what earlier runs have taught.
    ceiling: float = LONGEST_DT
    slows_itself: bool = False  # whether the scheme does, on the way in
    start_limits_step: bool = False
    before_stiff: "Trial | None" = None  # to go back to, if the stiff scheme does not serve
    steps_over: bool = False  # a stiff part, so that only the slow one limits the step
    remark: str = ""  # what holds the step down, if that is known
    faults: int = 0
    cuts_for_events: int = 0
    blow_ups: tuple[float, ...] = ()  # their times
    enlargements: int = 0
    scatters: bool = False  # whether the clouds' means do, far more than chance would have it
    period: float | None = None
    value_settled_at: float = math.inf

    def __post_init__(self) -> None:
        for name in ("dt", "ceiling"):
            object.__setattr__(self, name, min(getattr(self, name), self.longest))

    @property
    def horizon(self) -> float:
        return self.steps * self.dt

    @property
    def purpose(self) -> Purpose:
        return SCHEMES[self.scheme].purpose

    def shortened(self, factor: int, why: str) -> "Retry[Trial] | GiveUp":
        if (dt := self.dt / factor) < SHORTEST_DT:
            return GiveUp(Reason.NO_STEP)
        return Retry(self.but(dt=dt, ceiling=self.dt / 2), f"{why}, so dt is cut to {dt:.3g}.")

    def switched(self, scheme: str, why: str) -> "Retry[Trial]":
        trial = self.but(scheme=scheme, steps=FEWEST_STEPS, blow_ups=())
        return Retry(trial, f"{why}, so the scheme is {scheme}, with dt = {self.dt:.3g}.")


@dataclasses.dataclass(frozen=True)
class Symptoms(Value):
    """The defaults are those of a run that is sound and has settled."""

    schemes: Mapping[Purpose, str]  # that may be switched to
    singularity: Singularity | None = None
    reads_atoms: bool = False
    budget_left: float = 1.0  # as a share
    had_finite_run: bool = True
    failed_at: int | None = None  # the step by which it diverged. Nothing below `fault` is then set
    fault: Fault | None = None
    flaw: GiveUp | None = None  # of the potential or of the observable
    spectrum: Spectrum | None = None
    # The share of the drift that is new after a step: about `rate * dt` for a linear model.
    renewal: float = 0.2
    first_renewal: float = 0.2  # on the way in from the start
    push: float = 0.0  # how far the drift moves a particle in a step
    drift_changes: bool = True
    is_strained: bool = False  # whether events befall particles in too many of the steps
    shares_noise: bool = False  # among the particles of a cloud, which then rightly scatter
    period: float | None = None  # of a lasting wave in the law
    is_aliased: bool = False  # whether another step gives another period
    sees_every_step: bool = True  # in looking for that wave
    is_rigid: bool = False  # whether only steady phases take part in it
    scatter: float = 0.0  # the variance of the clouds' means, over that among their particles
    batch_noise: float = 0.0  # the variance that batches add to a step, over the noise's own
    batches_scatter: bool = False  # the clouds' means, more than their own particles do
    value_settled: bool = True
    value_grows: bool = False
    state_settled: bool = True
    resolution: Resolution | None = None  # only where the average has settled
    tol: float = math.inf
