"""From the samples of an estimate's terms to its value, error bar and findings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from mkvjax._loop.inspection import Inspection
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term

from . import diagnostics, errorbars
from .diagnostics import Flags
from .errorbars import FEWEST_BATCHES, MANY_CLOUDS, PerOutput, Series, Variance


class WarningFlags(NamedTuple):
    """What is amiss with a run: in arrays, not words, so that they can leave a traced function."""

    diverged_by: Float[Array | np.ndarray, ""]  # a time, or infinity
    not_finite: Flags
    remembers_start: Flags
    clouds_disagree: Flags
    too_short: Flags
    inspection: Inspection


class Summary(NamedTuple):
    value: PerOutput
    stderr: PerOutput
    running_value: Float[Array | np.ndarray, "batches outputs"]
    running_stderr: Float[Array | np.ndarray, "batches outputs"]
    findings: WarningFlags
    work: Float[Array | np.ndarray, ""] | None = None  # where the terms' cost is only a forecast


def series_of(term: Term, samples: Samples) -> Series:
    return _combined(term, samples.means)


def cloud_values(term: Term, samples: Samples) -> Float[Array | np.ndarray, "clouds outputs"]:
    if term.at_end:
        return _combined(term, samples.final)
    return errorbars.time_mean(series_of(term, samples), term.grid.weights)


def values_of(terms: Sequence[Term], samples: Sequence[Samples]) -> tuple[Any, Any]:
    """The estimate and the running estimate. Both are linear, and so serve derivatives too."""
    pairs = list(zip(terms, samples, strict=True))
    value, running = (sum(of(*pair).mean(0) for pair in pairs) for of in (cloud_values, _running))
    return value, running


def missing_error_bar(term: Term) -> str | None:
    """Why this term can have no standard error, if so."""
    if term.clouds > 1:
        return None
    if term.at_end or term.grid.schedule:
        return "the particles of a single cloud depend on each other"
    if not term.mixes:
        return "a single cloud that keeps a full memory, shrinks or oscillates is never stationary"
    if len(term.grid.edges) <= FEWEST_BATCHES:
        return "a single cloud was averaged over too few steps"
    return None


def summarise(
    terms: Sequence[Term], samples: Sequence[Samples], inspection: Inspection | None = None
) -> Summary:
    """The first term is the principal one, which the diagnostics look at."""
    xp = samples[0].means.__array_namespace__()
    pairs = list(zip(terms, samples, strict=True))
    value, running_value = values_of(terms, samples)
    if xp is not np:
        pairs = [(term, jax.lax.stop_gradient(each._replace(state=None))) for term, each in pairs]
    variances = [variance_of(*pair) for pair in pairs]
    stderr = errorbars.standard_error(errorbars.total(variances))
    running_variance = errorbars.total(
        [_running_variance(*pair, final) for pair, final in zip(pairs, variances, strict=True)]
    )

    failures = [(s.failed.min(), term.grid) for term, s in pairs]
    times = [xp.where(k < NEVER, g.time_at(k.astype(stderr.dtype)), xp.inf) for k, g in failures]
    diverged_by = xp.min(xp.stack(times))
    term, series = terms[0], series_of(*pairs[0])
    edges, floor = (
        term.grid.weights,
        diagnostics.rounding(series, term.stages[0].cloud.equation.dtype),
    )
    inspection = inspection or Inspection()
    work = None
    if any(each.account for each in samples):
        works = (float(t.cost) if s.account is None else s.account.work.sum() for t, s in pairs)
        work, misses = xp.asarray(sum(works)), xp.asarray([s.has_missed for _, s in pairs])
        inspection = inspection._replace(mesh_misses=misses.any())
    # Controls may hide a cloud that strays.
    plain = series_of(term, pairs[0][1].without_controls())
    findings = WarningFlags(
        diverged_by,
        ~xp.isfinite(value),
        # Batches of a law that oscillates differ for ever.
        diagnostics.remembers_start(series, edges, stderr, term.at_end, floor)
        & (not term.grid.is_tapered),
        diagnostics.clouds_disagree(plain, edges, term.particles, floor, inspection.disorder),
        diagnostics.too_short(series, variances[0], floor)
        if term.clouds == 1 and not term.grid.schedule
        else diagnostics.no_flags(series),
        inspection._replace(disorder=inspection.disorder & (term.clouds == 1)),
    )
    # A product, so that the derivative of a diverged run is NaN too.
    poison = xp.where(xp.isfinite(diverged_by), xp.nan, xp.ones((), stderr.dtype))
    return Summary(
        value * poison,
        stderr * poison,
        running_value,
        errorbars.standard_error(running_variance),
        findings,
        work,
    )


def _combined(term: Term, parts: Any) -> Any:
    return sum(c * parts[..., part, :] for part, c in enumerate(term.coefficients) if c)


def variance_of(term: Term, samples: Samples) -> Variance:
    values = cloud_values(term, samples)
    if missing_error_bar(term):
        return Variance(values[0] * np.nan, 1.0)
    batches = len(term.grid.edges) - 1
    if term.at_end or not term.mixes or term.clouds >= MANY_CLOUDS or batches < FEWEST_BATCHES:
        return errorbars.across_clouds(values)
    return errorbars.along_time(series_of(term, samples), term.grid.weights)


def _running(term: Term, samples: Samples) -> Series:
    """Each cloud's estimate, had the run ended after each batch."""
    series = series_of(term, samples)
    if term.at_end:  # Each batch holds the instant at which the one before it ends.
        last = cloud_values(term, samples)[:, None]
        return series.__array_namespace__().concatenate([series[:, 1:], last], axis=1)
    shares = errorbars.shares_of(term.grid.weights, series)
    return (series * shares[None, :, None]).cumsum(1) / shares.cumsum()[None, :, None]


def _running_variance(term: Term, samples: Samples, final: Variance) -> Variance:
    if term.clouds >= (2 if term.at_end else MANY_CLOUDS):
        return errorbars.across_clouds(_running(term, samples))
    elapsed = errorbars.shares_of(term.grid.weights, final.value).cumsum()
    freedom = final.freedom if np.ndim(final.freedom) == 0 else final.freedom[None]
    return Variance(final.value[None] / elapsed[:, None], freedom)
