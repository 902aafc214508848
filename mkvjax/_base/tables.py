"""Results as tables: for pandas, for a terminal and for a notebook."""

import html
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .leaves import is_traced

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]

SAMPLING_ONLY = "stderr is sampling error only: it leaves out the bias."
WITH_BIAS = "rmse includes the bias."

_MOST_ROWS, _MOST_NOTES = 20, 10
_ERRORS = ("rmse", "stderr", "spread")


class Tabular:
    """Prints as a short table. Its notes follow, and then its warnings."""

    def _rows(self) -> list[Row]:
        raise NotImplementedError

    def _shown_rows(self) -> list[Row]:
        return self._rows()

    def _notes_shown(self) -> list[str]:
        return []

    def table(self) -> "pandas.DataFrame":
        """A pandas DataFrame, with a row for each number."""
        import pandas  # Slow to import, and printing needs none of it.

        return pandas.DataFrame(self._rows())

    def _shown(self) -> tuple[list[list[str]], list[str]]:
        rows, warnings = self._shown_rows(), [*getattr(self, "warnings", ())]
        notes = [f"Warning: {warning}" for warning in warnings[:_MOST_NOTES]]
        if len(warnings) > _MOST_NOTES:
            notes.append(f"{len(warnings) - _MOST_NOTES} more are in .warnings.")
        if len(rows) > _MOST_ROWS:
            notes.insert(0, f"These are {_MOST_ROWS} of {len(rows)} rows: table() has them all.")
        return _cells(rows[:_MOST_ROWS]), self._notes_shown() + notes

    def _text(self) -> str:
        cells, notes = self._shown()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, *notes])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else self._text()

    __str__ = __repr__

    def _repr_html_(self) -> str:
        cells, notes = self._shown()
        rows = "".join(
            f"<tr>{''.join(_element('td' if place else 'th', cell) for cell in row)}</tr>"
            for place, row in enumerate(cells)
        )
        # The classes keep MathJax from reading a name with dollar signs as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<table>{rows}</table>{''.join(_element('p', n) for n in notes)}</div>"


def rows_of(
    heading: str = "observable", /, times: Array | np.ndarray | None = None, **trees: PyTree[Array]
) -> Iterator[Row]:
    """A row for each number of trees that are alike, with a column for each tree.

    With `times`, those are the first axis of each leaf.
    """
    named = {column: named_leaves(tree) for column, tree in trees.items() if tree is not None}
    moments = [{}] if times is None else [{"time": time} for time in as_written(times)]
    for name, leaf in next(iter(named.values())).items():
        size = leaf.size if times is None else leaf.size // times.size
        for place in range(leaf.size):
            numbers = {column: leaves[name].item(place) for column, leaves in named.items()}
            yield {
                heading: name,
                "index": place % size,
                **moments[place // size % len(moments)],
                **numbers,
            }


def as_written(times: Array | np.ndarray) -> list[float]:
    """0.1 in float32 is 0.1 again. After `vmap`, each run has its own copy of the times."""
    return [float(str(time)) for time in np.asarray(times).reshape(-1, times.shape[-1])[0]]


def named_leaves(tree: PyTree[Array]) -> dict[str, np.ndarray]:
    """Leaves are named by their paths, and a complex one gives two."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name, array = name_of(path), np.asarray(leaf)
        parts = (
            {".real": np.real(array), ".imag": np.imag(array)}
            if np.iscomplexobj(array)
            else {"": array}
        )
        for suffix, part in parts.items():
            if name + suffix in named:
                raise ValueError(f"Two outputs are named {name + suffix!r}. Rename one.")
            named[name + suffix] = part
    return named


def name_of(path: tuple[Any, ...]) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    is_named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
    return name if is_named else f"f.{name}".rstrip(".")


def in_words(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in parameters.items())


def rounded(number: float, stderr: float) -> str:
    """To the second digit of the error."""
    if not (math.isfinite(stderr) and stderr > 0 and math.isfinite(number)):
        return f"{number:.6g}"
    decimals = 1 - math.floor(math.log10(stderr))
    if 0 <= decimals <= (9 if abs(number) < 1e-3 else 14) and abs(number) < 1e9:
        return f"{number:.{decimals}f}"
    digits = math.floor(math.log10(abs(number) or stderr)) + decimals
    return f"{number:.{min(max(digits, 1), 15)}e}"


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>"


def _cells(rows: Sequence[Row]) -> list[list[str]]:
    """With the headings first. An index goes with its name, where there are several."""
    heading = "observable" if rows and "observable" in rows[0] else "parameter"
    several = {row.get(heading) for row in rows if row.get("index")}
    columns = [*dict.fromkeys(column for row in rows for column in row if column != "index")]

    def cell(row: Row, column: str) -> str:
        value = row.get(column, "")
        error = next((row[name] for name in _ERRORS if row.get(name) is not None), math.nan)
        if column == heading and value in several:
            value = f"{value}[{row['index']}]"
        if isinstance(value, float):
            is_measured = column == "value" or (column == "parameter" and "value" not in row)
            value = (
                f"{value:#.2g}"
                if column in _ERRORS
                else rounded(value, error if is_measured else 0)
            )
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))

    return [columns, *([cell(row, column) for column in columns] for row in rows)] if rows else []
