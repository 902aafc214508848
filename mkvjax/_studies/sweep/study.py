"""A grid of jobs, whether it comes from a config or from Python."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import json
import math
import numbers
import platform
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from mkvjax._adaptive import Adaptive, pilot_equation
from mkvjax._api.estimate import Method, problem_for
from mkvjax._base.errors import spelling
from mkvjax._base.parameters import choose, parameters_of, real_leaves
from mkvjax._base.tables import in_words
from mkvjax._density import FokkerPlanck, equation_of
from mkvjax._estimators.fixed import terms_of
from mkvjax._estimators.training import cost_of
from mkvjax._loop.capacity import bytes_needed
from mkvjax._loop.devices import Placement
from mkvjax._loop.term import Term
from mkvjax._problem.equation import Equation
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.problem import Observable, Problem
from mkvjax._problem.start import Start
from mkvjax._problem.times import Times
from mkvjax._studies.store import Header
from mkvjax._studies.store.files import digest
from mkvjax._trace.digest import hash_of

from .fingerprint import calls_back, fingerprint, fingerprint_of_format_1, probes

MOST_POINTS = 100_000
SEEDS = 2**32
# The settings of a fixed method that a curve has no use for.
DURATIONS = ("horizon", "burn_in")
_MOST_PROBED = 16


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments of one estimate."""

    model: AbstractModel
    f: Observable
    method: Method
    x0: Start
    seed: int
    placement: Placement
    x64: bool
    positions: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # of densities
    sensitivities: Sequence[str] = ()  # the parameters in which derivatives are wanted
    times: Times | None = None  # of a curve

    @functools.cached_property
    def problem(self) -> Problem:
        with jax.enable_x64(self.x64):
            problem = problem_for(self.method, self.model, self.f, self.x0, self.times)
        if self.sensitivities:
            choose("sensitivities", self.sensitivities, real_leaves(problem.model))
        return problem

    @functools.cached_property
    def terms(self) -> list[Term]:
        """None for a method that takes a tolerance."""
        if isinstance(self.method, Adaptive | FokkerPlanck):
            return []
        with jax.enable_x64(self.x64):
            return terms_of(self.problem, self.method, self.placement)

    @property
    def cost(self) -> int:
        chosen = parameters_of(self.problem.model, self.sensitivities) if self.sensitivities else {}
        return cost_of(self.terms) * (1 + sum(leaf.size for leaf in chosen.values()))

    @property
    def bytes_needed(self) -> int:
        return max((bytes_needed(term, self.placement) for term in self.terms), default=0)

    @property
    def device(self) -> str:
        if isinstance(self.method, FokkerPlanck):
            return "cpu"
        device, count = self.placement.device, self.placement.count
        return f"{count} x {device.device_kind}" if count > 1 else device.device_kind

    @property
    def equation(self) -> Equation:
        if self.terms:
            return self.terms[0].stages[0].cloud.equation
        if isinstance(self.method, FokkerPlanck):
            return equation_of(self.problem)
        with jax.enable_x64(self.x64):
            return pilot_equation(self.problem)

    @property
    def form(self) -> tuple[Hashable, list[Any]]:
        """All that is given to the traces but the values of arrays; and those."""
        problem = self.problem
        leaves, structure = jax.tree.flatten((problem.model, problem.observable, problem.start))
        rest = [(a.shape, a.dtype) if eqx.is_array(a) else (type(a), a) for a in leaves]
        return (structure, self.method, self.x64, *rest), [*filter(eqx.is_array, leaves)]


@dataclasses.dataclass(frozen=True)
class Study:
    """Points are numbered from 0, with the grid's last key varying fastest."""

    origin: Literal["config", "python"]
    config: dict[str, Any]
    grid: dict[str, list[Any]]
    build: Callable[[dict[str, Any]], Job]
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)
    directory: str | None = None
    builds_by_user: bool = False  # whose function may change what a model reads from outside

    def __post_init__(self) -> None:
        check_size(self.grid)
        for key, values in self.grid.items():
            seen = set()
            for value in map(json.dumps, values):
                if value in seen:
                    raise ValueError(f"The sweep of {key} lists {value} twice.")
                seen.add(value)

    @property
    def size(self) -> int:
        return math.prod(map(len, self.grid.values()))

    def parameters(self, number: int) -> dict[str, Any]:
        places = np.unravel_index(number, [len(values) for values in self.grid.values()] or [1])
        return {key: self.grid[key][place] for key, place in zip(self.grid, places, strict=False)}

    def job(self, number: int) -> Job:
        parameters = self.parameters(number)
        with at_point(parameters):
            return self.build(parameters)

    def numbers(self, task: tuple[int, int] | None = None) -> range:
        """Tasks take turns, so that each has its share of the dear points."""
        index, count = task or (0, 1)
        if not 0 <= index < count:
            raise ValueError(f"Task {index} of {count} does not exist: tasks count from 0.")
        return range(index, self.size, count)

    def header(self) -> Header:
        """This traces the model, so that an error in it shows before anything is written."""
        equations = []
        for parameters in self._representatives():
            with at_point(parameters):
                equations.append(((job := self.build(parameters)).equation, job.x64))
        probed = []
        for equation, x64 in equations[:_MOST_PROBED]:
            with jax.enable_x64(x64):
                probed.append(probes(equation, self.config.get("times")))
        return Header(
            origin=self.origin,
            config=self.config,
            seed=self.config["seed"],
            grid=self.grid,
            fingerprint=self._fingerprint(),
            fingerprint_format=2,
            probes=probed,
            calls_back=any(calls_back(equation) for equation, _ in equations),
            versions=versions(),
            device=self.job(0).device,
            sources=dict(self.sources),
            directory=self.directory,
        )

    def _fingerprint(self) -> str:
        """Of every point. Those that differ only in the values of arrays share one trace."""
        traces: dict[Hashable, str] = {}
        found = []
        for number in range(self.size):
            job = self.job(number)  # A bad point is refused now, not in the night.
            try:
                form, arrays = job.form
                if self.builds_by_user or not _is_hashable(form):
                    form = number
                if form not in traces:
                    traces[form] = digest(fingerprint(job.equation))
                found.append(digest([traces[form], hash_of(arrays)]))
            except (TypeError, ValueError):  # Running it records the reason.
                found.append(None)
        return digest(found)

    def fingerprint_of_format_1(self) -> str:
        found = []
        for job in map(self.build, self._representatives()):
            signature = job.equation.signature
            if signature.reads_time or signature.common_motions or signature.events:
                return "of a model that format 1 never held"
            with jax.enable_x64(job.x64):
                atoms = job.equation.atoms if job.terms else 64
                found.append(fingerprint_of_format_1(job.problem, atoms))
        return digest(found)

    def _representatives(self) -> Iterator[dict[str, Any]]:
        """A few points of each axis. Format 1 hashed just these, so they must stay."""
        yield (first := self.parameters(0))
        for key, values in self.grid.items():
            if key != "seed" and not key.startswith("method."):
                for place, value in enumerate(values[1:], 1):
                    if isinstance(value, str) or place in (len(values) // 2, len(values) - 1):
                        yield first | {key: value}


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def versions() -> dict[str, str]:
    packages = ("mkvjax", "jax", "jaxlib", "equinox", "numpy")
    found = {name: importlib.metadata.version(name) for name in packages}
    return found | {"python": platform.python_version()}


def check_size(grid: Mapping[str, Sized]) -> None:
    for key, values in grid.items():
        if not len(values):
            raise ValueError(f"The sweep of {key} has no values.")
    size = math.prod(map(len, grid.values()))
    if size > MOST_POINTS:
        raise ValueError(f"The sweep has {size:,} points; the limit is {MOST_POINTS:,}.")


def check_swept_with_times(keys: Iterable[str]) -> None:
    for key in keys:
        if spelling(key) in (spelling(f"method.{name}") for name in DURATIONS):
            raise ValueError(
                f"A sweep of {key} would give one curve again and again: a curve runs from the "
                "start to the last of its times. Remove that sweep, or times."
            )


def checked_seed(seed: Any) -> int:
    if (
        isinstance(seed, bool)
        or not isinstance(seed, numbers.Integral)
        or not 0 <= int(seed) < SEEDS
    ):
        raise ValueError(f"seed must be a whole number from 0 to {SEEDS - 1}, got {seed!r}.")
    return int(seed)


@contextlib.contextmanager
def at_point(parameters: Mapping[str, Any]) -> Iterator[None]:
    """Adds to an error the point at which it arose."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if parameters:
            error.add_note(f"This is at the sweep's point {in_words(parameters)}.")
        raise
