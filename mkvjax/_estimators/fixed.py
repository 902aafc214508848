"""Runs a fixed method: from the host if it can, as one program if it is being transformed."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mkvjax._averages.result import Result, divergence_message, fixed_result
from mkvjax._averages.summary import Summary, summarise
from mkvjax._base.compile import call
from mkvjax._base.context import is_staged
from mkvjax._base.errors import DivergenceError
from mkvjax._base.leaves import is_traced
from mkvjax._base.monitor import Monitor
from mkvjax._base.threefry import Words
from mkvjax._loop.capacity import check_fits
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run, compiling
from mkvjax._loop.inspection import inspect, rows_inspected
from mkvjax._loop.programs import run_whole
from mkvjax._loop.reuse import check_noise_is_new
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.discontinuities import warning_if_differentiated
from mkvjax._problem.problem import Problem

from . import AbstractMethod, Multilevel
from .forward import lone_number, summarise_sloped
from .training import Runner, cost_of, trained


def terms_of(problem: Problem, method: AbstractMethod, placement: Placement) -> list[Term]:
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be a fixed method, such as mkvjax.CAEA(...), got {method!r}.")
    terms = method._terms(problem, placement.shards)
    if not isinstance(method, Multilevel):  # whose levels have many sizes
        problem.check_clouds(terms[0].stages[0].cloud.equation, terms[0].clouds, method.particles)
    return terms


def estimate_terms(
    terms: Sequence[Term], placement: Placement, key: Words, monitor: Monitor
) -> Result:
    if is_transformed(terms, key):
        for term in terms:
            check_fits(term, placement)
        summary = None
        if (number := lone_number(terms, placement, key)) is not None:
            runner = from_host(placement, key, monitor)
            summary = summarise_sloped(terms, placement, key, number, runner)
        summary = summary or call(_summarise_whole, terms, placement, key)
        equation = terms[0].stages[0].cloud.equation
        summary = summary._replace(value=warning_if_differentiated(equation, summary.value))
    else:
        monitor.begin("Simulating", cost_of(terms))
        ready = trained(terms, from_host(placement, key, monitor))
        runs = [Run(term, placement, key) for term in ready]
        rows = [0] * (len(runs) - 1) + [rows_inspected(terms[-1], placement)]
        with compiling(runs[1:]):
            pairs = zip(runs, rows, strict=True)
            samples = [checked(run.term, run.finish(monitor, count)) for run, count in pairs]
        check_noise_is_new(runs[-1], samples[-1].state)
        with np.errstate(all="ignore"):
            summary = summarise_inspected(terms, placement, samples)
    return fixed_result(terms, summary, cost_of(terms))


def from_host(placement: Placement, key: Words, monitor: Monitor) -> Runner:
    def run(term: Term, keep: Callable[[Any], list[Any]]) -> Samples:
        samples = checked(term, Run(term, placement, key).finish(monitor, None))
        return samples._replace(state=keep(_own_rows(term, placement, samples.state)))

    return run


def run_traced(terms: Sequence[Term], placement: Placement, key: Words) -> list[Samples]:
    """Each term in one piece, after any training."""

    def run(term: Term, keep: Callable[[Any], list[Any]]) -> Samples:
        samples = run_whole(term, placement, key)
        return samples._replace(state=keep(_own_rows(term, placement, samples.state)))

    return [run_whole(term, placement, key) for term in trained(terms, run)]


def _own_rows(term: Term, placement: Placement, state: Any) -> Any:
    """Without the clouds that only filled a device."""
    return jax.tree.map(lambda rows: rows[: term.clouds * placement.shards], state)


def is_transformed(terms: Sequence[Term], key: Words) -> bool:
    """Whether a JAX transformation is tracing this run, so that the host cannot steer it."""
    return is_traced((terms, key)) or is_staged()


def checked(term: Term, samples: Samples) -> Samples:
    if (step := samples.failed.min()) < NEVER:
        cause, remedy = samples.fault and samples.fault.text, term.stages[0].cloud.equation.remedy
        raise DivergenceError(
            divergence_message(float(term.grid.time_at(np.asarray(step, float))), cause, remedy)
        )
    return samples


def raise_with_cause(term: Term, placement: Placement, key: Words, samples: Samples) -> None:
    """If a run in one piece diverged, runs it from the host, which can tell why."""
    if samples.failed.min() < NEVER:
        checked(term, Run(term, placement, key).finish(Monitor()))
        checked(term, samples)


def summarise_inspected(
    terms: Sequence[Term], placement: Placement, samples: Sequence[Samples]
) -> Summary:
    """The last term has the shortest step, which decides the bias."""
    return summarise(terms, samples, inspect(terms[-1], placement, samples[-1].state))


def _summarise_whole(terms: Sequence[Term], placement: Placement, key: Words) -> Summary:
    terms = placement.brought_over(terms)
    return summarise_inspected(terms, placement, run_traced(terms, placement, key))
