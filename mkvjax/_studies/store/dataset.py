"""A sweep's points as arrays along its keys."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mkvjax._base.datasets import Along, Output, dataset_of, scattered

from .records import Estimate, Header, Point
from .table import as_scalar

if TYPE_CHECKING:
    import xarray


def dataset_of_points(header: Header, points: list[Point]) -> "xarray.Dataset":
    keys, shape = tuple(header.grid), tuple(map(len, header.grid.values()))
    at = {np.unravel_index(point.number, shape): point for point in points}
    coordinates = {key: Along((key,), _labels(values)) for key, values in header.grid.items()}
    if header.times:
        coordinates["time"] = Along(("time",), header.times)
    outputs = scattered(shape, {place: _outputs(point) for place, point in at.items()})

    def remark(of_point: Callable[[Point], Any], otherwise: Any) -> Along:
        values = np.full(shape, otherwise, object)
        for place, point in at.items():
            values[place] = otherwise if (value := of_point(point)) is None else value
        return Along(keys, values.astype(type(otherwise)))

    remarks = {
        "status": remark(lambda point: point.status, "missing"),
        "cost": remark(lambda point: point.cost, np.nan),
        "reason": remark(lambda point: point.reason, ""),
        "warnings": remark(lambda point: " ".join(point.warnings), ""),
    }
    if any(point.converged is not None for point in points):
        remarks["converged"] = remark(lambda point: point.converged, False)
    if any(point.rate is not None for point in points):
        remarks["rate"] = remark(lambda point: point.rate, np.nan)
    return dataset_of([*coordinates], coordinates, outputs, remarks)


def _outputs(point: Point) -> dict[str, Output]:
    def arrays(estimate: Estimate) -> Output:
        kinds = {"value": estimate.value, "stderr": estimate.stderr, "rmse": estimate.rmse}
        if estimate.positions is not None:  # They follow a domain whose size is swept.
            kinds["position"] = np.resize(estimate.positions, estimate.value.shape)
        return {kind: array for kind, array in kinds.items() if array is not None}

    return {name: arrays(estimate) for name, estimate in point.estimates.items()}


def _labels(values: list[Any]) -> np.ndarray:
    """Numbers, or else text, since a file holds no mixture."""
    scalars = [as_scalar(value) for value in values]
    are_numbers = all(isinstance(each, int | float) for each in scalars)
    return np.array(scalars if are_numbers else [*map(str, scalars)])
