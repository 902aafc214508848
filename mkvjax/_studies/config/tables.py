"""Reads a table of numbers from a CSV file, as spreadsheets and people save one."""

import codecs
import collections
import csv
import io
import pathlib
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

_DELIMITERS = "\t;,| "
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "?", "\u2013", "\u2014"}
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(?:\W{0,3}|[A-Z]{3} )(\d(?:[\d., ]*\d)?)\D{0,6}")
_FAILED_VALUE = re.compile(r"\d\W\d|^(#.*|[+-]?inf(inity)?|n/?a|nan|null)$", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class TableError(ValueError):
    """The file cannot be read for sure. The message gives the cause and the remedy."""


def read_cells(
    path: pathlib.Path,
    encoding: str | None = None,
    decimal: str | None = None,
    needs_names: bool = True,
) -> pd.DataFrame:
    """The table's text, with NaN for a missing value, indexed by the line in the file.

    Columns without a header are named by their numbers, from 1.
    """
    text = _decoded(path.read_bytes(), encoding)
    declared = re.match(r'"?sep=(.)"?(?=\s)', text)
    if declared:
        text = text[declared.end() :]
    readings = {each: _rows(text, each) for each in (declared[1] if declared else _DELIMITERS)}
    if len(readings) > 1 and not needs_names and _may_be_decimals(readings[","]):
        if decimal is None:
            raise TableError(
                "its commas may part two columns, or mark decimals. Name the columns in a first "
                "row, or give decimal as ',' or '.'."
            )
        readings = {each: readings[each] for each in ("," if decimal == "." else ";")}
    find = _from_header_on if needs_names else _from_numbers_on
    tables = {each: table for each, rows in readings.items() if (table := find(rows))}
    if not tables:
        need = "a row of two or more column names, with numbers below" if needs_names else "numbers"
        raise TableError(f"found no table. It needs {need}.")
    delimiter, rows = max(tables.items(), key=lambda item: _regularity(item[1]))
    top, names = next(iter(rows.items()))
    is_named = not all(map(_is_number, filter(None, names)))
    body = {n: row for n, row in rows.items() if n > top and not (is_named and row == names)}
    for line, row in body.items():
        if len(row) > len(names):
            raise TableError(
                f"line {line} has {len(row)} cells, but the table has {len(names)} columns. "
                "Name every column, and quote cells that hold the delimiter."
            )
        if _TOTALS.fullmatch(next(filter(None, row))):
            raise TableError(f"line {line} is a summary, not an observation. Delete it.")
    padded = {line: row + [""] * (len(names) - len(row)) for line, row in body.items()}
    cells = pd.DataFrame.from_dict(padded, orient="index").reindex(columns=range(len(names)))
    # A column without a name is a margin, or the row index that pandas and R write.
    cells = cells.set_axis(names, axis=1).loc[:, [bool(name) for name in names]]
    if cells.columns.has_duplicates:
        raise TableError(f"two columns are named {cells.columns[cells.columns.duplicated()][0]!r}.")
    cells = cells.map(lambda cell: None if pd.isna(cell) or cell.lower() in _MISSING else cell)
    cells.attrs["delimiter"] = delimiter
    return cells


def holds_numbers(column: pd.Series) -> bool:
    """Whether it is meant to, so that a badly written number is an error and not a lost column."""
    filled = column.dropna()
    with_units = sum(_is_number(match[1]) for match in map(_WITH_UNIT.fullmatch, filled) if match)
    return any(map(_is_number, filled)) or 2 * with_units > len(filled)


def as_numbers(cells: pd.DataFrame, decimal: str | None = None) -> pd.DataFrame:
    """The decimal mark is inferred from the whole table, unless it is given."""
    filled: Any = cells.stack().dropna()
    points, commas = (filled.map(lambda cell, mark=mark: _number(cell, mark)) for mark in ".,")
    if decimal is None:
        decimal = "," if commas.count() > points.count() else "."
        # 1,234 may be either. So may 1.234, where semicolons hint at a European spreadsheet.
        marks = "[.,]" if cells.attrs.get("delimiter") == ";" else ","
        doubtful = filled[points.notna() & commas.notna() & filled.str.contains(marks)]
        if commas.count() == points.count() and len(doubtful):
            (line, name), cell = next(iter(doubtful.items()))
            raise TableError(
                f"line {line}, column {name!r}: the mark in {cell!r} may mark decimals or "
                "thousands. Give decimal as ',' or '.'."
            )
    numbers = points if decimal == "." else commas
    for (line, name), cell in filled[~np.isfinite(numbers.astype(float))].items():
        raise TableError(
            f"line {line}, column {name!r}: {cell!r} is not a finite number with the decimal mark "
            f"{decimal!r}. Correct it, delete the row, or choose other columns."
        )
    return numbers.unstack().reindex(index=cells.index, columns=cells.columns).astype(float)


def _decoded(data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise TableError("this is a workbook or an archive. Save the sheet as CSV.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and marked is None and data[:64].count(0) > 4:
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise TableError(f"{error}.") from error
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise TableError(f"it is not {encoding or marked}. Give its encoding.") from error
        # Numbers are the same in all code pages, so a wrong guess can only garble a name.
        text = data.decode("cp1252", errors="replace")
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def _rows(text: str, delimiter: str) -> dict[int, list[str]]:
    """By line, without comments, empty rows, and empty cells at a row's end."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    try:
        for cells in reader:
            row = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]
            while row and not row[-1]:
                row.pop()
            if row and not re.match(r"#( |$)", row[0]):
                rows[reader.line_num] = row
    except csv.Error as error:
        raise TableError(f"line {reader.line_num}: {error}. Is a quote left open?") from error
    return rows


def _from_header_on(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """The header is the last full row of words before the first full row with numbers."""
    widths = collections.Counter(len(row) for row in rows.values())
    width = max(2, widths.most_common(1)[0][0]) if rows else 2
    header = None
    for line, row in rows.items():
        if len(row) < width or sum(map(bool, row)) < 2:
            continue
        if header is not None and any(_is_number(c) or c.lower() in _MISSING - {""} for c in row):
            return {number: each for number, each in rows.items() if number >= header}
        if not any(map(_is_number, row)):
            header = line
    return {}


def _from_numbers_on(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """As `_from_header_on`, for one column too, and with a header made up where there is none."""

    def is_data(row: list[str]) -> bool:
        """A value that is missing or badly written must not pass for a name."""
        return any(map(_is_number, row)) or all(map(_FAILED_VALUE.search, row))

    with_numbers = {line: row for line, row in rows.items() if is_data(row)}
    if not with_numbers:
        return {}
    width = collections.Counter(map(len, with_numbers.values())).most_common(1)[0][0]
    top = min(with_numbers)
    above = [line for line, row in rows.items() if line < top and len(row) >= width]
    named = [line for line, row in rows.items() if len(row) == width and line not in with_numbers]
    first = next(line for line, row in with_numbers.items() if len(row) >= width)
    # A title may hold a number, and a header may follow it.
    header = max([*above, *(line for line in named if line < first)], default=None)
    if header is None and _is_pandas_header(*with_numbers.values()):
        header = top
    if header is not None:
        return {line: row for line, row in rows.items() if line >= header}
    names = [str(number + 1) for number in range(width)]
    return {0: names} | {line: row for line, row in rows.items() if line >= top}


def _is_pandas_header(first: list[str], *rest: list[str]) -> bool:
    """pandas numbers an array's columns from 0, and writes every real with a decimal mark."""
    numbers = first[not first[0] :]
    if numbers != [str(number) for number in range(len(numbers))] or not rest:
        return False
    return not first[0] or not any(cell.lstrip("-").isdigit() for row in rest for cell in row)


def _may_be_decimals(rows: dict[int, list[str]]) -> bool:
    """Whether rows that commas have parted could be one column, as 0,5 and -1,25 are."""
    lines = [",".join(row) for row in rows.values() if any(map(_is_number, row))]
    has_names = any(len(row) > 1 and not any(map(_is_number, row)) for row in rows.values())
    fit = all(re.fullmatch(r"[+\u2212-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines)
    return fit and not has_names and any("," in line for line in lines)


def _regularity(rows: dict[int, list[str]]) -> tuple[int, int]:
    """The right delimiter gives the most numbers in rows as long as the header, and few words."""
    names, *body = rows.values()
    numbers = [_is_number(cell) for row in body[:1000] if len(row) == len(names) for cell in row]
    return sum(numbers), -len(numbers)


def _is_number(cell: str) -> bool:
    return any(_number(cell, decimal) is not None for decimal in ".,")


def _number(cell: str, decimal: str) -> float | None:
    cell, group = cell.replace("\u2212", "-"), "[, '\u2019]" if decimal == "." else "[. '\u2019]"
    whole, mark = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)", re.escape(decimal)
    if not re.fullmatch(rf"[+-]?({whole}({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?", cell):
        return None
    return float(re.sub(group, "", cell).replace(decimal, "."))
