"""The diagnosis: all that a plan is made from."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._averages.errorbars import along_time
from mkvjax._averages.settling import Settling, settling_of
from mkvjax._loop.pace import Pace
from mkvjax._problem.equation import Equation
from mkvjax._steps.cloud import Cloud
from mkvjax._trace.degree import degree_of

from .survey import Survey
from .trial import Trial

PerOutput = Float[np.ndarray, " outputs"]

NEGLIGIBLE = 1 / 20  # Of the tolerance: so small a bias adds next to nothing to its square.
_REALS_OF_A_PLAIN_STEP = 4


class Traits(NamedTuple):
    trial: Trial  # that was accepted
    rounding: PerOutput  # of the value
    particle_variance: PerOutput
    long_run_variance: PerOutput  # of a mean over one particle and unit time
    lasting_variance: PerOutput  # of one particle's mean over any time, as under disorder
    transient: float  # the time from which on the start cannot be seen
    hidden: PerOutput  # how much of it may still be there then
    relaxation: float
    amplitude: PerOutput | float = 0.0  # of an oscillation
    has_settled: bool = True  # in every coordinate
    is_random: bool = True
    is_disordered: bool = False
    takes_two_point: bool = False
    takes_controls: bool = True
    reals: float = 1  # that a step moves or draws, for each particle
    reads_kernel: bool = False
    reads_batch: bool = False
    shares_noise: bool = False  # among the particles of a cloud
    is_curve: bool = False  # The variances and times above, which are an equilibrium's, are then 0.

    def compilation(self, pace: Pace) -> float:
        """The work that takes as long as one. A particle with many reals is slower than most."""
        return pace.compilation / max(1, self.reals / _REALS_OF_A_PLAIN_STEP)


def settling_in(
    survey: Survey, trial: Trial, dtype: np.dtype, tol: float
) -> tuple[Settling, Settling]:
    """That of the observable, and that of the state."""
    # Clocks and phases never settle, and are what drives an oscillation.
    counts = ~survey.is_frozen & ~(survey.is_steady & bool(trial.period))
    drifts = np.where(counts, survey.drift_square, survey.drift_change)
    watched = survey.position[..., counts], survey.position_spread[..., counts], drifts
    eps, kind = float(np.finfo(dtype).eps), (trial.period, bool(survey.is_frozen.any()))
    return (
        settling_of(survey.value, trial.horizon, eps, NEGLIGIBLE * tol, *kind),
        settling_of(np.concatenate(watched, axis=2), trial.horizon, eps, 0.0, *kind),
    )


def traits_of(survey: Survey, trial: Trial, cloud: Cloud, tol: float) -> Traits:
    equation, is_disordered = cloud.equation, bool(survey.is_frozen.any())
    value, state = settling_in(survey, trial, equation.dtype, tol)
    late = survey.value[:, survey.value.shape[1] // 2 :]
    means = survey.late_means(bool(trial.period))
    variance = between = means.var(0, ddof=1)
    if not (is_disordered or trial.period):
        variance = along_time(late, tuple(range(late.shape[1] + 1))).value * len(late)
    # A batch of this many cycles averages most of a wave away.
    cycles = trial.horizon / survey.value.shape[1] / (trial.period or math.inf)
    return Traits(
        trial,
        particle_variance=survey.late("value_spread"),
        long_run_variance=variance * trial.particles * trial.horizon / 2,
        lasting_variance=between * trial.particles * is_disordered,
        transient=max(trial.dt, *value.transient, *state.transient[state.settled]),
        hidden=value.hidden,
        relaxation=max(trial.dt, *value.relaxation, *state.relaxation[state.settled]),
        amplitude=np.sqrt(2 * late.var(1).mean(0)) * max(1.5, 2 * math.pi * cycles),
        has_settled=bool(state.settled.all()),
        is_random=bool(np.any(survey.position_spread[:, -1] > 0)),
        is_disordered=is_disordered,
        takes_two_point=cloud.scheme.is_affine and two_point_is_exact(equation),
        takes_controls=cloud.scheme.takes_controls
        and cloud.signature.is_plain_diffusion
        and not equation.is_opaque,
        rounding=4 * np.finfo(equation.dtype).eps * np.abs(means.mean(0)),
        reals=cloud.size / cloud.source.width,
        reads_kernel=cloud.signature.reads_kernel,
        reads_batch=cloud.signature.reads_batch,
        shares_noise=bool(cloud.signature.common_motions),
    )


def two_point_is_exact(equation: Equation) -> bool:
    """Such increments match a normal's first three moments, which an affine step keeps.

    In any other case the difference is of order dt, and no coupled level could measure it.
    """
    signature, programs = equation.signature, equation.programs
    is_free = equation.layout.free.all() and not signature.events
    if signature.reads_atoms or not signature.constant_noise or not is_free:
        return False
    most = {"drift": 1, "f": 3, "features": 1}
    return all(degree_of(programs[name]) <= most[name] for name in most.keys() & programs)
