"""Runs a fixed method: from the host if it can, as one program if it is being transformed."""

from collections.abc import Sequence

import jax
import numpy as np

from ._capacity import check_fits
from ._compile import call
from ._devices import Placement
from ._driver import Run
from ._leaves import is_traced
from ._loop import NEVER
from ._methods import AbstractMethod
from ._monitor import Monitor
from ._problem import Problem
from ._programs import run_whole
from ._result import Result, fields_of, raise_if_diverged
from ._summary import Summary, summarise
from ._term import Samples, Term
from ._threefry import Words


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
