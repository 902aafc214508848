"""Reads a start of any length, at nearly the speed of pandas.

The first lines, read cell by cell, tell the layout. pandas then reads each block of the rest. What
it does not find plain is read cell by cell too, so a long file means the same as a short one.
"""

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .coordinates import Layout, particles_in
from .numerals import ANY_NUMBER
from .tables import TOTALS, Excerpt, Hints, Lines, Undecided

# In characters. A piece takes some 10 ms cell by cell, and a block stays in the processor's cache.
_PIECE, _BLOCK = 2**12, 2**19
# Each column of a block costs as much as some thousands of characters.
_BLOCK_FOR_A_COLUMN = 2**15
_FEWEST_LINES_IN_HEAD = 8
# Before 3.1, pandas may by default miss the nearest float.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}
_COMMENT = re.compile(r"\n *#(?: .*)?(?=\n|$)")
_NO_LABEL = re.compile(rf"(?mi)\n(?:{ANY_NUMBER.pattern}|{TOTALS.pattern}|#(?: .*)?)[^\S\n]*$")
_ALIKE = str.maketrans("023456789", "1" * 9)


def points_in(text: str, hints: Hints) -> tuple[Float[np.ndarray, "n d"], Layout]:
    head_lines = re.match(rf"(?:.*\n){{0,{_FEWEST_LINES_IN_HEAD}}}", text)
    head = next(_cut(Lines(1, text), max(_PIECE, head_lines.end() if head_lines else 0)))
    rest, sample = Lines(1 + head.text.count("\n"), text[len(head.text) :]), [head]
    del text
    try:
        found = particles_in(sample, hints)
    except Undecided:
        sample += _one_of_each_form(rest)
        found = particles_in(sample, hints)
    if not rest.text:
        return found.points, found.layout
    while True:
        parts = [found.points[found.lines < rest.first]]
        for piece, points in _read_where_plain(rest, found.layout):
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
    lines: Lines, layout: Layout
) -> Iterator[tuple[Lines, Float[np.ndarray, "n d"] | None]]:
    for block in _cut(lines, max(_BLOCK, _BLOCK_FOR_A_COLUMN * len(layout.names))):
        if (points := _plain_points(block.text, layout)) is not None:
            yield block, points
        else:
            yield from ((each, _plain_points(each.text, layout)) for each in _cut(block, _PIECE))


def _cut(lines: Lines, size: int) -> Iterator[Lines]:
    """After about `size` characters, at a line's end that is outside quotes."""
    (first, text), start = lines, 0
    while True:
        end = text.find("\n", start + size) + 1 or len(text)
        is_open = text.find('"', start, end) >= 0 and text.count('"', start, end) % 2
        while is_open and (closing := text.find('"', end)) >= 0:
            end = text.find("\n", closing) + 1 or len(text)
            is_open = not text.count('"', closing, end) % 2
        yield Lines(first, text[start:end])
        if end == len(text):
            return
        first, start = first + text.count("\n", start, end), end


def _one_of_each_form(lines: Lines) -> Excerpt:
    """Lines that differ only in their digits tell the same, but 0.125 cannot be thousands."""
    found: dict[str, Lines] = {}
    for first, text in _cut(lines, _BLOCK):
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
    if layout.header_needs_reals and text.count(layout.decimal or ".") != points.size:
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
