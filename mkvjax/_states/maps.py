"""What a solver supplies: a map F from held features to the features that they lead to.

Its fixed points are the states. A place is the held features, in units of their spread, and then
the parameter, for which the span is 2 long. The map's columns are f's outputs and then F.
"""

import abc
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float

from mkvjax._problem.outputs import Outputs

from .accuracy import Effort, Error

Features = Float[np.ndarray, " features"]
Place = Float[np.ndarray, " features+1"]
Slopes = Float[np.ndarray, "columns features+1"]

SPAN = 2.0
MOST_DOUBLINGS = 7  # a start that is not forgotten in 128 times the first window is reported
HEAT = 3.0  # a factor on the noise, which lowers every barrier ninefold: it shows where to search
NO_LAW = (
    "Neither the model nor f reads law.features, nor the model any other view of the law. So there "
    "is no equation for the law to solve: use mkvjax.estimate."
)


class Lost(Exception):
    """No state can be had here, for the reason given."""


class Sweep(NamedTuple):
    name: str
    low: float
    high: float

    def at(self, coordinate: float) -> float:
        return float(self.low + (self.high - self.low) * coordinate / SPAN)

    def mention(self, coordinate: float) -> str:
        return f"{self.name} = {self.at(coordinate):.4g}"


class Reached(NamedTuple):
    """Where the model's own dynamics lead from x0."""

    features: Features
    value: Float[np.ndarray, " outputs"]
    rmse: Float[np.ndarray, " outputs"]


class Means(Protocol):
    @property
    def mean(self) -> Float[np.ndarray, " columns"]: ...

    def error(self, weights: Float[np.ndarray, "sums columns"]) -> Error:
        """Of `weights @ mean`."""
        ...


class Response(Protocol):
    """How the columns follow a small change in the place."""

    slopes: Slopes
    slope_errors: Slopes
    kinks: Slopes  # half of the gap between the slopes a small move to either side
    bias: float  # of an eigenvalue, which no effort removes

    @property
    def frequencies(self) -> Float[np.ndarray, " z"]:
        """From 0 to where the features no longer follow."""
        ...

    def transfer(self, z: Complex[np.ndarray, " z"]) -> Complex[np.ndarray, "z features features"]:
        """The features' answer to held ones that go as `exp(z t)`. At 0 it is F's Jacobian."""
        ...

    def error(self, z: complex, weights: Complex[np.ndarray, "features features"]) -> Error:
        """Of the real part of this weighted sum of the transfer's entries."""
        ...


class AbstractMap(abc.ABC):
    """A measurement comes with the effort that it took, which may be more than was asked for.

    It raises `Lost` where the map has no value, and `GiveUp` when the budget is spent.
    """

    outputs: Outputs
    features: Outputs
    rounding: float
    solver: str = "particles"
    point_goal: float = np.inf  # of a special point, as a share of the span, that is cheap to reach
    chart: dict[str, Any] | None = None  # what a later run needs to hold the same features
    sweep: Sweep | None = None
    scale: Float[np.ndarray, " features"] | None = None  # the features' spread
    start: Float[np.ndarray, " features"]  # those of x0, in that unit
    samples: Float[np.ndarray, "n features"] | None = None  # and of where particles can be
    is_covered: bool = False  # whether a state can lie only among those
    reaches_soon: bool = True  # If not, a diagram asks the dynamics only where a state is missing.
    range: Float[np.ndarray, "2 own"] | None = None  # of the model's features, to search as well
    mixes_slowly: bool = False  # whether it has had to wait very long for a start to be forgotten
    keeps_units: bool = False  # since states are stored in them

    @property
    def own_features(self) -> Outputs:
        """The model's, which come first."""
        return self.features

    @property
    @abc.abstractmethod
    def cost(self) -> int: ...

    @abc.abstractmethod
    def prepare(self) -> None:
        """Sets `start` and `samples`, and `scale` unless that is set."""

    @abc.abstractmethod
    def means(self, place: Place, effort: Effort) -> tuple[Means, Effort]: ...

    @abc.abstractmethod
    def response(
        self, place: Place, effort: Effort, like: Place | None = None
    ) -> tuple[Response, Effort]:
        """With `like`, it has the noise of the response at that place, and is compared with it."""

    @abc.abstractmethod
    def reached(self, parameter: float, tol: float) -> Reached:
        """With the value within `tol`, if the work allows."""

    @abc.abstractmethod
    def farther(self, factor: float) -> Float[np.ndarray, "n features"]:
        """Like the samples, but of particles that are this many times as far from their mean."""

    def enlarge_units(self, factors: Features) -> None:
        assert self.scale is not None and self.samples is not None
        self.scale = self.scale * factors
        self.start, self.samples = self.start / factors, self.samples / factors

    def image(self, place: Place) -> Features:
        """F, roughly, at a place that may be far from any state."""
        return self.rough_means(place, Effort())[0].mean[self.outputs.size :]

    def features_of(self, place: Place) -> dict[str, Any]:
        """The model's `features` there, and whatever else tells the place."""
        return {"features": self.features.arranged(place[:-1] * self.scale)}

    def handed(self, tree: Any) -> Any:
        """NumPy's numbers in the form that the user gets."""
        return tree

    def rough_means(self, place: Place, effort: Effort) -> tuple[Means, Effort]:
        """They only lead the way, so their error may leave out a bias."""
        return self.means(place, effort)

    def rough_slopes(self, place: Place, effort: Effort) -> Slopes:
        return self.response(place, effort)[0].slopes
