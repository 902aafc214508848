"""Proves from its trace which results of a function are zero, or a multiple of one coordinate.

Each value is followed element by element, as known numbers or as forms. What cannot be followed
is of no known kind, so a failure loses a proof and never makes one.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from . import forms as algebra
from .forms import CLIPPED, OTHER, PIECEWISE, STEADY, ZERO, Forms, as_forms, compact, is_forms
from .indexing import indexed
from .jaxprs import CALLS, ELEMENTWISE, equations_in, interpret, run_equation, shape_of
from .program import Program
from .rearranging import rearranged
from .tracers import is_tracer, untraced

# These bound the time and the memory of a proof: the elements of one value, and the operations
# of one loop that is written out.
_MOST_ELEMENTS, _MOST_OPERATIONS = 2**22, 4000
_COPIES = ("copy", "device_put", "name", "optimization_barrier", "stop_gradient")
_CUTS = ("ceil", "clamp", "eq", "floor", "ge", "gt", "le", "lt", "max", "min", "ne", "sign")
_ZERO_AT_ZERO = ("abs", "convert_element_type", "sign", "sin", "sqrt", "square", "tanh")
_INNER = CALLS | {"checkpoint": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}


def forms_of(
    program: Program, is_steady: np.ndarray, marks: Any = 0, reads_parameters: bool = False
) -> Forms:
    """Of the result of a program of x and the law, where some coordinates count as steady.

    Unless it `reads_parameters`, what is proved holds for all values of the real ones.
    """
    code, places = program.code, np.arange(len(is_steady))
    identities = algebra.hashed("x", [places.astype(np.uint64) + 1])
    point = [algebra.forms(np.where(is_steady, STEADY, places), marks, identities)]
    parameters = [
        _given(f"parameter {n}", a, reads_parameters or not jnp.issubdtype(a.dtype, jnp.inexact))
        for n, a in enumerate(program.parameters)
    ]
    arguments = parameters + point * program.reads(0)
    law = [_spread(algebra.forms(OTHER), each) for each in code.jaxpr.invars[len(arguments) :]]
    with untraced(), np.errstate(all="ignore"):
        (result,) = _run(code.jaxpr, arguments + law, _MOST_OPERATIONS, program.constants)
        return as_forms(result)


def _given(name: str, array: Any, is_read: bool = True) -> np.ndarray:
    shape = np.shape(array)
    if is_read and not is_tracer(array) and _is_number(array):
        return np.asarray(array)
    if len(shape) > 1:
        return np.broadcast_to(algebra.forms(STEADY), shape)
    places = np.arange(1, math.prod(shape) + 1, dtype=np.uint64).reshape(shape)
    return algebra.forms(STEADY, 0, algebra.hashed(name, [places]))


def _is_number(array: Any) -> bool:
    """A key, for one, is not."""
    return not jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.extended)


def _spread(value: np.ndarray, variable: Any) -> np.ndarray:
    return np.broadcast_to(value, getattr(variable.aval, "shape", ()))


def _run(
    program: Any, arguments: Sequence[np.ndarray], budget: int, constants: Any = None
) -> list[np.ndarray]:
    constants = getattr(program, "consts", ()) if constants is None else constants
    given = [_given(f"constant {id(each)}", each) for each in constants]

    def apply(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        results = _apply(equation, operands, budget)
        results = results or [algebra.blurred(operands)] * len(equation.outvars)
        return [*map(_spread, results, equation.outvars)]

    return interpret(getattr(program, "jaxpr", program), given, arguments, apply, np.asarray)


def _apply(equation: JaxprEqn, operands: list[np.ndarray], budget: int) -> list[np.ndarray] | None:
    name, parameters = equation.primitive.name, equation.params
    if name in _INNER:
        return _run(parameters[_INNER[name]], operands, budget)
    if name in _COPIES:
        return operands
    if name == "cond":
        return _branched(parameters["branches"], operands[0], operands[1:], budget)
    if equation.effects or "callback" in name:
        return [algebra.blurred([*operands, algebra.forms(OTHER)])] * len(equation.outvars)
    if any(math.prod(shape_of(each)) > _MOST_ELEMENTS for each in equation.outvars):
        return None
    if not any(map(is_forms, operands)):
        return rearranged(equation, operands) or _computed(equation, operands)
    if name in ELEMENTWISE:
        return [_elementwise(equation, [*map(compact, operands)])]
    shape = shape_of(equation.outvars[0]) if equation.outvars else ()
    match name:
        case "reduce_sum":
            return [algebra.summed(compact(operands[0]), tuple(parameters["axes"]))]
        case "reduce_max" | "reduce_min" | "reduce_prod" if operands[0].size == math.prod(shape):
            return [operands[0].reshape(shape)]
        case "dot_general":
            return [_product(equation, *operands)]
        case "scan":
            return _scanned(equation, operands, budget)
        case "while":
            return _repeated(equation, operands, budget)
        case "bcoo_dot_general" | "bcsr_dot_general" | "conv_general_dilated" | "cumsum":
            return _by_its_matrix(equation, operands)
        case "custom_linear_solve" | "lu" | "triangular_solve":
            return _solved(equation, operands, budget)
    if any(compact(each).size > _MOST_ELEMENTS for each in operands):
        return None
    return indexed(equation, operands) or rearranged(equation, [*map(as_forms, operands)])


def _computed(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    if not all(_is_number(each.aval) for each in equation.outvars):
        return None
    types: list[Any] = [each.aval for each in equation.invars]
    given = [np.asarray(value, kind.dtype) for value, kind in zip(operands, types, strict=True)]
    return [*map(np.asarray, run_equation(equation, given))]


def _elementwise(equation: JaxprEqn, operands: list[np.ndarray]) -> Forms:
    name, parameters, given = equation.primitive.name, equation.params, [*map(as_forms, operands)]
    label, first = f"{name} {parameters}", given[0]["kind"]
    match name:
        case "add" | "add_any" | "sub":
            return algebra.added(given[0], given[1], name)
        case "mul":
            return algebra.multiplied(*given)
        case "div":
            return algebra.divided(*given)
        case "select_n" if is_forms(operands[0]):
            return algebra.either(given[0], given[1:])
        case "select_n":
            cases = [*enumerate(given[1:])]
            return functools.reduce(
                lambda a, b: np.where(operands[0] == b[0], b[1], a), cases, given[1]
            )
        case "clamp":
            return _bounded("min", _bounded("max", operands[1], operands[0]), operands[2])
        case "max" | "min":
            return _bounded(name, *sorted(operands, key=is_forms, reverse=True))
    power = parameters.get("y") if name != "pow" or is_forms(operands[1]) else operands[1]
    is_wide = parameters.get("new_dtype") in (np.float32, np.float64)
    if name == "neg" or is_wide or np.all(power == 1):
        return algebra.made_of(label, given, first)
    result = algebra.made_of(label, given, flags=PIECEWISE * (name in _CUTS))
    if _asks_if_not_finite(equation, operands):  # Within a run, no coordinate is.
        return np.where(first >= 0, algebra.forms(ZERO), result)
    if name in _ZERO_AT_ZERO or (power is not None and np.all(power > 0)):
        return np.where(first == ZERO, given[0], result)
    return result


def _asks_if_not_finite(equation: JaxprEqn, operands: list[np.ndarray]) -> bool:
    if equation.primitive.name == "ne":
        return equation.invars[0] is equation.invars[1]
    is_test = equation.primitive.name == "eq" and not is_forms(operands[1])
    return is_test and bool(np.isinf(operands[1]).all())


def _bounded(name: str, value: np.ndarray, bound: np.ndarray) -> Forms:
    """`max` or `min`. A multiple keeps its sign under a known bound that lies beyond zero."""
    given = [as_forms(value), as_forms(bound)]
    result = algebra.made_of(name, given, flags=PIECEWISE)
    if is_forms(bound):
        return result
    keeps_sign = (given[0]["kind"] >= 0) & (bound < 0 if name == "max" else bound > 0)
    cut = algebra.made_of(name, given, given[0]["kind"], np.isfinite(bound) * (CLIPPED | PIECEWISE))
    return np.where(keeps_sign, cut, result)


def _product(equation: JaxprEqn, left: np.ndarray, right: np.ndarray) -> Forms:
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]

    def as_matrices(array: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return array.transpose([*batch, *free, *summed]).reshape(sizes)

    rows = as_matrices(left, left_batch, left_summed)
    columns = as_matrices(right, right_batch, right_summed).swapaxes(1, 2)
    return algebra.product(rows, columns).reshape(shape_of(equation.outvars[0]))


def _by_its_matrix(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """A small operation that is linear in its one unknown operand."""
    place, *others = [n for n, each in enumerate(operands) if is_forms(each)]
    unknown, result, like = operands[place], equation.outvars[0], equation.invars[place].aval
    is_small = 0 < unknown.size * (unknown.size + math.prod(shape_of(result))) <= _MOST_ELEMENTS
    if others or not is_small or not jnp.issubdtype(getattr(like, "dtype", int), jnp.floating):
        return None

    def row(unit: Any) -> Any:
        given = [*operands[:place], unit.reshape(unknown.shape), *operands[place + 1 :]]
        return run_equation(equation, given)[0].ravel()

    matrix = np.asarray(jax.vmap(row)(np.eye(unknown.size, dtype=getattr(like, "dtype", None))))
    return [algebra.product(unknown.reshape(1, -1), matrix).reshape(shape_of(result))]


def _branched(
    branches: Sequence[Any], choice: np.ndarray, operands: list[np.ndarray], budget: int
) -> list[np.ndarray]:
    if not is_forms(choice):
        return _run(branches[int(np.clip(choice, 0, len(branches) - 1))], operands, budget)
    results = zip(*(_run(branch, operands, budget) for branch in branches), strict=True)
    return [algebra.either(choice, [compact(as_forms(a)) for a in each]) for each in results]


def _scanned(
    equation: JaxprEqn, operands: list[np.ndarray], budget: int
) -> list[np.ndarray] | None:
    """What is scanned over, or stacked, has one more axis than it has in the body."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    if not 0 < length * sum(1 for _ in equations_in(body.jaxpr)) <= budget:
        return None
    whole = sum(a.ndim == b.ndim for a, b in zip(operands, body.in_avals, strict=True))
    kept = sum(
        shape_of(a) == b.shape for a, b in zip(equation.outvars, body.out_avals, strict=True)
    )
    fixed, carried, rows = operands[: whole - kept], operands[whole - kept : whole], []
    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    for turn in range(length)[order]:
        inputs = [each[turn, ...] for each in operands[whole:]]
        results = _run(body, [*fixed, *carried, *inputs], budget // length)
        carried = results[:kept]
        rows.append([*map(as_forms, results[kept:])])
    return [*carried, *map(np.stack, zip(*rows[order], strict=True))]


def _repeated(
    equation: JaxprEqn, operands: list[np.ndarray], budget: int
) -> list[np.ndarray] | None:
    """A loop is followed if it is known at each turn whether it goes on."""
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    tested, fixed = equation.params["cond_nconsts"], len(operands) - len(equation.outvars)
    carried, turns = operands[fixed:], budget // (1 + sum(1 for _ in equations_in(body.jaxpr)))
    for _ in range(turns):
        (goes_on,) = _run(test, [*operands[:tested], *carried], 0)
        if is_forms(goes_on) or goes_on.ndim:
            return None
        if not goes_on:
            return carried
        carried = _run(body, [*operands[tested:fixed], *carried], budget // turns)
    return None


def _solved(equation: JaxprEqn, operands: list[np.ndarray], budget: int) -> list[np.ndarray] | None:
    """A linear system is followed if its matrix is diagonal, as one of masses is."""
    name, parameters = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        lengths = parameters["const_lengths"]
        constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return _run(parameters["jaxprs"].solve, constants + operands[sum(lengths) :], budget)
    if operands[0].ndim != 2 or operands[0].size > _MOST_ELEMENTS:
        return None
    matrix = as_forms(operands[0])
    if (matrix["kind"][~np.eye(*matrix.shape, dtype=bool)] != ZERO).any():
        return None
    if name == "lu":
        return [matrix, *(np.arange(*shape_of(v), dtype=np.int32) for v in equation.outvars[1:])]
    if parameters["unit_diagonal"]:
        return [operands[1]]
    diagonal = np.expand_dims(np.diagonal(matrix), int(parameters["left_side"]))
    return [algebra.divided(as_forms(operands[1]), diagonal)]
