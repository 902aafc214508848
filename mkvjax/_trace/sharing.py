"""Lets two programs of one model read the same arrays, so that XLA does their common work once.

Each has its own copies, and a compiler cannot know that two of its arguments are equal.
"""

import dataclasses
from typing import Any

import numpy as np

from .program import Program

# The places of constants in one program, each with the place of its equal in the other.
Twins = tuple[tuple[int, int], ...]


def twins_of(program: Program, other: Program) -> Twins:
    return tuple(
        (place, other_place)
        for place, constant in enumerate(program.constants)
        for other_place, candidate in enumerate(other.constants)
        if _are_equal(constant, candidate)
    )


def with_arrays_of(program: Program, other: Program, twins: Twins) -> Program:
    constants = dict(enumerate(program.constants)) | {a: other.constants[b] for a, b in twins}
    program = program.with_parameters(dict(zip(other.code.names, other.parameters, strict=True)))
    return dataclasses.replace(program, constants=[*constants.values()])


def _are_equal(a: Any, b: Any) -> bool:
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return a is b
    # Two single numbers may be equal by chance, and another value would then compile anew.
    return a.size > 1 and (a.shape, a.dtype) == (b.shape, b.dtype) and a.tobytes() == b.tobytes()
