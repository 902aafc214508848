"""Finds a start's coordinates among the columns of a table, cell by cell."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from mkvjax._base.errors import one_of

from .numerals import FORTRAN_LETTERS, is_index
from .tables import Excerpt, Hints, TableError, Undecided, as_numbers, holds_numbers, table_in


class Layout(NamedTuple):
    """All that some lines of a file tell about how the others are to be read."""

    delimiter: str
    decimal: str | None  # None if no number has a mark
    exponent_letters: str  # those of Fortran's that occur
    names: tuple[str, ...]  # of every column
    coordinates: tuple[int, ...]
    labels: tuple[int, ...]  # the columns that are left out as long as they hold no number
    margins: tuple[int, ...]  # those that go unmentioned as long as they are empty
    header_needs_reals: bool  # as a whole number below would make it a particle
    remarks: tuple[str, ...]


class Particles(NamedTuple):
    layout: Layout
    lines: Int[np.ndarray, " n"]
    points: Float[np.ndarray, "n d"]


def particles_in(excerpt: Excerpt, hints: Hints) -> Particles:
    table = table_in(excerpt, hints)
    cells, remarks = table.cells, list(table.remarks)
    names: list[str] = list(cells.columns)
    filled = [own.dropna() for _, own in cells.items()]
    chosen = [place for place, name in enumerate(names) if name]
    labels, margins = [], []
    if hints.columns:
        known = [names[place] for place in chosen]
        chosen = [names.index(one_of("x0.columns", name, known)) for name in hints.columns]
    else:
        words = [place for place in chosen if len(filled[place])]
        words = [place for place in words if not holds_numbers(filled[place])]
        labels = words if len(words) < len(chosen) else []
        chosen = [place for place in chosen if place not in labels]
        margins = [place for place, name in enumerate(names) if not name and filled[place].empty]
        remarks += [
            _left_out(place, name, filled[place])
            for place, name in enumerate(names)
            if place not in (*chosen, *margins)
            and (name or place or not is_index([*filled[place]]))
        ]
    cells = cells.iloc[:, list(dict.fromkeys(chosen))]
    for row, column in np.argwhere(cells.isna().to_numpy())[:1]:
        # A column that is empty so far may yet turn out to be one of remarks.
        kind = TableError if cells.iloc[:, column].notna().any() else Undecided
        raise kind(f"line {cells.index[row]} has no value in column {cells.columns[column]!r}.")
    numbers = as_numbers(cells, hints.decimal)
    characters = set("".join(cells.to_numpy().flat))
    layout = Layout(
        cells.attrs["delimiter"],
        numbers.attrs["decimal"] if characters & {".", ","} else hints.decimal,
        "".join(letter for letter in FORTRAN_LETTERS if letter in characters),
        tuple(names),
        tuple(chosen),
        tuple(labels),
        tuple(margins),
        table.header_needs_reals,
        tuple(remarks),
    )
    points = numbers[[names[place] for place in chosen]].to_numpy()
    return Particles(layout, cells.index.to_numpy(), points)


def _left_out(place: int, name: str, filled: pd.Series) -> str:
    which = f"{name!r} holds no plain numbers" if name else f"{place + 1} has no name"
    return (
        f"column {which}, so it is left out. It begins with {filled.iloc[0]!r:.40}. Give the "
        "coordinates as columns to confirm this."
    )
