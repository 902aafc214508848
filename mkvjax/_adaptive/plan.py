"""From a diagnosis to the coarsest level of a plan."""

import dataclasses
import math
from typing import Any

import numpy as np

from mkvjax._base.numerics import ceil_div
from mkvjax._loop.pace import Pace

from .diagnosis.pilot import method_of
from .diagnosis.traits import Traits
from .levels.course import Average, Course
from .loop import Retry

# Times are rounded up to these many steps, so that plans share their programs and their runs.
_BURN_IN_GRAIN, _WINDOW_GRAIN, _WIDE_WINDOW_GRAIN = 32, 512, 128
# In relaxation times. The first leaves a seventh of what is hidden, the second a tenth of a
# variance's edge effects, and the last is for clouds that come free.
_LEAST_DECAY, _WINDOW, _WIDE_WINDOW = 2.0, 20, 4
_BURN_INS_IN_A_WINDOW = 3  # The burn-in then takes a quarter of the work.
_FEWEST_CYCLES, _LEAK = 8, 0.1  # The taper leaves 1e-3 of a wave, or this much of the tolerance.
_FEW_CLOUDS = 24  # about as many as the first level opens with anyway


def plan_for_a_curve(traits: Traits, horizon: float) -> Retry[Course]:
    trial, particles = traits.trial, traits.trial.base_particles
    sizes: dict[str, Any] = {"horizon": max(horizon, trial.dt), "particles": particles}
    base = dataclasses.replace(method_of(trial), **sizes, burn_in=0.0)
    words = f"Clouds of {particles:,} run until {horizon:.3g}."
    if trial.breaks:
        words += f" The model switches at {len(trial.breaks)} times, at which steps end."
    return Retry(Course(base, Average(0 * traits.rounding, traits.rounding)), words)


def plan_for(traits: Traits, tol: float, pace: Pace) -> Retry[Course]:
    trial, relaxation, variance = traits.trial, traits.relaxation, traits.long_run_variance.max()
    dt, period, particles = trial.dt, trial.period, trial.base_particles
    # The rest of the start decays below the pilot's noise, unseen, at the same rate.
    burn_in = traits.transient + max(_LEAST_DECAY, math.log(traits.hidden.max() / tol)) * relaxation
    burn_in = burn_in if traits.has_settled else max(burn_in, trial.value_settled_at)
    first = _rounded(burn_in / dt, _BURN_IN_GRAIN)
    # It outweighs the burn-in, unless more time cannot lower the variance or clouds come free.
    window = max(_BURN_INS_IN_A_WINDOW * first, _WINDOW * relaxation / dt)
    window = first if traits.is_disordered else window
    clouds = variance / (tol**2 * particles * max(window, _WINDOW_GRAIN) * dt)
    # A cloud's bias is some multiple of its particles' spread over their number.
    is_loose = bool(2 * np.sqrt(traits.particle_variance.max()) / particles < tol)
    is_loose &= bool(clouds < _FEW_CLOUDS) and not (period or traits.is_disordered or pace.is_wide)
    window = _rounded(window / (1 + is_loose), _WINDOW_GRAIN)
    if is_loose and particles == trial.particles:  # which have shown no sign of straying
        particles //= 2
    if pace.is_wide:  # What one call's clouds need for a sampling error of half the tolerance.
        free = min(pace.reals / traits.reals, pace.work / (particles if traits.reads_kernel else 1))
        needed = max(4 * variance / tol**2 / free, _WIDE_WINDOW * relaxation)
        window = min(window, _rounded(needed / dt, _WIDE_WINDOW_GRAIN))
    leak = 0.0
    if period:  # A raised cosine over n cycles keeps at most 1 / (pi n^3) of a wave's amplitude.
        cubed = np.max(traits.amplitude) / (math.pi * _LEAK * tol)
        cycles = max(_FEWEST_CYCLES, cubed ** (1 / 3))
        window = max(window, _rounded(cycles * period / dt, _WINDOW_GRAIN))
        leak = traits.amplitude / (math.pi * (window * dt / period) ** 3)
    base = dataclasses.replace(
        method_of(trial),
        horizon=(first + window) * dt,
        particles=particles,
        burn_in=first * dt,
        increments="two-point" if traits.takes_two_point else "gaussian",
        taper="hann" if period else None,
    )
    left = traits.hidden * math.exp((traits.transient - first * dt) / relaxation)
    average = Average(left * relaxation / (window * dt) + leak, traits.rounding)
    # The generator says nothing of a law that oscillates, or of a particle's own parameters.
    suits_controls = traits.is_random and not (period or traits.is_disordered)
    words = (
        f"It relaxes in a time of {relaxation:.2g}, so clouds of {particles:,} burn in until "
        f"{base.burn_in:.3g} and run until {base.horizon:.3g}."
    )
    return Retry(Course(base, average, is_loose, suits_controls and traits.takes_controls), words)


def _rounded(steps: float, grain: int) -> int:
    return ceil_div(math.ceil(steps), grain) * grain
