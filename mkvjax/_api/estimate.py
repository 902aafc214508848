"""The entry point."""

from typing import Any

from jaxtyping import PRNGKeyArray

from mkvjax._adaptive import Adaptive, Budget, Solved, attempt, pilot_for
from mkvjax._averages.result import Result
from mkvjax._base.context import entry_point
from mkvjax._base.monitor import Monitor
from mkvjax._base.progress import progress_bar
from mkvjax._base.threefry import words_of
from mkvjax._density import FokkerPlanck, exact_problem, is_transformed, planned, solved
from mkvjax._estimators import AbstractMethod
from mkvjax._estimators.base import AbstractTimeAverage
from mkvjax._estimators.check import with_check
from mkvjax._estimators.fixed import estimate_terms, terms_of
from mkvjax._loop.devices import Devices, Placement, Split
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.problem import Observable, Problem, prepare
from mkvjax._problem.start import Start
from mkvjax._states.polish import state_approached

Method = AbstractMethod | Adaptive | FokkerPlanck


@entry_point
def estimate(
    model: AbstractModel,
    f: Observable,
    method: Method,
    *,
    x0: Start,
    key: PRNGKeyArray,
    devices: Devices = None,
    split: Split = "clouds",
    progress: bool | None = None,
) -> Result:
    """The average of `f` under the model's invariant measure.

    With a fixed method this works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jvp`.

    Args:
        model: The equation.
        f: `f(x)` of one particle, or `f(x, law)`, giving any pytree of arrays; or a pytree of
            such functions.
        method: `Adaptive(tol=...)`; in one or two dimensions `FokkerPlanck(tol=...)`; or a fixed
            method such as `CAEA`.
        x0: A point, of shape `(d,)` or a dict or an Equinox module; a function `key -> point`;
            particles, of shape `(n, d)`; clouds, as `simulate` returns them; or a state of
            `mkvjax.step`. The run has its precision.
        key: The source of all randomness.
        devices: How many devices to use, "all", or a list of them.
        split: What the devices share out: "clouds", or the "particles" of each cloud.
        progress: Whether to show a bar. By default `Adaptive` shows one on a terminal. A
            transformed run shows none.

    Raises:
        DivergenceError: If a fixed method diverges. Under a transformation the result's
            `diverged` is true instead, and its value is NaN.
        MemoryError: At once, if the run cannot fit.

    Examples:
        >>> import jax, mkvjax as mk
        >>> model = mk.models.Linear(alpha=1.0, beta=0.5, sigma=1.0)
        >>> method = mk.CAEA(horizon=60, dt=0.01, particles=256, clouds=16, burn_in=10)
        >>> key = jax.random.key(0)
        >>> result = mk.estimate(model, lambda x: x[0] ** 2, method, x0=[1.0], key=key)
        >>> print(f"{result.value:.1f}")
        0.5
    """
    problem, placement = problem_for(method, model, f, x0), Placement.of(devices, split)
    with progress_bar(progress if isinstance(method, Adaptive) else bool(progress)) as monitor:
        return solve(problem, method, key, placement, monitor)


def problem_for(
    method: Method, model: AbstractModel, f: Observable, x0: Start, times: Any = None
) -> Problem:
    return (exact_problem if isinstance(method, FokkerPlanck) else prepare)(model, f, x0, times)


def solve(
    problem: Problem,
    method: Method,
    key: PRNGKeyArray,
    placement: Placement,
    monitor: Monitor,
) -> Result:
    words = words_of(key)
    if isinstance(method, FokkerPlanck):
        if is_transformed(problem, words):
            return planned(problem, method, words)
        return solved(problem, method, words, monitor)[0]
    if not isinstance(method, Adaptive):
        result = estimate_terms(terms_of(problem, method, placement), placement, words, monitor)
        if isinstance(method, AbstractTimeAverage) and method.check:
            return with_check(result, problem, method, placement, words, monitor)
        return result
    budget = Budget(method, placement, monitor)

    def solver(scheme: str, dt: float) -> Solved | None:
        return state_approached(problem, scheme, dt, method.tol, words, placement, budget)

    return attempt(pilot_for(problem, words, placement, budget), method.tol, solver=solver)[0]
