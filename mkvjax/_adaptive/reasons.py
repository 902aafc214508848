"""Why a tolerance may be out of reach."""

import enum
from typing import Any


class Reason(enum.Enum):
    """Each has its message, with blanks for the details."""

    BUDGET = "the budget, {name} = {limit:g}, does not suffice. Raise it, or raise tol."
    MEMORY = "finer clouds do not fit. {text}"
    MODEL_FAILS = "{text}"
    OBSERVABLE_FAILS = "the observable is NaN or infinite at some particles."
    SINGULAR = (
        "{singularity} Close encounters then leave a bias however short the step. Soften the "
        "kernel, as with r / (r^2 + a^2) for 1 / r."
    )
    NO_STEP = (
        "the run diverges however short the step. Check that the drift and the diffusion are "
        "finite at x0, and where particles coincide."
    )
    BLOWS_UP = (
        "the particles blow up near time {time:.3g} whatever the step, so the model seems to have "
        "no invariant measure, and no law beyond that time."
    )
    EVENTS = (
        "events befall the same particles in every step, however short. A rate is too high for any "
        "step, where a Barrier would serve; or a barrier's `to` leaves particles on it."
    )
    DRIFTS = (
        "the average still drifts steadily at time {time:.3g}. The model may have no invariant "
        "measure, or may forget its start extremely slowly."
    )
    UNSETTLED = (
        "the average has not settled by time {time:.3g}, after {steps:,} steps, and the budget "
        "does not suffice to look further: raise max_seconds or max_cost.{drifts}"
    )
    DISAGREE = (
        "clouds of {particles:,} particles still disagree. The model may be at a critical point, "
        "or x0 may lie between several phases: start within one."
    )
    DIVERGES = "some clouds, or their observable, are not finite even with short steps."
    STRAYS = (
        "some clouds of {particles:,} particles still stray far from the others, as they do "
        "between phases, or if the observable has very heavy tails."
    )
    REMEMBERS_START = (
        "the average still drifts after a burn-in of {burn_in:.3g}. The model forgets its start "
        "very slowly, or has no invariant measure."
    )
    BIAS_REMAINS = "finer steps and larger clouds do not remove the bias."
    DISPUTED = (
        "the levels agree with each other, but not with a run at a far shorter step, or not with "
        "the equation's own residual. The scheme may not suit the model, as scheme='euler' would "
        "show, or the start may linger unseen."
    )
    ROUNDING = (
        "{dtype} rounding alone is about {size:.1g}. Raise tol, shift the observable towards "
        "zero, or run in float64."
    )
    WIDTH_ROUNDED = (
        "a difference that is narrow enough is lost in {dtype} rounding. Raise tol, or run in "
        "float64."
    )
    NO_SLOPE = "narrower differences do not settle. The average may have no slope here."

    @property
    def leaves_trust(self) -> bool:
        """Whether the errors that earlier levels have measured still hold."""
        return self in (Reason.BUDGET, Reason.MEMORY, Reason.BIAS_REMAINS, Reason.ROUNDING)


class GiveUp(Exception):
    """A rule returns it, and a budget that is spent raises it."""

    def __init__(self, reason: Reason, **details: Any):
        super().__init__(reason.value.format(**details))
        self.reason = reason
