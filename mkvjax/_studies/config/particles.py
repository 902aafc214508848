"""Reads the particles of a start from a NumPy or a CSV file."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float

from mkvjax._base.errors import one_of

SUFFIXES = (".npy", ".csv", ".tsv", ".txt", ".dat")


@dataclasses.dataclass(frozen=True)
class ParticleFile:
    """A row for each particle. `columns` are names, or numbers from 1 where there are none."""

    file: str
    columns: tuple[str | int, ...] | None = None
    decimal: str | None = None
    encoding: str | None = None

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
            problem.add_note('Options go in x0 = { file = "...", columns = [...], decimal = "," }.')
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
        from .tables import as_numbers, holds_numbers, read_cells  # pandas takes long to import

        cells = read_cells(path, self.encoding, self.decimal, needs_names=False)
        cells = cells.iloc[:, self._chosen(list(cells.columns))]
        if self.columns is None:  # Labels and remarks are no coordinates.
            labels = [n for n, own in cells.items() if own.notna().any() and not holds_numbers(own)]
            cells = cells.drop(columns=labels) if len(labels) < cells.shape[1] else cells
        for row, column in np.argwhere(cells.isna().to_numpy())[:1]:
            raise ValueError(
                f"line {cells.index[row]} has no value in column {cells.columns[column]!r}."
            )
        points = as_numbers(cells, self.decimal).to_numpy()
        counts = (np.diff(points, axis=0) == 1).all(0) & np.isin(points[0], [0, 1])
        if self.columns is None and len(points) > 2 and len(counts) > 1 and counts.any():
            raise ValueError(
                f"column {cells.columns[counts.argmax()]!r} only counts the rows. Choose the "
                f"coordinates as columns, from: {', '.join(cells.columns)}."
            )
        return points

    def _chosen(self, names: list[str]) -> list[int]:
        chosen = self.columns and [one_of("x0.columns", str(name), names) for name in self.columns]
        return [names.index(str(name)) for name in chosen or names]
