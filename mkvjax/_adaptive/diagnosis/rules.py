"""The rules that, once the step is right, run the pilot until it has forgotten its start."""

import math

from mkvjax._adaptive.loop import Accept, Action, Note, Retry, Rule, Solve
from mkvjax._adaptive.reasons import GiveUp, Reason
from mkvjax._base.numerics import power_of_two_below
from mkvjax._loop.schedule import MOST_STEPS
from mkvjax._steps.schemes import Purpose

from .step_rules import STEP_RULES, resolves_the_detail, upgrade
from .trial import FEWEST_PARTICLES, FEWEST_STEPS, Symptoms, Trial

_STEPS_OF_A_QUICK_CYCLE = 64  # With fewer, Euler's step winds a radius up by a third in a turn.
_LOOKS_IN_A_CYCLE = 8
# The scatter of 20 independent particles. Clouds with more are no mean field.
_LOOSEST_CONCENTRATION = 0.05
# Times the scatter of independent particles, which no case away from a critical point reaches.
_WIDE_SCATTER = 10
_GROWTH = 4  # of the particles or the horizon, which halves the noise
_MOST_ENLARGEMENTS = 2  # Each makes a pair sum 16 times dearer. Features alone get one more.
_STEPS_OF_ENDLESS_GROWTH = 2**16  # some 10,000 of the drift's own times
_LONG_RUN = 8 * FEWEST_STEPS  # From here on the pilot is no longer cheap beside the levels.
_BUDGET_TO_LOOK_FURTHER = 0.8  # The next run takes three times as much as all so far.
# In the observable's own horizons. A state that has not settled by then is taken to have a free
# direction that the observable ignores, such as the phase of an oscillator.
_PATIENCE = 16
# Of the noise's own variance. It biases a variance as much as the longest step that is taken.
_MOST_BATCH_NOISE = 0.25


def resolves_an_aliased_wave(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if not seen.is_aliased:
        return None
    trial, why = trial.but(period=None), "The law has a wave whose period changes with the step"
    if seen.sees_every_step:
        return trial.shortened(2, why)
    return Retry(trial.but(spacing=trial.dt), f"{why}, so it is watched at every step.")


def notes_a_period(trial: Trial, seen: Symptoms) -> Action[Trial]:
    is_news = seen.period and not trial.period
    trial = trial.but(period=seen.period, spacing=(seen.period or math.inf) / _LOOKS_IN_A_CYCLE)
    return Note(trial, f"The law has a period of {seen.period:.3g}." if is_news else "")


def follows_a_quick_cycle(trial: Trial, seen: Symptoms) -> Action[Trial]:
    scheme = upgrade(trial, seen, Purpose.ROTATING)
    is_quick = seen.period and seen.period < _STEPS_OF_A_QUICK_CYCLE * trial.dt
    if scheme and is_quick and not seen.is_rigid:
        return trial.switched(scheme, "The law swings in few steps")


def notes_a_wide_scatter(trial: Trial, seen: Symptoms) -> Action[Trial]:
    scatters = trial.enlargements > 0 or seen.scatter * trial.particles > _WIDE_SCATTER
    return Note(trial.but(scatters=scatters and not seen.shares_noise))


def steadies_clouds_that_batches_shake(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """A batch moves a cloud as a whole, however large, and could throw it out of its phase."""
    if seen.batches_scatter and not seen.shares_noise and seen.scatter > _LOOSEST_CONCENTRATION:
        factor = _GROWTH if seen.scatter > 2 * _LOOSEST_CONCENTRATION else 2
        return _finer(trial, factor, "Batches scatter the clouds' means")


def solves_where_larger_clouds_scatter(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if trial.enlargements and seen.scatter > _LOOSEST_CONCENTRATION and not seen.period:
        return Solve()


def enlarges_clouds_that_scatter(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if seen.scatter <= _LOOSEST_CONCENTRATION or seen.shares_noise:
        return None
    if trial.enlargements == _MOST_ENLARGEMENTS + (not seen.reads_atoms):
        return GiveUp(Reason.DISAGREE, particles=trial.particles)
    # Clouds that read features alone begin as large as the coarsest level's.
    base = trial.base_particles * (_GROWTH if seen.reads_atoms or trial.enlargements else 1)
    larger = trial.but(particles=_GROWTH * trial.particles, base_particles=base)
    words = f"The clouds' means scatter widely, so the pilot takes {larger.particles:,} particles."
    return Retry(larger.but(enlargements=trial.enlargements + 1), words)


def waits_for_the_value(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if seen.value_settled:
        return Note(trial.but(value_settled_at=min(trial.value_settled_at, trial.horizon)))
    if trial.steps >= _STEPS_OF_ENDLESS_GROWTH and seen.value_grows:
        return GiveUp(Reason.DRIFTS, time=trial.horizon)
    if seen.budget_left < _BUDGET_TO_LOOK_FURTHER:
        drifts = " It still drifts steadily, as without an invariant measure." * seen.value_grows
        return GiveUp(Reason.UNSETTLED, time=trial.horizon, steps=trial.steps, drifts=drifts)
    return _longer(trial.but(value_settled_at=math.inf), _GROWTH, "average")


def quietens_the_batches(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """Only now, as they are noisier on the way in."""
    if seen.batch_noise <= _MOST_BATCH_NOISE:
        return None
    factor = min(2 * power_of_two_below(seen.batch_noise / _MOST_BATCH_NOISE), _GROWTH)
    return _finer(trial, factor, f"Batches add {seen.batch_noise:.0%} to the noise's variance")


def spares_particles_that_share_a_batch(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """Beyond as many as its noise is worth, they make a cloud's mean no surer."""
    if seen.batch_noise and not (seen.reads_atoms or trial.enlargements):
        worth = max(FEWEST_PARTICLES, power_of_two_below(2 / seen.batch_noise))
        return Note(trial.but(base_particles=min(trial.particles, worth)))


def spares_particles_that_share_a_noise(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """Once their own noise is far less than the common one, only more clouds lower the variance."""
    if seen.shares_noise and seen.scatter and not seen.reads_atoms:
        worth = max(FEWEST_PARTICLES, power_of_two_below(_WIDE_SCATTER / seen.scatter))
        return Note(trial.but(base_particles=min(trial.base_particles, worth)))


def keeps_the_coarsest_clouds_together(trial: Trial, seen: Symptoms) -> Action[Trial]:
    """A curve's levels have no settled phase to be held against, so the pilot's scatter decides."""
    if not seen.shares_noise:
        fewest = power_of_two_below(_WIDE_SCATTER * seen.scatter * trial.particles)
        return Note(trial.but(base_particles=max(trial.base_particles, fewest)))


def waits_for_the_state(trial: Trial, seen: Symptoms) -> Action[Trial]:
    if seen.state_settled:
        return Accept(f"The pilot has settled by time {trial.horizon:.3g}.")
    if trial.horizon >= _PATIENCE * trial.value_settled_at:
        return Accept("Some coordinate never settles, but the average has long done so.")
    return _longer(trial, 2 if trial.steps > _LONG_RUN else _GROWTH, "state")


RULES: list[Rule[Trial, Symptoms]] = [
    *STEP_RULES,
    resolves_an_aliased_wave,
    notes_a_period,
    follows_a_quick_cycle,
    steadies_clouds_that_batches_shake,
    notes_a_wide_scatter,
    solves_where_larger_clouds_scatter,
    enlarges_clouds_that_scatter,
    waits_for_the_value,
    resolves_the_detail,
    quietens_the_batches,
    spares_particles_that_share_a_batch,
    spares_particles_that_share_a_noise,
    waits_for_the_state,
]


def _longer(trial: Trial, factor: int, what: str) -> Retry[Trial]:
    words = f"The {what} has not settled by time {trial.horizon:.3g}, so the pilot runs longer."
    return Retry(trial.but(steps=factor * trial.steps), words)


def _finer(trial: Trial, factor: int, why: str) -> Action[Trial]:
    """Over the same time."""
    if (steps := factor * trial.steps) > MOST_STEPS:
        return GiveUp(Reason.BIAS_REMAINS)
    dt = trial.dt / factor
    trial = trial.but(dt=dt, ceiling=dt, steps=steps, start_limits_step=False)
    return Retry(trial, f"{why}, so dt is cut to {dt:.3g}.")
