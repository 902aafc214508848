import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax

from mkvjax._averages.errorbars import MANY_CLOUDS
from mkvjax._base.errors import (
    one_of,
    positive_count,
    positive_number,
    real_number,
    suggestion,
    true_or_false,
)
from mkvjax._laws import AbstractLawSource, Present
from mkvjax._laws.pairs import WAYS, way_for
from mkvjax._loop.grid import LONGEST_BLOCK, Grid
from mkvjax._loop.schedule import Schedule, steps_in
from mkvjax._loop.term import Term
from mkvjax._problem.equation import Equation
from mkvjax._problem.problem import Problem, nothing
from mkvjax._steps.cloud import Cloud
from mkvjax._steps.controls import Controls
from mkvjax._steps.controls.chart import Chart
from mkvjax._steps.noise import INCREMENTS, AbstractCoupling
from mkvjax._steps.schemes import SCHEMES

Class = TypeVar("Class", bound=type)

# With fewer, the term of order 1/N that a product leaves out is no small one.
_PARTICLES_FOR_PRODUCTS = 16


@dataclass_transform(kw_only_default=True, frozen_default=True)
def settings(cls: Class) -> Class:
    """A frozen record that JAX treats as a constant, and that names a misspelt argument."""
    cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
    known = [field.name for field in dataclasses.fields(cls)]  # pyright: ignore[reportArgumentType]
    initialise = cls.__init__

    @functools.wraps(initialise)
    def checked(self: Any, *args: Any, **kwargs: Any) -> None:
        for name in kwargs.keys() - known:
            raise TypeError(f"{cls.__name__} has no argument {name!r}. {suggestion(name, known)}")
        initialise(self, *args, **kwargs)

    cls.__init__ = checked
    return jax.tree_util.register_static(cls)


def normalise(record: Any, name: str, check: Callable[..., Any], *args: Any) -> None:
    """Replaces a field of a frozen record by its checked form."""
    object.__setattr__(record, name, check(name, getattr(record, name), *args))


@settings
class AbstractMethod(abc.ABC):
    """A method whose every parameter is fixed, so that it can be traced and differentiated.

    Attributes:
        horizon: The simulated time, rounded up to a whole number of steps.
        dt: The step.
        particles: The number of particles in a cloud.
        scheme: "euler"; "tamed-euler" for a far start; "leimkuhler-matthews" for constant noise;
            "baoab" for a kinetic model, "exponential" for a stiff one, "runge-kutta" for one that
            rotates; "lognormal" for noise that vanishes at a wall.
        increments: "gaussian", or the cheaper "two-point" for smooth models and observables.
    """

    horizon: float
    dt: float
    particles: int
    scheme: str = "euler"
    increments: str = "gaussian"
    _observes_one: ClassVar[bool] = False

    def __post_init__(self) -> None:
        normalise(self, "horizon", positive_number)
        normalise(self, "dt", positive_number)
        normalise(self, "particles", positive_count)
        normalise(self, "scheme", one_of, SCHEMES)
        normalise(self, "increments", one_of, INCREMENTS)
        if self.dt > self.horizon:
            raise ValueError(f"dt = {self.dt:g} is longer than horizon = {self.horizon:g}.")
        steps_in(self.horizon, self.dt)

    @abc.abstractmethod
    def _terms(self, problem: Problem, shards: int) -> list[Term]:
        """The terms whose sum is the estimate, with each cloud cut into `shards` slices."""

    @property
    def _steps(self) -> int:
        return steps_in(self.horizon, self.dt)

    @property
    def _survivors(self) -> int:
        """The particles of a cloud at the final step."""
        return self.particles

    def _outlasts_horizon(self, equation: Equation) -> bool:
        """Whether its clouds can go on for longer."""
        return True

    def _cloud(self, problem: Problem, source: AbstractLawSource) -> Cloud:
        equation = problem.equation(source.atoms)
        if refusal := SCHEMES[self.scheme].refusal(equation):
            raise ValueError(refusal)
        scheme, increments = SCHEMES[self.scheme].suited_to(equation), INCREMENTS[self.increments]
        if equation.signature.has_barriers and not isinstance(increments, AbstractCoupling):
            raise ValueError(
                f"{self.increments} increments cannot serve a barrier, whose crossings between "
                "steps are those of a Brownian path. Use increments='gaussian'."
            )
        rows = problem.rows_for(self.particles, source.particles)
        return Cloud(equation, source, scheme, increments, rows, self._observes_one)

    def _grid(self, first: int, clouds: int, granule: int = LONGEST_BLOCK) -> Grid:
        """Few clouds need many batches for their error bar; many clouds could not afford them."""
        batches = 64 if clouds < MANY_CLOUDS else 32 if clouds <= 1024 else 16
        return Grid.cut(self.dt, first, self._steps, batches, granule)

    def _curve(self, problem: Problem, cloud: Cloud, breaks: Sequence[float] = ()) -> Grid | None:
        """The grid for the problem's times, if it has any. The horizon does not bind them."""
        if problem.times is None:
            return None
        # What reads the time may change at once, and so cannot be read off between two steps.
        meets_all = problem.observable is nothing or cloud.equation.programs["f"].reads("time")
        schedule = Schedule.through(problem.times, self.dt, meets_all, breaks)
        if cloud.scheme.shares_noise and not schedule.is_even:
            raise ValueError(
                f"The {self.scheme} scheme needs steps of one length, so times must be multiples "
                f"of dt = {self.dt:g}. Use scheme='euler', which suits a curve better too."
            )
        return Grid.along(schedule, self.dt)

    def _keep_whole(self, shards: int, reason: str) -> None:
        if shards > 1:
            raise ValueError(f"split='particles' does not work with {reason}. Split the clouds.")


@settings
class AbstractTimeAverage(AbstractMethod):
    """A method that averages over the steps that begin from `burn_in` up to `horizon`.

    Attributes:
        controls: If true, control variates from the model's generator lower the variance. They
            are fitted on 16 more clouds, and change the biases in dt and 1/N, mostly for less.
            A curve runs without them, as does a model with batches, time, common noise or events.
        check: If true, 16 more clouds ask the true equation for its residual, and the result warns
            if that shows a bias well beyond `stderr`.
    """

    burn_in: float = 0.0
    controls: bool | None = None
    check: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        normalise(self, "burn_in", real_number)
        for name in ("controls", "check"):
            if getattr(self, name) is not None:
                normalise(self, name, true_or_false)
        if self.burn_in < 0:
            raise ValueError(f"burn_in must not be negative, got {self.burn_in:g}.")
        if self.burn_in >= self.horizon or self._first >= self._steps:
            raise ValueError(
                f"burn_in = {self.burn_in:g} leaves no step of horizon = {self.horizon:g} to "
                "average. The burn-in is a part of the horizon."
            )

    def _cloud(self, problem: Problem, source: AbstractLawSource) -> Cloud:
        cloud = super()._cloud(problem, source)
        # Only the whole generator of a stationary law averages to zero. None cancels the noise of
        # batches, and weights that chase it add a random bias.
        if not (self.controls and cloud.signature.is_plain_diffusion) or problem.times:
            return cloud
        if not cloud.scheme.takes_controls:
            raise ValueError(
                f"controls cannot serve the {self.scheme} scheme: at its long steps the generator "
                "does not average to zero."
            )
        is_mean_field = (
            isinstance(source, Present) and source.shards == 1 and not self._observes_one
        )
        has_products = is_mean_field and self.particles >= _PARTICLES_FOR_PRODUCTS
        return dataclasses.replace(
            cloud, controls=Controls(Chart.blank(cloud.equation), None, has_products)
        )

    @property
    def _first(self) -> int:
        return steps_in(self.burn_in, self.dt)


@settings
class AbstractOfThePresent(AbstractMethod):
    """A method whose law is the cloud as it is now.

    Attributes:
        batch_size: If given, each particle meets only this many random others in a step. That
            costs N batch_size kernel evaluations, and adds a bias of order dt / batch_size.
        pairs: How a kernel is summed. "all" and "neighbours", which needs the model's
            `kernel_radius`, give the same values, and "auto" takes the quicker. "mesh" serves a
            smooth kernel of x - y alone that reads up to three coordinates.
        pairs_tol: The mesh's error, relative to the largest sum. A miss is a warning.
    """

    batch_size: int | None = None
    pairs: str = "auto"
    pairs_tol: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        normalise(self, "pairs", one_of, WAYS)
        normalise(self, "pairs_tol", positive_number)
        if self.batch_size is None:
            return
        normalise(self, "batch_size", positive_count)
        if self.batch_size > self.particles:
            raise ValueError(
                f"batch_size = {self.batch_size} is more than particles = {self.particles}."
            )
        if self.pairs in ("neighbours", "mesh"):
            raise ValueError(
                f"batch_size and pairs={self.pairs!r} are two ways to sum pairs. Give only one."
            )

    def _present(self, problem: Problem, particles: int, shards: int = 1) -> Cloud:
        """Random batches keep their share of a cloud of another size."""
        batch_size = self.batch_size and self.batch_size * particles // self.particles
        equation = problem.equation(particles)
        way = way_for(self.pairs, self.pairs_tol, batch_size, equation, particles)
        return self._cloud(problem, Present(particles, shards, way))
