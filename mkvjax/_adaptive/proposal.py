"""From a pilot that has settled, to the coarsest level of a plan."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._averages.errorbars import along_time
from mkvjax._base.numerics import ceil_div
from mkvjax._estimators import Multilevel
from mkvjax._steps.cloud import Cloud

from .pace import Pace
from .polynomial import two_point_is_exact
from .settling import Settling, raised_cosine
from .surveyor import Survey

PerOutput = Float[np.ndarray, " outputs"]

_FEWEST_CYCLES, _FEW_CLOUDS = 8, 24


class Reference(NamedTuple):
    """What the pilot's large clouds say of each output."""

    value: PerOutput
    particle_variance: PerOutput
    long_run_variance: PerOutput  # of a mean over one particle and unit time
    lasting_variance: PerOutput  # of one particle's mean over any time, as under disorder
    start_bias: PerOutput  # that the proposed burn-in leaves, and the ends of an oscillation
    particles: int
    relaxation: float
    is_random: bool
    is_loose: bool  # whether the tolerance needs far less than the usual first clouds give


class Findings(NamedTuple):
    """Of the pilot's last run."""

    method: Multilevel
    cloud: Cloud
    survey: Survey
    value: Settling
    state: Settling
    period: float | None


def late_means(survey: Survey, oscillates: bool) -> Float[np.ndarray, "clouds outputs"]:
    late = survey.value[:, survey.value.shape[1] // 2 :]
    return raised_cosine(late.shape[1]) @ late if oscillates else late.mean(1)


def propose(
    found: Findings, particles: int, tol: float, pace: Pace
) -> tuple[Multilevel, Reference]:
    method, cloud, survey, value, state, period = found
    dt, horizon = method.dt, method.horizon
    transient = max(dt, *value.transient, *state.transient[state.settled])
    relaxation = max(dt, *value.relaxation, *state.relaxation[state.settled])
    # The rest of the start decays below the pilot's noise, unseen, at the same rate.
    burn_in = transient + max(2.0, math.log(value.hidden.max() / tol)) * relaxation
    if not state.settled.all():
        burn_in = max(burn_in, horizon / 16)
    first = ceil_div(math.ceil(burn_in / dt), 32) * 32
    left = value.hidden * math.exp((transient - first * dt) / relaxation)

    late, means = survey.value[:, survey.value.shape[1] // 2 :], late_means(survey, bool(period))
    between, is_disordered = means.var(0, ddof=1), survey.is_frozen.any()
    if period or is_disordered:
        variance = between
    else:
        variance = along_time(late, tuple(range(late.shape[1] + 1))).value * len(late)
    long_run_variance = variance * method.particles * horizon / 2
    # It outweighs the burn-in, unless more time cannot lower the variance or clouds come free.
    window = first if is_disordered else max(3 * first, 20 * relaxation / dt)
    clouds_needed = long_run_variance.max() / (tol**2 * particles * max(window, 512) * dt)
    # A cloud's bias is some multiple of its particles' spread over their number.
    is_loose = 2 * np.sqrt(survey.late("value_spread").max()) / particles < tol
    is_loose &= clouds_needed < _FEW_CLOUDS and not (period or is_disordered or pace.is_wide)
    window = ceil_div(math.ceil(window / (1 + is_loose)), 512) * 512
    if is_loose and particles == method.particles:  # which have shown no sign of straying
        particles //= 2
    if pace.is_wide:
        each = particles if cloud.signature.reads_kernel else 1
        free = min(pace.reals * cloud.source.width / cloud.size, pace.work / each)
        # What one call's clouds need for a sampling error of half the tolerance.
        needed = max(4 * long_run_variance.max() / tol**2 / free, 4 * relaxation) / dt
        window = min(window, ceil_div(math.ceil(needed), 128) * 128)
    leak = 0.0
    if period:
        # A raised cosine over n cycles keeps at most 1 / (pi n^3) of a wave's amplitude.
        amplitude = _amplitude(late, horizon / 2 / late.shape[1] / period)
        cycles = max(_FEWEST_CYCLES, (10 * amplitude.max() / (math.pi * tol)) ** (1 / 3))
        window = max(window, ceil_div(math.ceil(cycles * period / dt), 512) * 512)
        leak = amplitude / (math.pi * (window * dt / period) ** 3)
    is_exact = method.scheme == "leimkuhler-matthews" and two_point_is_exact(cloud.equation)
    base = dataclasses.replace(
        method,
        horizon=(first + window) * dt,
        particles=particles,
        clouds=(1,),
        burn_in=first * dt,
        increments="two-point" if is_exact else "gaussian",
        taper="hann" if period else None,
    )
    return base, Reference(
        value=means.mean(0),
        particle_variance=survey.late("value_spread"),
        long_run_variance=long_run_variance,
        lasting_variance=between * method.particles * is_disordered,
        start_bias=left * relaxation / (window * dt) + leak,
        particles=method.particles,
        relaxation=relaxation,
        is_random=bool(np.any(survey.position_spread[:, -1] > 0)),
        is_loose=bool(is_loose),
    )


def _amplitude(late: Float[np.ndarray, "clouds batches outputs"], cycles: float) -> PerOutput:
    """Of each output's oscillation, which a batch of this many cycles mostly averages away."""
    return np.sqrt(2 * late.var(1).mean(0)) * max(1.5, 2 * math.pi * cycles)
