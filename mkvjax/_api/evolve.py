"""Averages along the way."""

from jaxtyping import ArrayLike, Float, PRNGKeyArray

from mkvjax._adaptive import Adaptive
from mkvjax._averages.result import Result
from mkvjax._base.context import entry_point
from mkvjax._base.progress import progress_bar
from mkvjax._loop.devices import Devices, Placement, Split
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.problem import Observable
from mkvjax._problem.start import Start
from mkvjax._problem.times import checked_times

from .estimate import Method, problem_for, solve


@entry_point
def evolve(
    model: AbstractModel,
    f: Observable,
    method: Method,
    *,
    times: Float[ArrayLike, " times"] | list[float],
    x0: Start,
    key: PRNGKeyArray,
    devices: Devices = None,
    split: Split = "clouds",
    progress: bool | None = None,
) -> Result:
    """The curve `E f(X_t)`, from the start `x0`.

    With a fixed method this works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jvp`.

    Args:
        method: `Adaptive` or `FokkerPlanck`, whose tolerance holds at each time; or a fixed method
            of interacting particles, such as `MCA`. Its horizon and burn-in do not bind the times.
        times: Increasing times since the start. They need not be evenly spaced, nor multiples of
            the step. The other arguments are those of `estimate`.

    Returns:
        A result with `times`, which are the first axis of its `value` and its errors. With a fixed
        method, `rmse` and `converged` are None.

    Examples:
        >>> import jax, mkvjax as mk
        >>> model = mk.models.Linear(alpha=1.0, beta=0.5, sigma=0.1)
        >>> method = mk.MCA(horizon=2, dt=0.01, particles=256, clouds=16)
        >>> curve = mk.evolve(
        ...     model, lambda x: x[0], method, times=[1, 2], x0=[1.0], key=jax.random.key(0)
        ... )
        >>> print(f"{curve.value[0]:.1f} {curve.value[1]:.1f}")
        0.6 0.4
    """
    problem = problem_for(method, model, f, x0, checked_times(times))
    placement = Placement.of(devices, split)
    with progress_bar(progress if isinstance(method, Adaptive) else bool(progress)) as monitor:
        return solve(problem, method, key, placement, monitor)
