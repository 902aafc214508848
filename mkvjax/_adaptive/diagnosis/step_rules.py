"""The rules that choose a scheme and its step, in the order in which they are asked."""

import math

from mkvjax._adaptive.loop import Action, Note, Retry, Rule
from mkvjax._adaptive.reasons import GiveUp, Reason
from mkvjax._base.numerics import power_of_two_below
from mkvjax._steps.schemes import Purpose

from .trial import BLOCK, FEWEST_STEPS, FIRST_DT, LONGEST_DT, SHORTEST_DT, Symptoms, Trial

# A run that fails this early has failed on its way in from the start.
_AT_ONCE = 8 * BLOCK
# Steps 64 times shorter have then not kept the particles from where the model fails.
_MOST_FAULTS = 6
_MOST_CUTS_FOR_EVENTS = 12  # Steps are then a million times shorter.
# An unstable step fails at another time when it is halved, and a true blow-up at the same one.
_BLOW_UPS, _SAME_TIME = 4, 1.5
# Wider than a factor 2, so that it holds a power of two. At its top, Euler's variance is a fifth
# too large, which two finer levels can still measure.
_LEAST_RENEWAL, _MOST_RENEWAL = 0.12, 0.33
_OVERSHOOT = 0.6  # The way in need not be accurate, only well short of 1, where a step overshoots.
_LARGEST_CHANGE = 8  # of a step at once, as a renewal saturates at 1 and drowns in noise near 0
_TAMED = 1 / 4  # From a push of this size on, taming takes a fifth of it.
# In fast relaxation times a step. The gap between them keeps the choice from flapping.
_WORTHWHILE_STIFFNESS, _LEAST_STIFFNESS = 2.0, 0.5
_FINEST_LEVEL = 4  # times shorter steps than the first, among the fewest levels
_MOST_UNSEEN = 1 / 4  # Of the tolerance: such a bias takes a sixteenth of its square.
_RADIANS_A_STEP = 0.5  # Runge and Kutta's step then loses 1e-4 of a radius.


def names_a_fault(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """A shorter step may keep particles from where the model fails, but not for ever."""
    if seen.fault is None:
        return seen.flaw
    if seen.fault.is_certain or trial.faults + 1 >= _MOST_FAULTS:
        return GiveUp(Reason.MODEL_FAILS, text=seen.fault.text)
    return Note(trial.but(faults=trial.faults + 1))


def shortens_after_divergence(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if (step := seen.failed_at) is None:
        return None
    if step <= _AT_ONCE:
        limits = trial.start_limits_step or not seen.had_finite_run
        trial = trial.but(blow_ups=(), start_limits_step=limits, steps=FEWEST_STEPS)
        # Where three halvings have not brought it past its first block, the units are far off.
        is_far_off = step <= BLOCK and trial.dt < FIRST_DT / 4
        return trial.shortened(_LARGEST_CHANGE if is_far_off else 2, "The pilot diverged at once")
    times = (*trial.blow_ups, step * trial.dt)[-_BLOW_UPS:]
    if len(times) == _BLOW_UPS and max(times) < _SAME_TIME * min(times):
        return GiveUp(Reason.BLOWS_UP, time=times[-1])
    # Far enough to meet the same trouble again, if it was not the step's fault.
    steps = max(FEWEST_STEPS, 8 * power_of_two_below(step))
    trial = trial.but(blow_ups=times, start_limits_step=False, steps=steps)
    return trial.shortened(2, f"The pilot diverged by time {times[-1]:.3g}")


def resolves_the_events(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if not seen.is_strained:
        return None
    if trial.cuts_for_events == _MOST_CUTS_FOR_EVENTS:
        return GiveUp(Reason.EVENTS)
    remark = "Steps must be short for the events."
    trial = trial.but(cuts_for_events=trial.cuts_for_events + 1, remark=remark)
    factor = 2 if trial.cuts_for_events <= _MOST_CUTS_FOR_EVENTS // 3 else 4
    return trial.shortened(factor, "Events befall particles in too many of the steps")


def declines_a_singular_kernel(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if seen.singularity and not seen.singularity.is_integrable:
        return GiveUp(Reason.SINGULAR, singularity=seen.singularity)


def follows_a_rotation(trial: Trial, seen: Symptoms) -> Action[Trial]:
    scheme, spectrum = upgrade(trial, seen, Purpose.ROTATING), seen.spectrum
    if scheme and spectrum and spectrum.rotates:
        # What held the step down was Euler's spiral.
        dt = rounded(_RADIANS_A_STEP / spectrum.fastest_rate)
        return trial.but(dt=dt, ceiling=LONGEST_DT).switched(scheme, "The particles rotate")


def steps_over_a_stiff_part(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """A stiff scheme that the user has fixed takes its long step in the same way."""
    scheme = trial.scheme if trial.purpose is Purpose.STIFF else upgrade(trial, seen, Purpose.STIFF)
    if scheme is None or seen.spectrum is None or trial.before_stiff:
        return None
    dt = min(trial.longest, _stiff_step(seen))
    if dt * seen.spectrum.fastest_rate >= _WORTHWHILE_STIFFNESS:
        stiff = trial.but(dt=dt, ceiling=LONGEST_DT, before_stiff=trial, steps_over=True)
        return stiff.switched(scheme, "The model has a stiff linear part")


def keeps_to_the_slow_part(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if not trial.steps_over or (before := trial.before_stiff) is None:
        return None
    dt = min(trial.ceiling, _stiff_step(seen))
    if seen.spectrum is None or dt * seen.spectrum.fastest_rate < _LEAST_STIFFNESS:
        remark = "The model is stiff, and steps must resolve its nonlinear fast part."
        trial = trial.but(dt=before.dt, ceiling=before.ceiling, remark=remark, steps_over=False)
        return trial.switched(before.scheme, "The fast part is not linear after all")
    if dt != trial.dt:
        trial = trial.but(dt=dt, ceiling=dt if dt < trial.dt else trial.ceiling)
        return Retry(trial, f"The slow part allows dt = {dt:.3g}.")


def renews_a_little_in_a_step(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """Brings the step to where the drift changes a little in one step, but not much."""
    if trial.steps_over:
        return None
    renewal, why = seen.renewal, f"A step renews {seen.renewal:.0%} of the drift"
    if renewal > _MOST_RENEWAL:
        factor = 2 * power_of_two_below(renewal / _MOST_RENEWAL)
        return trial.shortened(min(factor, _LARGEST_CHANGE), why)
    if seen.first_renewal > _OVERSHOOT and not trial.slows_itself:
        return trial.but(start_limits_step=True).shortened(2, "The first steps overshoot")
    # A longer step would gain nothing without a drift, or once taming has set in.
    could_gain = seen.drift_changes and (trial.purpose is not Purpose.STEEP or seen.push < _TAMED)
    if renewal < _LEAST_RENEWAL and trial.dt < trial.ceiling and could_gain:
        # The root, because an oscillation renews the drift as dt^2.
        share = max(math.sqrt(renewal / _LEAST_RENEWAL), 1 / _LARGEST_CHANGE)
        dt = min(trial.ceiling, trial.dt * 2 * power_of_two_below(1 / share))
        return Retry(trial.but(dt=dt), f"{why}, so dt is raised to {dt:.3g}.")


def tames_a_far_start(trial: Trial, seen: Symptoms) -> Action[Trial]:
    scheme = upgrade(trial, seen, Purpose.STEEP)
    if scheme and trial.start_limits_step and seen.renewal < _LEAST_RENEWAL / _LARGEST_CHANGE:
        why = "Only the way in from the start needs so short a step"
        return trial.but(ceiling=LONGEST_DT).switched(scheme, why)


def resolves_the_detail(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """It is asked last, where the particles are as near to their law as this step brings them."""
    if seen.resolution is None:
        return None
    # It is enough that the finest of the first levels sees it. If that does not, all are made to.
    if _FINEST_LEVEL * (dt := seen.resolution.longest_step(_MOST_UNSEEN * seen.tol)) >= trial.dt:
        return None
    if dt < SHORTEST_DT:
        return GiveUp(Reason.NO_STEP)
    remark = f"The {seen.resolution.culprit} varies within a step, so steps must resolve that."
    trial = trial.but(longest=dt, steps=FEWEST_STEPS, start_limits_step=False, remark=remark)
    return Retry(trial.but(value_settled_at=math.inf), f"{remark} That is dt = {dt:.3g}.")


STEP_RULES: list[Rule[Trial, Symptoms]] = [
    names_a_fault,
    shortens_after_divergence,
    resolves_the_events,
    declines_a_singular_kernel,
    follows_a_rotation,
    steps_over_a_stiff_part,
    keeps_to_the_slow_part,
    renews_a_little_in_a_step,
    tames_a_far_start,
]


def upgrade(trial: Trial, seen: Symptoms, purpose: Purpose) -> str | None:
    """Only a scheme of no special purpose gives way to another."""
    return seen.schemes.get(purpose) if trial.purpose is Purpose.ANY else None


def _stiff_step(seen: Symptoms) -> float:
    longest = seen.spectrum.longest_stiff_step() if seen.spectrum else 0
    return FIRST_DT if longest == math.inf else longest and rounded(longest)


def rounded(dt: float) -> float:
    return 2.0 ** math.floor(math.log2(dt))
