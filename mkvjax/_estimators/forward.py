"""A derivative in one number, outside `jit`: in forward mode, and steered from the host.

That runs on all cores and compiles a third of what reverse mode would. It gives the number that
`jax.grad` gets through `run_traced`, to which every other transformed run goes.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from mkvjax._averages.summary import Summary, summarise, values_of
from mkvjax._base.context import is_staged
from mkvjax._base.errors import DivergenceError
from mkvjax._base.leaves import is_traced
from mkvjax._base.monitor import Monitor
from mkvjax._base.threefry import Words
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run, compiling
from mkvjax._loop.inspection import inspect, rows_inspected
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Term
from mkvjax._steps.sloped import Sloped
from mkvjax._trace.tracers import differentiated_at

from .training import Runner, trained


def lone_number(terms: Sequence[Term], placement: Placement, key: Words) -> Array | None:
    """The one scalar that is being differentiated, if forward mode can serve it."""
    traced = {id(leaf): leaf for leaf in jax.tree.leaves(terms) if is_traced(leaf)}
    if len(traced) != 1 or is_traced(key) or placement.devices or is_staged():
        return None
    (number,), programs = traced.values(), terms[0].stages[0].cloud.equation.programs.values()
    is_plain = (
        number.dtype == terms[0].stages[0].cloud.equation.dtype
        and len(terms[0].stages) == 1
        and not any(each.is_opaque for each in programs)
    )
    return number if is_plain and number.size == 1 else None


def summarise_sloped(
    terms: Sequence[Term], placement: Placement, key: Words, number: Array, runner: Runner
) -> Summary | None:
    """None under `vmap` or a second derivative, where the number's value is not at hand; and if
    the run or its slope is not finite, where reverse mode may yet be."""
    at = differentiated_at(number)
    if at is None:
        return None
    plain = jax.tree.map(lambda leaf: at if leaf is number else leaf, terms)
    try:
        plain = trained(plain, runner)
    except DivergenceError:
        return None

    def sloped(term: Term) -> Run:
        leaves = enumerate(jax.tree.leaves(term.stages[0]))
        process = Sloped(term.stages[0], {n: np.ones_like(at) for n, leaf in leaves if leaf is at})
        return Run(dataclasses.replace(term, stages=(process,)), placement, key)

    runs = [*map(sloped, plain)]
    with compiling(runs):
        both = [run.finish(Monitor(), rows_inspected(run.term, placement)) for run in runs]
    if any(each.failed.min() < NEVER or not np.isfinite(each.means).all() for each in both):
        return None
    samples, slopes = ([each.of_parts(half) for each in both] for half in (0, 1))
    summary = summarise(plain, samples, inspect(plain[-1], placement, both[-1].state[0]))
    dtype, shift = plain[0].stages[0].cloud.equation.dtype, number - at
    value, running = (
        np.asarray(level, dtype) + np.asarray(slope, dtype) * shift.reshape((1,) * level.ndim)
        for level, slope in zip(values_of(plain, samples), values_of(plain, slopes), strict=True)
    )
    return summary._replace(value=value, running_value=running)
