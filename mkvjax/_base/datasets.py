"""Results as labelled arrays, for xarray."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .tables import as_written

if TYPE_CHECKING:
    import xarray

# An output's arrays by their kind, as "value" or "rmse". Their first axes are the dataset's.
Output = Mapping[str, np.ndarray]


class Along(NamedTuple):
    """An array with the names of its axes."""

    axes: tuple[str, ...]
    values: Any


def dataset_of(
    axes: Sequence[str],
    coordinates: Mapping[str, Along],
    outputs: Mapping[str, Output],
    remarks: Mapping[str, Along],
    **attributes: str,
) -> "xarray.Dataset":
    """A name that is taken gains an underscore. The outputs choose before the remarks."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "to_xarray() needs xarray, an optional extra: pip install xarray"
        ) from error

    variables: dict[str, Any] = {}
    taken = {*axes, *coordinates}

    def free(name: str) -> str:
        # NetCDF allows no slash, as in "d mean / d sigma".
        name = unlike(re.sub(r"[\s/]+", "_", name) if "/" in name else name, taken)
        taken.add(name)
        return name

    names = {given: free(given) for given in outputs}
    for given, name in names.items():
        value = outputs[given]["value"]
        is_one_number = value.shape[len(axes) :] == (1,)
        shape = value.shape[: value.ndim - is_one_number]
        own = [free(f"{name}_dim_{n}") for n in range(len(shape) - len(axes))]
        for kind, array in outputs[given].items():
            label = given if kind == "value" else f"{kind} of {given}"
            key = name if kind == "value" else free(f"{name}_{kind}")
            variables[key] = [*axes, *own], array.reshape(shape), {"long_name": label}
    variables |= {free(name): tuple(remark) for name, remark in remarks.items()}
    labels = {name: tuple(each) for name, each in coordinates.items()}
    return xarray.Dataset(variables, labels, attributes)


def by_output(**kinds: Mapping[str, np.ndarray]) -> dict[str, Output]:
    """From a mapping of the outputs' names for each kind."""
    return {name: {kind: kinds[kind][name] for kind in kinds} for name in kinds["value"]}


def scattered(
    shape: tuple[int, ...], outputs_at: Mapping[tuple[Any, ...], Mapping[str, Output]]
) -> dict[str, Output]:
    """Lays out the outputs of some places of a grid. Whatever is missing or smaller gets NaN."""
    found: dict[str, dict[str, dict[tuple[Any, ...], np.ndarray]]] = {}
    for place, outputs in outputs_at.items():
        for name, output in outputs.items():
            for kind, array in output.items():
                found.setdefault(name, {}).setdefault(kind, {})[place] = np.asarray(array)

    def filled(arrays: dict[tuple[Any, ...], np.ndarray], own: tuple[int, ...]) -> np.ndarray:
        whole = np.full(shape + own, np.nan)
        for place, array in arrays.items():
            array = array.reshape(array.shape + (1,) * (len(own) - array.ndim))
            whole[place + tuple(map(slice, array.shape))] = array
        return whole

    def largest(arrays: Collection[np.ndarray]) -> tuple[int, ...]:
        axes = max(array.ndim for array in arrays)
        return tuple(max((*a.shape, *[1] * axes)[n] for a in arrays) for n in range(axes))

    shapes = {name: largest(kinds["value"].values()) for name, kinds in found.items()}
    return {
        name: {kind: filled(each, shapes[name]) for kind, each in kinds.items()}
        for name, kinds in found.items()
    }


def dataset_of_a_run(result: Any, outputs: Mapping[str, Output], runs: int) -> "xarray.Dataset":
    """`runs` counts the axes that `vmap` has put first."""
    axes, coordinates = [f"run_{n}" for n in range(runs)], {}
    if result.times is not None:
        axes, coordinates = [*axes, "time"], {"time": Along(("time",), as_written(result.times))}
    remarks = {
        "cost": Along((), float(result.cost)),
        "warnings": Along((), " ".join(result.warnings)),
    }
    if (converged := getattr(result, "converged", None)) is not None:
        remarks["converged"] = Along(tuple(axes[: np.ndim(converged)]), np.asarray(converged))
    return dataset_of(axes, coordinates, outputs, remarks)


def unlike(name: str, taken: Collection[str]) -> str:
    return unlike(f"{name}_", taken) if name in taken else name
