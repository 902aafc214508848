"""What is known of each element of an array, as a function of a point x, and how that combines.

An array of forms is a NumPy array of records, so that NumPy rearranges them.
"""

import functools
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

# A form's `kind` is one of these, or a coordinate j: the element is then x[j] times what is steady.
ZERO, STEADY, OTHER = -3, -2, -1
# Its `flags` are those of all that it is made of. The caller may mark coordinates with higher bits.
# A CLIPPED multiple is cut off at bounds on either side of zero. What is PIECEWISE has passed a
# comparison, a cut or an operation that is not followed.
CLIPPED, PIECEWISE, FIRST_MARK = 1, 2, 4
# Elements with one `identity` are one expression. It is a hash, or 0 where none is kept.
FORM = np.dtype([("kind", np.int32), ("flags", np.uint8), ("identity", np.uint64)])

Forms = np.ndarray

_ODD = np.uint64(0x9E3779B97F4A7C15)


def forms(kind: Any, flags: Any = 0, identity: Any = 0) -> Forms:
    """Zeros are all alike."""
    result = np.empty(np.broadcast_shapes(*map(np.shape, (kind, flags, identity))), FORM)
    result["kind"], result["flags"], result["identity"] = kind, flags, identity
    result[result["kind"] == ZERO] = ZERO, 0, 1
    return result


def is_forms(value: Any) -> bool:
    return value.dtype == FORM


def as_forms(value: np.ndarray) -> Forms:
    """Also of known numbers."""
    if is_forms(value):
        return value
    few = compact(value)
    bits = 0 if few.dtype.kind == "c" else hashed("number", [few.astype(float).view(np.uint64) + 1])
    return np.broadcast_to(forms(np.where(few == 0, ZERO, STEADY), 0, bits), value.shape)


def compact(array: np.ndarray) -> np.ndarray:
    """With length 1 along each axis on which it is broadcast, so that work there costs nothing."""
    return array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]


def hashed(operation: str, identities: Sequence[np.ndarray]) -> np.ndarray:
    found, is_kept = np.uint64(zlib.crc32(operation.encode())), np.True_
    for each in identities:
        found = np.multiply(np.multiply(found, _ODD) ^ each, _ODD)
        found, is_kept = found ^ (found >> np.uint64(29)), is_kept & (each != 0)
    return np.where(is_kept, found, 0)


def made_of(operation: str, operands: Sequence[Forms], kind: Any = None, flags: Any = 0) -> Forms:
    """By default steady if they all are, and else of no known kind."""
    if kind is None:
        kind = np.where(_all(each["kind"] <= STEADY for each in operands), STEADY, OTHER)
    flags = functools.reduce(np.bitwise_or, (each["flags"] for each in operands), flags)
    return forms(kind, flags, hashed(operation, [each["identity"] for each in operands]))


def added(a: Forms, b: Forms, operation: str = "add") -> Forms:
    left, right = a["kind"], b["kind"]
    kind = np.select([left == ZERO, (right == ZERO) | (left == right)], [right, left], OTHER)
    cancels = _are_one([a, b]) & (operation == "sub")
    return made_of(operation, [a, b], np.where(cancels, ZERO, kind))


def multiplied(a: Forms, b: Forms) -> Forms:
    left, right = a["kind"], b["kind"]
    cases = [(left == ZERO) | (right == ZERO), left == STEADY, right == STEADY]
    return made_of("mul", [a, b], np.select(cases, [ZERO, right, left], OTHER))


def divided(a: Forms, b: Forms) -> Forms:
    is_kept = (a["kind"] == ZERO) | (b["kind"] == STEADY)
    return made_of("div", [a, b], np.where(is_kept, a["kind"], OTHER))


def either(choice: Forms, cases: Sequence[Forms]) -> Forms:
    """One of `cases`, where it is not known which."""
    kind = np.where(choice["kind"] <= STEADY, functools.reduce(added, cases)["kind"], OTHER)
    mixed = made_of("select", [choice, *cases], kind, (choice["kind"] > STEADY) * PIECEWISE)
    return np.where(_are_one(cases) | (choice["kind"] == ZERO), cases[0], mixed)


def summed(terms: Forms, axes: tuple[int, ...]) -> Forms:
    kinds, top = terms["kind"], np.iinfo(np.int32).max
    highest = kinds.max(axes, initial=ZERO)
    lowest = np.where(kinds == ZERO, top, kinds).min(axes, initial=top)
    kind = np.where((lowest == highest) | (highest == ZERO), highest, OTHER)
    return forms(kind, np.bitwise_or.reduce(terms["flags"], axes))


def product(a: np.ndarray, b: np.ndarray) -> Forms:
    """Of stacks of matrices, of forms or numbers. It counts terms by products of indicators."""
    (left, left_flags), (right, right_flags) = map(_kinds_and_flags, (a, b))

    def count(rows: np.ndarray, columns: np.ndarray) -> Any:
        if not (rows.any() and columns.any()):
            return np.zeros(())
        pairs = (rows, a.shape), (columns, b.shape)
        return np.matmul(*(np.broadcast_to(v.astype(np.float32), shape) for v, shape in pairs))

    in_left, in_right = left != ZERO, right != ZERO
    terms, steady = count(in_left, in_right), count(left == STEADY, right == STEADY)
    # Where there is one term, this is its coordinate plus 1, or 0 if it is no multiple of one.
    place = count((left + 1).clip(0), right == STEADY) + count(left == STEADY, (right + 1).clip(0))
    kind = np.select([terms == 0, terms == steady, terms == 1], [ZERO, STEADY, place - 1], OTHER)
    flags = sum(
        bit * (count(left_flags & bit, in_right) + count(in_left, right_flags & bit) > 0)
        for bit in 2 ** np.arange(8, dtype=np.uint8)
    )
    return np.broadcast_to(forms(kind, flags), (*a.shape[:-1], b.shape[-1]))


def blurred(operands: Sequence[np.ndarray]) -> Forms:
    """Any function of all their elements."""
    parts = [_kinds_and_flags(each) for each in operands]
    flags = np.bitwise_or.reduce([0, *(np.bitwise_or.reduce(f, None) for _, f in parts)])
    if all((kinds <= STEADY).all() for kinds, _ in parts):
        return forms(STEADY, flags)
    return forms(OTHER, flags | PIECEWISE)


def _kinds_and_flags(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    few = compact(value)
    if is_forms(few):
        return few["kind"], few["flags"]
    return np.where(few == 0, np.int8(ZERO), np.int8(STEADY)), np.zeros((), np.uint8)


def _are_one(operands: Sequence[Forms]) -> np.ndarray:
    first = operands[0]["identity"]
    return (first != 0) & _all(each["identity"] == first for each in operands[1:])


def _all(conditions: Any) -> np.ndarray:
    return functools.reduce(np.logical_and, conditions, np.array(True))
