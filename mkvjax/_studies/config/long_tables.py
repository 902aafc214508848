"""Reads a start of any length, at nearly the speed of pandas.

The first lines, read cell by cell, tell the layout. pandas then reads each block of the rest. What
it does not find plain is read cell by cell too, so a long file means the same as a short one.
"""

import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, TextIO

import numpy as np
import pandas as pd
from jaxtyping import Float

from .coordinates import Layout, particles_in
from .numerals import ANY_NUMBER
from .tables import TOTALS, Excerpt, Hints, Lines, Undecided, visible

# In characters. A piece takes some 10 ms cell by cell, and a block stays in the processor's cache.
_PIECE, _BLOCK = 2**12, 2**20
# Each column of a block costs as much as some thousands of characters.
_BLOCK_FOR_A_COLUMN = 2**15
_FEWEST_LINES_IN_HEAD = 8
# Before 3.1, pandas may by default miss the nearest float.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}
_COMMENT = re.compile(r"\n *#(?: .*)?(?=\n|$)")
_NO_LABEL = re.compile(rf"(?mi)\n(?:{ANY_NUMBER.pattern}|{TOTALS.pattern}|#(?: .*)?)[^\S\n]*$")
_ALIKE = str.maketrans("023456789", "1" * 9)


def points_in(
    opened: Callable[[], TextIO], hints: Hints
) -> tuple[Float[np.ndarray, "n d"], Layout]:
    with opened() as file:
        head_size = max(_PIECE, sum(map(len, itertools.islice(file, _FEWEST_LINES_IN_HEAD))))
    with opened() as file:
        head, is_all = Lines(1, _next_lines(file, head_size)), not file.read(1)
    sample, below_head = [head], 1 + head.text.count("\n")

    def blocks(size: int) -> Iterator[Lines]:
        with opened() as file:
            _next_lines(file, head_size)
            yield from _cut(file, below_head, size)

    try:
        found = particles_in(sample, hints)
    except Undecided:
        sample += _one_of_each_form(blocks(_BLOCK))
        found = particles_in(sample, hints)
    if is_all:
        return found.points, found.layout
    while True:
        parts = [found.points[found.lines < below_head]]
        size = max(_BLOCK, _BLOCK_FOR_A_COLUMN * len(found.layout.names))
        for piece, points in _read_where_plain(blocks(size), found.layout):
            if points is None:
                wider = particles_in([*sample, piece], hints)
                if wider.layout != found.layout:  # It sheds new light on the lines before it.
                    sample, found = [*sample, piece], wider
                    break
                end = piece.first + piece.text.removesuffix("\n").count("\n")
                points = wider.points[(piece.first <= wider.lines) & (wider.lines <= end)]
            parts.append(points)
        else:
            return np.concatenate(parts), found.layout


def _read_where_plain(
    blocks: Iterator[Lines], layout: Layout
) -> Iterator[tuple[Lines, Float[np.ndarray, "n d"] | None]]:
    for block in blocks:
        if (points := _plain_points(block.text, layout)) is not None:
            yield block, points
        else:
            for piece in _cut(io.StringIO(block.text), block.first, _PIECE):
                yield piece, _plain_points(piece.text, layout)


def _cut(file: TextIO, first: int, size: int) -> Iterator[Lines]:
    while text := _next_lines(file, size):
        yield Lines(first, text)
        first += text.count("\n")


def _next_lines(file: TextIO, size: int) -> str:
    """Some `size` characters, up to a line's end that is outside quotes."""
    parts = [file.read(size) + file.readline()]
    quotes = parts[0].count('"') if '"' in parts[0] else 0
    while quotes % 2 and (line := file.readline()):
        parts.append(line)
        quotes += line.count('"')
    return visible("".join(parts))


def _one_of_each_form(blocks: Iterator[Lines]) -> Excerpt:
    """Lines that differ only in their digits tell the same, but 0.125 cannot be thousands."""
    found: dict[str, Lines] = {}
    for first, text in blocks:
        forms = text.replace("0.", "o.").replace("0,", "o,").translate(_ALIKE).split("\n")
        if not found.keys() >= set(forms):
            for place, (form, line) in enumerate(zip(forms, text.split("\n"), strict=True)):
                if form not in found and not line.count('"') % 2:
                    found[form] = Lines(first + place, line)
    return list(found.values())


def _plain_points(text: str, layout: Layout) -> Float[np.ndarray, "n d"] | None:
    """None unless reading cell by cell is sure to give the same points and the same layout."""
    table = _parsed(text, layout)
    if table is None:
        return None
    kinds = "i" if layout.decimal is None and "." in text else "if"
    for place, (_, column) in enumerate(table.items()):
        if place in layout.coordinates:
            is_plain = column.dtype.kind in kinds
        elif place in layout.margins or place >= len(layout.names):
            is_plain = column.isna().all()
        elif column.dtype.kind in "iuf":
            is_plain = place not in layout.labels or column.isna().all()
        else:
            is_plain = not _NO_LABEL.search("\n".join(map(str, ["", *np.asarray(column)])))
        if not is_plain:
            return None
    points = np.column_stack([table[place].to_numpy(float)[1:] for place in layout.coordinates])
    if not np.isfinite(points).all():
        points = points[table.count(axis=1).to_numpy()[1:] > 0]  # Empty rows are passed over.
        if not np.isfinite(points).all():
            return None
    may_end_header = layout.header_needs_reals and (points == np.rint(points)).any()
    if may_end_header and text.count(layout.decimal or ".") != points.size:
        edge = rf"[\n {re.escape(layout.delimiter)}]"
        if re.search(rf"{edge}-?\d+{edge}", f"\n{text}\n"):
            return None
    return points


def _parsed(text: str, layout: Layout) -> pd.DataFrame | None:
    """Below a made-up first row, which fixes the number of columns."""
    delimiter = layout.delimiter
    if "\0" in text or (delimiter == " " and "\t" in text):
        return None
    width = max(len(layout.names), text.count(delimiter, 0, text.find("\n")) + 1)
    places = range(len(layout.names) if delimiter == " " else width)
    first_row = delimiter.join("0" if place in layout.coordinates else '""' for place in places)
    text = f"{first_row}\n{text}".replace("\u2212", "-")
    for letter in layout.exponent_letters:
        text = text.replace(letter, "e")
    try:
        return pd.read_csv(
            io.BytesIO((_COMMENT.sub("", text) if "#" in text else text).encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=layout.decimal or ".",
            header=None,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            **_EXACTLY,
        )
    except (ValueError, OverflowError):
        return None
