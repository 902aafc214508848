"""Proves from its trace that a function is continuous, or smooth, where that is evident.

Only listed operations are trusted, so one that JAX adds tomorrow is suspect.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .jaxprs import CALLS, interpret
from .program import Program


class Continuity(enum.IntEnum):
    PROVED = 0
    # It divides, or tests equality: it may have a pole, or jump there as `x / abs(x)` does.
    SINGULAR = 1
    UNKNOWN = 2


_COPIES = """
    broadcast_in_dim concatenate copy device_put dynamic_slice name reshape reshard rev
    sharding_constraint slice split squeeze stack stop_gradient tile transpose unstack
"""
# These are as continuous as the programs within them.
_NESTING = """
    checkpoint closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call jit reduce
    reduce_window remat2 scan while
"""
_CONTINUOUS = """
    abs add add_any bessel_i0e bessel_i1e clamp complex conj conv_general_dilated cos cosh cummax
    cummin cumlogsumexp cumprod cumsum dot_general dynamic_update_slice erf erfc exp exp2 expm1 fft
    gather imag max min mul neg one_minus_square optimization_barrier pad real reduce_max
    reduce_min reduce_precision reduce_prod reduce_sum reduce_window_max reduce_window_min
    reduce_window_sum scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub select_n
    sin sinh square sub
"""
# For complex numbers these have a pole or a branch cut.
_CONTINUOUS_ON_REALS = "acos acosh asin asinh atan cbrt logistic sqrt tanh"
_KINKED = """
    abs acos acosh asin bessel_i0e bessel_i1e cbrt clamp cummax cummin max min reduce reduce_max
    reduce_min reduce_precision reduce_window reduce_window_max reduce_window_min scatter-max
    scatter-min sort stop_gradient
"""
_POLE_AT_ZERO = {"div": 1, "integer_pow": 0, "log": 0, "log1p": 0, "pow": 0, "rsqrt": 0}
_SINGULAR = """
    atanh cholesky digamma eig eigh eq erf_inv igamma igammac is_finite lgamma lu ne polygamma
    qr regularized_incomplete_beta svd tan triangular_solve tridiagonal_solve zeta
"""
_ANY, _NOT_NEGATIVE, _POSITIVE = range(3)


class _Value(NamedTuple):
    """What is known of all elements of an array."""

    moves: bool  # with the point or the law
    sign: int = _ANY
    may_be_nan: bool = False  # as a root is on one side of zero


def is_smooth(program: Program) -> bool:
    """Whether it has derivatives of every order, which JAX can take."""
    return not program.is_opaque and continuity_of(program, counts_kinks=True) == Continuity.PROVED


def continuity_of(program: Program, counts_kinks: bool = False) -> Continuity:
    found = [Continuity.PROVED]

    def run(jaxpr: Jaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        return interpret(jaxpr, [_Value(False)] * len(jaxpr.constvars), arguments, apply, _literal)

    def apply(equation: JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
        if (name := equation.primitive.name) in CALLS:
            return run(equation.params[CALLS[name]].jaxpr, operands)
        moves = any(each.moves for each in operands)
        may_be_nan = any(each.may_be_nan for each in operands) or _is_partial(name, operands)
        for inner in jaxprs_in_params(equation.params):
            results = run(inner, [_Value(moves, _ANY, may_be_nan)] * len(inner.invars))
            may_be_nan |= any(each.may_be_nan for each in results)
        found.append(_continuity(equation, operands))
        has_root = name in ("pow", "sqrt") and operands[0].moves and operands[0].sign < _POSITIVE
        if counts_kinks and (has_root or (moves and name in _KINKED.split())):
            found.append(Continuity.SINGULAR)
        sign = _sign(equation, [each.sign for each in operands])
        return [_Value(moves, sign, may_be_nan)] * len(equation.outvars)

    jaxpr, fixed = program.code.jaxpr, len(program.parameters)
    run(jaxpr, [_Value(place >= fixed) for place in range(len(jaxpr.invars))])
    return max(found)


def _continuity(equation: JaxprEqn, operands: list[_Value]) -> Continuity:
    name, given, results = equation.primitive.name, equation.invars, equation.outvars
    # A whole number can only jump where it was made.
    if not (results and _any_is(jnp.inexact, given)):
        return Continuity.PROVED
    if name in f"{_COPIES} {_NESTING} {_CONTINUOUS}".split():
        return Continuity.PROVED
    if name in ("convert_element_type", "sort"):
        is_kept = len(given) == 1 and _any_is(jnp.inexact, results)
        return Continuity.PROVED if is_kept else Continuity.UNKNOWN
    if name not in (*_CONTINUOUS_ON_REALS.split(), *_POLE_AT_ZERO, *_SINGULAR.split()):
        return Continuity.UNKNOWN
    is_singular = any(each.moves for each in operands) and _may_be_singular(equation, operands)
    return Continuity.SINGULAR if is_singular else Continuity.PROVED


def _may_be_singular(equation: JaxprEqn, operands: list[_Value]) -> bool:
    name, given = equation.primitive.name, equation.invars
    if name == "integer_pow" and equation.params["y"] >= 0:
        return False
    if name == "is_finite" or (name in ("eq", "ne") and given[0] is given[1]):
        return operands[0].may_be_nan
    if _any_is(jnp.complexfloating, given):
        return name != "div" or operands[1].moves
    if name not in _POLE_AT_ZERO:
        return name not in _CONTINUOUS_ON_REALS.split()
    base = operands[_POLE_AT_ZERO[name]]
    if name == "pow" and operands[1].sign == _POSITIVE:
        return False
    return base.moves and base.sign < (_NOT_NEGATIVE if name == "log1p" else _POSITIVE)


def _is_partial(name: str, operands: list[_Value]) -> bool:
    if name in ("pow", "sqrt"):
        return operands[0].moves and operands[0].sign == _ANY
    return name in ("acos", "acosh", "asin") and operands[0].moves


def _sign(equation: JaxprEqn, signs: list[int]) -> int:
    name = equation.primitive.name
    if not _any_is(jnp.floating, equation.outvars):
        return _ANY
    if name in ("cosh", "exp", "exp2", "logistic"):
        return _POSITIVE
    is_square = name == "mul" and equation.invars[0] is equation.invars[1]
    is_square |= name == "integer_pow" and equation.params["y"] % 2 == 0
    if is_square or name in ("abs", "rsqrt", "sqrt", "square"):
        return max(signs[0], _NOT_NEGATIVE)
    if name == "max" or (name in ("add", "add_any") and min(signs) > _ANY):
        return max(signs)
    if name in ("dynamic_slice", "integer_pow", "pow"):
        return signs[0]
    if name in (*_COPIES.split(), "convert_element_type", "div", "min", "mul", "reduce_sum"):
        return min(signs)
    return _ANY


def _literal(value: Any) -> _Value:
    number = np.asarray(value)
    if number.dtype.kind != "f":
        return _Value(False)
    return _Value(False, int((number >= 0).all()) + int((number > 0).all()))


def _any_is(kind: Any, atoms: Sequence[Any]) -> bool:
    return any(jnp.issubdtype(getattr(atom.aval, "dtype", int), kind) for atom in atoms)
