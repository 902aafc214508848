"""Reads the particles of a start from a NumPy or a CSV file."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float

from mkvjax._base.errors import one_of

SUFFIXES = (".npy", ".csv", ".tsv", ".txt", ".dat")
_OPTIONS = 'Options go in x0 = { file = "...", columns = [...], decimal = ",", header = true }.'


@dataclasses.dataclass(frozen=True)
class ParticleFile:
    """A row for each particle. `columns` are names, or numbers from 1 where there are none."""

    file: str
    columns: tuple[str | int, ...] | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None

    def read(self, directory: Path) -> Float[np.ndarray, "n d"]:
        path = directory / Path(self.file.replace("\\", "/")).expanduser()
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"x0.decimal must be '.' or ',', got {self.decimal!r}.")
        if not path.is_file():
            raise ValueError(f"There is no file {path}. A path is relative to its config.")
        try:
            with path.open("rb") as file:
                is_numpy = file.read(6) == b"\x93NUMPY" or path.suffix.lower() == ".npy"
            return self._from_numpy(path) if is_numpy else self._from_text(path)
        except ValueError as error:
            problem = ValueError(f"x0 = {self.file!r}: {error}")
            problem.add_note(_OPTIONS)
            raise problem from None

    def _from_numpy(self, path: Path) -> Float[np.ndarray, "n d"]:
        try:
            array = np.load(path, allow_pickle=False)
        except (EOFError, OSError, ValueError):
            array = None
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu" or not array.size:
            raise ValueError("it is no whole array of real numbers, as np.save writes one.")
        # A vector is particles on a line, and the clouds of `simulate` are pooled.
        array = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1).astype(float)
        for row in np.flatnonzero(~np.isfinite(array).all(1))[:1]:
            raise ValueError(f"row {row} is not finite: {array[row]}.")
        return array[:, self._chosen([str(number + 1) for number in range(array.shape[1])])]

    def _from_text(self, path: Path) -> Float[np.ndarray, "n d"]:
        from .long_tables import points_in  # pandas takes long to import
        from .tables import Hints, opener

        hints = Hints(self.decimal, self.header, tuple(map(str, self.columns or ())))
        points, layout = points_in(opener(path, self.encoding), hints)
        names = [layout.names[place] for place in layout.coordinates]
        if self.columns is None and len(points) > 2 and len(names) > 1:
            for name, column in zip(names, points.T, strict=True):
                if column[0] in (0, 1) and (np.diff(column) == 1).all():
                    raise ValueError(
                        f"column {name!r} only counts the rows. Choose the coordinates as "
                        f"columns, from: {', '.join(names)}."
                    )
        for remark in layout.remarks:
            warnings.warn(f"x0 = {self.file!r}: {remark} {_OPTIONS}", stacklevel=1)
        return points

    def _chosen(self, names: list[str]) -> list[int]:
        chosen = self.columns and [one_of("x0.columns", str(name), names) for name in self.columns]
        return [names.index(str(name)) for name in chosen or names]
