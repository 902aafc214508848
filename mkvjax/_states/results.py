"""What `stationary_states` and `branches` return."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from mkvjax._base.datasets import Along, by_output, dataset_of, scattered, unlike
from mkvjax._base.tables import Row, Tabular, rows_of

if TYPE_CHECKING:
    import xarray

Named = dict[str, np.ndarray]


class State(NamedTuple):
    """A stationary state.

    Attributes:
        features: Its `law.features`, or None if the model reads none.
        value: The average of f.
        rmse: The error of `value`, bias included.
        stable: Whether the dynamics return to it; None where the evidence does not decide.
        family: In how many directions a symmetry moves it. It stands for all those states.
    """

    features: PyTree[Array]
    value: PyTree[Array]
    rmse: PyTree[Array]
    stable: bool | None
    family: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StationaryStates(Tabular, Sequence[State]):
    """The states that were found, in the order of their features.

    Attributes:
        converged: Whether the search ended, and each `rmse` is within the tolerance.
        searched: How far it looked, in words.
        solver: What was used: "density" or "particles".
    """

    states: tuple[State, ...]
    converged: bool
    warnings: tuple[str, ...]
    searched: str
    cost: int
    solver: str = "particles"

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: Any) -> Any:
        return self.states[index]

    def _rows(self) -> list[Row]:
        return [
            {"state": number, **row, "stable": state.stable}
            for number, state in enumerate(self.states)
            for row in rows_of(value=state.value, rmse=state.rmse)
        ]

    def _notes_shown(self) -> list[str]:
        return [self.searched]


class BranchPoint(NamedTuple):
    """A state on a branch. Its arrays are by the names of the observables, and of the features."""

    parameter: float
    value: Named
    rmse: Named
    stable: bool | None
    features: Named


class SpecialPoint(NamedTuple):
    """`kind` is "fold", "branch" or "hopf", and `rmse` is that of `parameter`.

    `value` and `features` say roughly where it is, and `branches` which ones meet there.
    """

    kind: str
    parameter: float
    rmse: float
    value: Named
    features: Named
    branches: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(Tabular):
    """A bifurcation diagram. It prints its special points, and `table()` has its branches.

    Attributes:
        parameter: The name of the one that varies.
        branches: Each is its points, in their order along it.
        converged: Whether every branch was followed to its ends, and each value's `rmse` is within
            the tolerance.
        searched: How far it looked, in words.
        solver: What was used: "density" or "particles".
    """

    parameter: str
    branches: tuple[tuple[BranchPoint, ...], ...]
    special: tuple[SpecialPoint, ...]
    converged: bool
    warnings: tuple[str, ...]
    searched: str
    cost: int
    solver: str = "particles"

    def to_xarray(self) -> "xarray.Dataset":
        """A variable for each output and its `rmse`, along `branch` and `point`.

        The parameter is a coordinate along both, since a branch may turn back. NaN pads the shorter
        branches. `stable` is 1, 0 or NaN, and the special points lie along `special`.
        """
        axes, shape = ("branch", "point"), (len(self.branches), max(map(len, [(), *self.branches])))
        points = {(b, n): p for b, branch in enumerate(self.branches) for n, p in enumerate(branch)}
        parameter, stable = np.full((2, *shape), np.nan)
        for place, point in points.items():
            parameter[place], stable[place] = point.parameter, point.stable
        outputs = {place: by_output(value=p.value, rmse=p.rmse) for place, p in points.items()}
        remarks = {"stable": Along(axes, stable)}
        for field, dtype in [("kind", str), ("parameter", float), ("rmse", float)]:
            values = np.array([getattr(point, field) for point in self.special], dtype)
            remarks[f"special_{field}"] = Along(("special",), values)
        remarks["converged"] = Along((), self.converged)
        remarks["cost"] = Along((), float(self.cost))
        remarks["warnings"] = Along((), " ".join(self.warnings))
        name = unlike(self.parameter, (*axes, "special"))
        coordinates = {"branch": Along(axes[:1], np.arange(shape[0])), name: Along(axes, parameter)}
        words = {"solver": self.solver, "searched": self.searched}
        return dataset_of(axes, coordinates, scattered(shape, outputs), remarks, **words)

    def _rows(self) -> list[Row]:
        return [
            {"branch": number, "parameter": point.parameter, **row, "stable": point.stable}
            for number, branch in enumerate(self.branches)
            for point in branch
            for row in rows_of(value=point.value, rmse=point.rmse)
        ]

    def _shown_rows(self) -> list[Row]:
        return [{"point": p.kind, "parameter": p.parameter, "rmse": p.rmse} for p in self.special]

    def _notes_shown(self) -> list[str]:
        notes = []
        for number, branch in enumerate(self.branches):
            words = {True: "stable", False: "unstable", None: "undecided"}
            kinds = ", ".join(dict.fromkeys(words[point.stable] for point in branch))
            parameters = [point.parameter for point in branch]
            notes.append(
                f"Branch {number}: {len(branch)} points for {self.parameter} from "
                f"{min(parameters):.4g} to {max(parameters):.4g}; {kinds}."
            )
        return [*notes, self.searched]
