"""Reads a table of numbers from a CSV file, as spreadsheets and people save one."""

import codecs
import collections
import csv
import io
import itertools
import pathlib
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd

from mkvjax._base.errors import spelling

from .numerals import MISSING, has_unit, is_index, is_number, is_quantity, number

_CHUNK = 2**18
_DELIMITERS = "\t;,| "
TOTALS = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_NO_ROW = re.compile(r"#( |$)|```")  # a comment, or the fence around pasted text
_UNIT_AND_NEXT_CELL = re.compile(r"[^\W\d]\S*[;,|][+-]?\d")
_FAILED_VALUE = re.compile(r"\d\W\d|^(#.*|[+-]?inf(inity)?|n/?a|nan|null)$", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class TableError(ValueError):
    """The file cannot be read for sure. The message gives the cause and the remedy."""


class Undecided(TableError):
    """More lines of the file might settle it."""


class Lines(NamedTuple):
    first: int  # its number in the file, from 1
    text: str


Excerpt = Sequence[Lines]  # It begins with the file's first lines.
Rows = dict[int, list[str]]  # by line


class Hints(NamedTuple):
    """What the user has said about a file."""

    decimal: str | None = None
    header: bool | None = None
    columns: tuple[str, ...] = ()


class Table(NamedTuple):
    cells: pd.DataFrame  # text, or NaN for a missing value; by line and by name, which may be ""
    remarks: tuple[str, ...]  # on what was guessed
    header_needs_reals: bool


class _Reading(NamedTuple):
    names: list[str]
    body: Rows
    remarks: tuple[str, ...] = ()
    header_needs_reals: bool = False


def read_cells(path: pathlib.Path, encoding: str | None = None) -> pd.DataFrame:
    """The cells of a table that has a header. A column without a name is a margin or an index."""
    with opener(path, encoding)() as file:
        excerpt = [Lines(1, visible(file.read()))]
    readings = {each: _from_header_on(rows) for each, rows in _partings(excerpt).items()}
    cells = _best(readings, "a row of two or more column names, with numbers below").cells
    return cells.loc[:, cells.columns != ""]


def table_in(excerpt: Excerpt, hints: Hints) -> Table:
    """It needs no header, and then its columns are named by their numbers, from 1."""
    partings = _partings(excerpt)
    if len(partings) > 1 and _may_be_decimals(partings[","]):
        if hints.decimal is None:
            raise Undecided(
                "its commas may part two columns, or mark decimals. Name the columns in a first "
                "row, or give decimal as ',' or '.'."
            )
        partings = {each: partings[each] for each in ("," if hints.decimal == "." else ";")}
    readings = {each: _from_numbers_on(rows, hints) for each, rows in partings.items()}
    return _best(readings, "numbers")


def holds_numbers(column: pd.Series) -> bool:
    """Whether it is meant to, so that a badly written number is an error and not a lost column."""
    filled = column.dropna().tolist()
    return any(map(is_number, filled)) or 2 * sum(map(is_quantity, filled)) > len(filled)


def as_numbers(cells: pd.DataFrame, decimal: str | None = None) -> pd.DataFrame:
    """The decimal mark is inferred from the whole table, unless it is given."""
    is_filled = cells.notna().to_numpy()
    filled: list[str] = cells.to_numpy()[is_filled].tolist()

    def naming(index: np.intp) -> str:
        row, column = np.argwhere(is_filled)[index]
        return f"line {cells.index[row]}, column {cells.columns[column]!r}"

    read = {mark: np.array([number(c, mark) for c in filled], float) for mark in decimal or ".,"}
    if decimal is None:
        by_point, by_comma = (~np.isnan(read[mark]) for mark in ".,")
        decimal = "," if by_comma.sum() > by_point.sum() else "."
        # 1,234 may be either. So may 1.234, where semicolons hint at a European spreadsheet.
        marks = set(".," if cells.attrs.get("delimiter") == ";" else ",")
        for index in np.flatnonzero(by_point & by_comma & (by_point.sum() == by_comma.sum())):
            if marks & set(filled[index]):
                raise Undecided(
                    f"{naming(index)}: the mark in {filled[index]!r} may mark decimals or "
                    "thousands. Give decimal as ',' or '.'."
                )
    for index in np.flatnonzero(~np.isfinite(read[decimal]))[:1]:
        raise TableError(
            f"{naming(index)}: {filled[index]!r} is not a finite number with the decimal mark "
            f"{decimal!r}. Correct it, leaving any unit to the header, or delete the row, or "
            "choose other columns."
        )
    values = np.full(cells.shape, np.nan)
    values[is_filled] = read[decimal]
    numbers = pd.DataFrame(values, cells.index, cells.columns)
    numbers.attrs["decimal"] = decimal
    return numbers


def opener(path: pathlib.Path, encoding: str | None) -> Callable[[], TextIO]:
    """Opens the file in the encoding that fits all of it, with any line ends as "\\n"."""
    with path.open("rb") as file:
        data = file.read(_CHUNK)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TableError("this is a workbook or an archive. Save the sheet as CSV.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and marked is None and data[:64].count(0) > 4:
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    found = encoding or marked or "utf-8"
    try:
        "".encode(found)  # Some of Python's codecs are no encodings of text.
        if not data.startswith(tuple(_MARKS)) and codecs.lookup(found).name in _MARKS.values():
            found = f"{codecs.lookup(found).name}-le"
        with path.open("rb") as file:
            for _ in codecs.iterdecode(iter(lambda: file.read(_CHUNK), b""), found):
                pass
    except LookupError as error:
        raise TableError(f"unknown encoding: {found}.") from error
    except UnicodeError as error:
        if encoding or marked:
            raise TableError(f"it is not {found}. Give its encoding.") from error
        # Numbers are the same in all code pages, so a wrong guess can only garble a name.
        found = "cp1252"
    return lambda: path.open(encoding=found, errors="replace")


def visible(text: str) -> str:
    for invisible in "\ufeff\u200b\x1a":
        text = text.replace(invisible, "")
    return text


def _partings(excerpt: Excerpt) -> dict[str, Rows]:
    """The rows by each delimiter that the file may have."""
    head, *rest = excerpt
    declared = re.match(r'"?sep=(.)"?(?=\s)', head.text)
    pieces = [Lines(1, head.text[declared.end() :]) if declared else head, *rest]
    return {
        each: dict(sorted(row for piece in pieces for row in _rows(piece, each).items()))
        for each in (declared[1] if declared else _DELIMITERS)
    }


def _rows(lines: Lines, delimiter: str) -> Rows:
    """Without comments, empty rows, and empty cells at a row's end."""
    reader = csv.reader(io.StringIO(lines.text), delimiter=delimiter, skipinitialspace=True)
    rows, above = {}, lines.first - 1
    try:
        for cells in reader:
            row = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]
            while row and not row[-1]:
                row.pop()
            if row and not _NO_ROW.match(row[0]):
                rows[above + reader.line_num] = row
    except csv.Error as error:
        raise TableError(
            f"line {above + reader.line_num}: {error}. Is a quote left open?"
        ) from error
    return rows


def _best(readings: dict[str, _Reading | None], need: str) -> Table:
    found = {delimiter: reading for delimiter, reading in readings.items() if reading}
    if not found:
        raise Undecided(f"found no table. It needs {need}.")
    delimiter = max(found, key=lambda each: _regularity(found[each], each))
    names, body, remarks, header_needs_reals = found[delimiter]
    if not all(map(is_number, filter(None, names))):  # Joined files repeat their header.
        body = {line: row for line, row in body.items() if row != names}
    for line, row in body.items():
        if len(row) > len(names):
            raise TableError(
                f"line {line} has {len(row)} cells, but the table has {len(names)} columns. "
                "Name every column, and quote cells that hold the delimiter."
            )
        if TOTALS.fullmatch(next(filter(None, row))):
            raise TableError(f"line {line} is a summary, not an observation. Delete it.")
    for name, count in collections.Counter(filter(None, names)).items():
        if count > 1:
            raise TableError(f"two columns are named {name!r}. Rename one in the header.")
    padded = [
        [None if cell.lower() in MISSING else cell for cell in row + [""] * (len(names) - len(row))]
        for row in body.values()
    ]
    cells = pd.DataFrame(padded, pd.Index(body), pd.Index(names), dtype=object)
    cells.attrs["delimiter"] = delimiter
    return Table(cells, remarks, header_needs_reals)


def _below(line: int, rows: Rows) -> Rows:
    return {later: row for later, row in rows.items() if later > line}


def _from_header_on(rows: Rows) -> _Reading | None:
    """The header is the last full row of words before the first full row with numbers."""
    widths = collections.Counter(len(row) for row in rows.values())
    width = max(2, widths.most_common(1)[0][0]) if rows else 2
    header = None
    for line, row in rows.items():
        if len(row) < width or sum(map(bool, row)) < 2:
            continue
        if header is not None and any(is_number(c) or c.lower() in MISSING - {""} for c in row):
            return _Reading(rows[header], _below(header, rows))
        if not any(map(is_number, row)):
            header = line
    return None


def _from_numbers_on(rows: Rows, hints: Hints) -> _Reading | None:
    """As `_from_header_on`, for one column too, and with a header made up where there is none."""

    def is_data(row: list[str]) -> bool:
        """A value that is missing or badly written must not pass for a name."""
        return any(map(is_number, row)) or all(map(_FAILED_VALUE.search, row))

    data = {line: row for line, row in rows.items() if is_data(row)}
    data = data or {line: row for line, row in rows.items() if any(map(is_quantity, row))}
    if not data:
        return None
    width = collections.Counter(map(len, data.values())).most_common(1)[0][0]
    top, first = min(data), next(line for line, row in data.items() if len(row) >= width)
    # A title may hold a number, and a header may follow it.
    headers = [
        line
        for line, row in rows.items()
        if line < first and line not in data and len(row) >= width
        if line < top or len(row) == width
    ]
    if headers and hints.header is not False:
        return _under_names(rows, headers, data, hints.columns)
    if hints.header:
        return _Reading(rows[top], _below(top, rows))
    made_up = _Reading([str(place + 1) for place in range(width)], _below(top - 1, rows))
    labels, *rest = data.values()
    # pandas numbers an array's columns from 0, and leaves the index's column without a name.
    numbering = labels[not labels[0] :]
    is_numbering = numbering == [*map(str, range(len(numbering)))] and len(labels) >= width
    if hints.header is False or not rest or not is_numbering:
        return made_up
    if not labels[0]:
        return _Reading(labels, _below(top, rows))
    doubt = (
        f"line {top} is ambiguous: it may be a particle, or the header that pandas gives an array. "
        "It is read as {}. Say which it is with header = false or header = true."
    )
    # It also writes every real with a decimal mark, so no column of its mixes the two forms.
    forms = {(n, cell.lstrip("-").isdigit()) for row in rest for n, cell in enumerate(row)}
    if not any(is_whole for _, is_whole in forms):
        return _Reading(labels, _below(top, rows), (doubt.format("a header"),), True)
    is_mixed = len(forms) > len(dict(forms))
    return made_up if is_mixed else made_up._replace(remarks=(doubt.format("a particle"),))


def _under_names(rows: Rows, headers: list[int], data: Rows, wanted: tuple[str, ...]) -> _Reading:
    """Of two rows of words the upper is a title, unless the lower is one of units."""
    header, (after, *_) = headers[-1], _below(headers[-1], rows)
    before = max((line for line in rows if line < header), default=0)
    if after not in data:
        units = after
    elif before in headers and _are_units(rows[header], rows[before], data, wanted):
        header, units = before, header
    else:
        return _Reading(rows[header], _below(header, rows))
    remark = f"line {units}, below the header, is taken for units and left out. None is converted."
    return _Reading(rows[header], _below(units, rows), (remark,))


def _are_units(lower: list[str], upper: list[str], data: Rows, wanted: tuple[str, ...]) -> bool:
    def are_names(row: list[str]) -> bool:
        named = [cell for cell in row if cell.lower() not in MISSING]
        spelt = set(map(spelling, wanted)) <= set(map(spelling, named))
        return spelt and len(set(named)) == len(named) == sum(map(bool, row))

    if len(upper) != len(lower) or not are_names(upper):
        return False
    gaps = [bool(name) and not unit for name, unit in zip(upper, lower, strict=True)]
    has_gaps = any(gaps[is_index([row[0] for row in data.values()]) :])
    return has_gaps or not are_names(lower) or any(cell.startswith(("(", "[")) for cell in lower)


def _may_be_decimals(rows: Rows) -> bool:
    """Whether rows that commas have parted could be one column, as 0,5 and -1,25 are."""
    lines = [",".join(row) for row in rows.values() if any(map(is_number, row))]
    has_names = any(len(row) > 1 and not any(map(is_number, row)) for row in rows.values())
    fit = all(re.fullmatch(r"[+\u2212-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines)
    return fit and not has_names and any("," in line for line in lines)


def _regularity(reading: _Reading, delimiter: str) -> tuple[int, int, int]:
    """The right delimiter gives the most numbers in rows as long as the header, and few words."""
    body = [*itertools.islice(reading.body.values(), 1000)]
    cells = [cell for row in body if len(row) == len(reading.names) for cell in row]
    # In `0.5 m,2 s` the spaces come before units, and part no columns.
    is_miscut = delimiter == " " and any(map(_UNIT_AND_NEXT_CELL.match, cells))
    numbers = 0 if is_miscut else sum(map(is_number, cells))
    if numbers:
        return numbers, 0, -len(cells)
    # The table will be refused, and the right delimiter lets the message name the right column.
    short = (row for row in body if len(row) < len(reading.names))
    return 0, sum(map(has_unit, cells)) + sum(is_number(row[0]) for row in short), -len(cells)
