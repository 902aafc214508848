"""Checks a hierarchy against its own samples, and proposes a better coarsest level."""

import dataclasses

import numpy as np

from mkvjax._averages import diagnostics
from mkvjax._averages.summary import cloud_values, series_of
from mkvjax._estimators import Multilevel
from mkvjax._steps.coupled import FINE

from .assessment import measure
from .hierarchy import Hierarchy
from .proposal import Reference

# Of the spread of a cloud alone. Between independent clouds it is the root of 2.
_WIDEST_CORRECTION = 0.8


def strays(hierarchy: Hierarchy, reference: Reference, tol: float) -> bool:
    """Whether the coarsest clouds are too small to stay in the phase of the pilot's."""
    base = hierarchy.base
    terms = [hierarchy.term(level, clouds) for level, clouds in enumerate(hierarchy.clouds)]
    values = [
        np.asarray(cloud_values(term, samples.without_controls()))[:, : len(reference.value)]
        for term, samples in zip(terms, hierarchy.samples, strict=True)
    ]
    spread = np.sqrt(reference.particle_variance)
    variance = reference.long_run_variance / (base.horizon - base.burn_in)
    expected = np.sqrt((variance + reference.lasting_variance) / base.particles)
    # A jump moves a cloud by a good part of the particles' spread, and far beyond its own noise.
    jump = np.maximum(np.maximum(8 * expected, spread / 4), tol)
    if any(np.any(np.abs(level - np.median(level, axis=0)) > jump) for level in values):
        return True
    return bool(np.any(values[0].std(0) > np.maximum(3 * expected, np.maximum(spread / 20, tol))))


def remembers_start(hierarchy: Hierarchy, tol: float) -> bool:
    """The coarsest level sees a trend that was far below the pilot's noise."""
    term = hierarchy.term(0, hierarchy.clouds[0])
    if term.grid.is_tapered:  # Its batches differ for ever, and its start weighs next to nothing.
        return False
    series = series_of(term, hierarchy.samples[0])
    floor = np.maximum(diagnostics.rounding(series, hierarchy.problem.dtype), tol / 20)
    stderr = measure(hierarchy, 0)[1]
    return bool(diagnostics.remembers_start(series, term.grid.edges, stderr, False, floor).any())


def with_longer_burn_in(base: Multilevel) -> Multilevel:
    return dataclasses.replace(base, horizon=2 * base.horizon, burn_in=2 * base.burn_in)


def with_more_particles(base: Multilevel, factor: int) -> Multilevel:
    return dataclasses.replace(base, particles=base.particles * factor)


def with_shorter_step(base: Multilevel) -> Multilevel:
    return dataclasses.replace(base, dt=base.dt / 2)


def parts_company(hierarchy: Hierarchy) -> bool:
    """Whether coupled clouds end up so far apart that independent ones would be cheaper."""
    if not hierarchy.is_coupled or hierarchy.base.controls or len(hierarchy.samples) < 2:
        return False
    top = len(hierarchy.samples) - 1
    alone = measure(hierarchy, top, tuple(float(part == FINE) for part in range(3)))[1]
    return bool(measure(hierarchy, top)[1].max() > _WIDEST_CORRECTION * alone.max())


def uncoupled(base: Multilevel) -> Multilevel:
    return dataclasses.replace(base, coupled=False)
