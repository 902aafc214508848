"""Runs a fixed method: from the host if it can, as one program if it is being transformed."""

from collections.abc import Sequence

import jax
import numpy as np

from mkvjax._averages.result import Result, fields_of, raise_if_diverged
from mkvjax._averages.summary import Summary, summarise
from mkvjax._base.compile import call
from mkvjax._base.leaves import is_traced
from mkvjax._base.monitor import Monitor
from mkvjax._base.threefry import Words
from mkvjax._loop.capacity import check_fits
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._loop.programs import run_whole
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.problem import Problem

from . import AbstractMethod


def terms_of(problem: Problem, method: AbstractMethod, placement: Placement) -> list[Term]:
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be a fixed method, such as mkvjax.CAEA(...), got {method!r}.")
    return method._terms(problem, placement.shards)


def estimate_terms(
    terms: Sequence[Term], placement: Placement, key: Words, monitor: Monitor
) -> Result:
    if is_transformed(terms, key):
        for term in terms:
            check_fits(term, placement)
        summary = call(_summarise_whole, terms, placement, key)
    else:
        runs = [Run(term, placement, key) for term in terms]
        monitor.begin("Simulating", sum(term.cost for term in terms))
        samples = [checked(run.term, run.finish(monitor)) for run in runs]
        with np.errstate(all="ignore"):
            summary = summarise(terms, samples)
    return Result(**fields_of(terms, summary))


def is_transformed(terms: Sequence[Term], key: Words) -> bool:
    """Whether a JAX transformation is tracing this run, so that the host cannot steer it."""
    hidden = terms[0].stages[0].cloud.signature.closes_over_tracers
    # Inside `jit` or `scan`, even an operation on a constant is traced.
    return hidden or is_traced((terms, key, jax.device_put(np.float32(0))))


def checked(term: Term, samples: Samples) -> Samples:
    step = samples.failed.min()
    raise_if_diverged(step * term.grid.dt if step < NEVER else np.inf)
    return samples


def _summarise_whole(terms: Sequence[Term], placement: Placement, key: Words) -> Summary:
    return summarise(terms, [run_whole(term, placement, key) for term in terms])
