"""What a user gives to an adaptive run, and gets back."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from mkvjax._averages.result import Result
from mkvjax._base.errors import one_of, positive_number
from mkvjax._base.tables import WITH_BIAS, Row, rows_of
from mkvjax._estimators import Multilevel
from mkvjax._estimators.base import normalise, settings
from mkvjax._steps.schemes import SCHEMES


@settings
class Adaptive:
    """Runs particles until the error is within a tolerance.

    It chooses the scheme, the step, the burn-in, the horizon and the numbers of particles and
    clouds. It cannot be jitted or differentiated, but the `plan` of its result can.

    Attributes:
        tol: The absolute root mean square error, bias included, allowed in each output.
        max_seconds: The budget of time, compilation included.
        max_cost: The budget of work, in the units of a result's `cost`; by default none.
        scheme: One of the fixed methods' schemes, to use whatever the model is. By default it is
            chosen.
    """

    tol: float
    max_seconds: float = 300.0
    max_cost: float | None = None
    scheme: str | None = None

    def __post_init__(self) -> None:
        normalise(self, "tol", positive_number)
        normalise(self, "max_seconds", positive_number)
        if self.max_cost is not None:
            normalise(self, "max_cost", positive_number)
        if self.scheme is not None:
            normalise(self, "scheme", one_of, SCHEMES)


class Errors(NamedTuple):
    """The parts of an estimated error, each shaped like the observable's output."""

    sampling: PyTree[Array]
    particles: PyTree[Array]
    step: PyTree[Array]
    start: PyTree[Array]
    rounding: PyTree[Array]


class Solved(NamedTuple):
    """The outputs in a stationary state that was solved for, and the parts of their error."""

    value: Float[np.ndarray, " outputs"]
    rmse: Float[np.ndarray, " outputs"]
    sampling: Float[np.ndarray, " outputs"]
    step: Float[np.ndarray, " outputs"]
    start: Float[np.ndarray, " outputs"]


class AdaptiveResult(Result):
    """A `Result` that also accounts for its bias.

    Attributes:
        rmse: The estimated root mean square error of each output, bias included. It is
            infinite where the run ended before the bias could be measured.
        errors: Its parts: `sampling`, `particles`, `step`, `start` and `rounding`.
        converged: Whether every `rmse` is within the tolerance.
        reason: Why not, or None. It is also the first of `warnings`.
        plan: The fixed method that was run. With the same key it gives this value again, and
            it can be jitted and differentiated.
        period: That of a law that oscillates for ever, to about 1%, or None. The value is then
            its average over time, as one of `warnings` says.
        history: What it decided and why, as a sentence for each decision, in order.
    """

    rmse: PyTree[Array]
    errors: Errors
    converged: bool = eqx.field(static=True)
    reason: str | None = eqx.field(static=True)
    plan: Multilevel = eqx.field(static=True)
    period: float | None = eqx.field(static=True, default=None)
    history: tuple[str, ...] = eqx.field(static=True, default=())

    def _rows(self) -> list[Row]:
        return [*rows_of(times=self.times, value=self.value, stderr=self.stderr, rmse=self.rmse)]

    def _notes_shown(self) -> list[str]:
        verdict = "Converged" if self.converged else "NOT converged"
        return [f"{verdict}, at a cost of {self.cost:.2g}. {WITH_BIAS}"]
