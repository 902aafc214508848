"""Tells what a table's cell holds: a number in one of its many spellings, a quantity, or words."""

import re

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "?", "\u2013", "\u2014"}
# Fortran marks the exponent of a double with D, and of a quadruple with Q.
FORTRAN_LETTERS = "dDqQ"
_GROUPING = {".": ", '\u2019", ",": ". '\u2019"}
_NUMBERS = {
    mark: re.compile(
        rf"[+\u2212-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        rf"(?:[eE{FORTRAN_LETTERS}][+\u2212-]?\d+)?"
    )
    for mark, grouping in _GROUPING.items()
}
_TO_PYTHON = {
    mark: str.maketrans(
        f"{mark}\u2212{FORTRAN_LETTERS}", ".-" + "e" * len(FORTRAN_LETTERS), grouping
    )
    for mark, grouping in _GROUPING.items()
}
ANY_NUMBER = re.compile("|".join(pattern.pattern for pattern in _NUMBERS.values()))
_WITH_UNIT = re.compile(
    rf"(?:{ANY_NUMBER.pattern}) ?(?![eE{FORTRAN_LETTERS}][-+\d])[^\W\d][^,;|_]*"
)
_WITH_SHORT_UNIT = re.compile(r"(?:\W{0,3}|[A-Z]{3} )(\d(?:[\d., ]*\d)?)\D{0,6}")
_QUANTITY = re.compile(
    r"""
    (?:\W*|[\w.]+\()  # signs and brackets, or a constructor such as np.float64(
    (?: \d*[.,]\d+(?![\d.]).*                  # a decimal with anything after it, but no date
      | \d+(?:[eE][+-]\d+)?\ (?!.*\d\d)\D.*    # a whole number with a unit
      | \d+/\d+                                # a fraction
    )
    """,
    re.VERBOSE,
)


def number(cell: str, decimal: str) -> float | None:
    is_one = _NUMBERS[decimal].fullmatch(cell)
    return float(cell.translate(_TO_PYTHON[decimal])) if is_one else None


def is_number(cell: str) -> bool:
    return bool(ANY_NUMBER.fullmatch(cell))


def has_unit(cell: str) -> bool:
    """Whether it is a number and a unit, with no other cell joined to them."""
    return bool(_WITH_UNIT.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    """Whether it is a number, or one with more to it, as are `-1.2 m/s`, `$5` and `0.5(1)`."""
    short = _WITH_SHORT_UNIT.fullmatch(cell)
    return is_number(cell) or bool((short and is_number(short[1])) or _QUANTITY.fullmatch(cell))


def is_index(column: list[str]) -> bool:
    """Whether it numbers the rows, as pandas and R do. Some rows may have been left out."""
    if not all(map(str.isdecimal, column)):
        return False
    counts = [*map(int, column)]
    return counts[0] in (0, 1) and counts == sorted(set(counts))
