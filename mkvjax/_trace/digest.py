"""A hash of what a traced program computes, which names and comments do not change."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import types
import weakref
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .jaxprs import run_equation
from .tracers import is_tracer

# For each operation with a derivative rule, the parameter that holds the rule.
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}
# A rule may call its own function, so rules are followed up to second derivatives only.
_ORDERS = 2
# Their rules change only with their versions.
_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__))
)
_WITHOUT_EFFECT = ("name", "policy")


class Digest(NamedTuple):
    text: str  # the same in every process
    foreign: tuple[Hashable, ...]  # callbacks and the like, which only one process can compare


def digest_of(jaxpr: Jaxpr, orders: int = _ORDERS) -> Digest:
    numbers = {v: n for n, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    words, foreign = [str(len(jaxpr.constvars)), *(_type_of(v) for v in numbers)], []

    def described(value: Any) -> str:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = _of_inner(value, orders)
            foreign.extend(inner.foreign)
            return inner.text
        if isinstance(value, tuple | list):
            return f"({','.join(map(described, value))})"
        if isinstance(value, np.ndarray | jax.Array):
            return hash_of([value])
        if isinstance(value, type) or not (callable(value) or " at 0x" in repr(value)):
            return repr(value)
        foreign.append(_identity(value))
        return "foreign"

    def atom(each: Any) -> str:
        if isinstance(each, Literal):
            return f"{_type_of(each)}={np.asarray(each.val).tobytes().hex()}"
        return str(numbers[each])

    for equation in jaxpr.eqns:
        words += [equation.primitive.name, *map(atom, equation.invars)]
        words += [f"{k}={described(v)}" for k, v in sorted(_deciding(equation, orders).items())]
        for variable in equation.outvars:
            numbers[variable] = len(words)
            words.append(_type_of(variable))
    words += map(atom, jaxpr.outvars)
    return Digest(hashlib.sha256(" ".join(words).encode()).hexdigest(), tuple(foreign))


def hash_of(arrays: Iterable[Any], most: int | None = None) -> str:
    """Of their values, or of at most `most` elements of each. A traced value has none yet."""
    found = hashlib.sha256()
    for array in arrays:
        if is_tracer(array):
            continue
        is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
        values = np.asarray(jax.random.key_data(array) if is_key else array)
        stride = 1 if most is None else values.size // most + 1
        found.update(f"{values.dtype}{values.shape}".encode() + values.ravel()[::stride].tobytes())
    return found.hexdigest()


def _type_of(atom: Any) -> str:
    return f"{getattr(atom.aval, 'dtype', '')}{getattr(atom.aval, 'shape', '')}"


# JAX hands out the same inner program for as long as it keeps it.
_known: "weakref.WeakKeyDictionary[Any, dict[int, Digest]]" = weakref.WeakKeyDictionary()


def _of_inner(program: Any, orders: int) -> Digest:
    by_order = _known.setdefault(program, {})
    if orders not in by_order:
        text, foreign = digest_of(getattr(program, "jaxpr", program), orders)
        constants = getattr(program, "consts", ())
        traced = [_Same(each) for each in constants if is_tracer(each)]
        by_order[orders] = Digest(text + hash_of(constants), (*foreign, *traced))
    return by_order[orders]


def _deciding(equation: JaxprEqn, orders: int) -> dict[str, Any]:
    """An operation's parameters, with a derivative rule replaced by what it computes."""
    name, parameters = equation.primitive.name, equation.params
    if name not in _RULES:
        return {key: value for key, value in parameters.items() if key not in _WITHOUT_EFFECT}
    found = {"function": parameters["call_jaxpr"]}
    source = getattr(getattr(parameters.get(_RULES[name]), "debug_info", None), "func_filename", "")
    # `defjvps` wraps a user's rule in one of JAX's own.
    is_ours = (source or "").startswith(_LIBRARIES) and "custom_derivatives" not in source
    if orders and not is_ours:
        # A rule that cannot be traced will say so itself, if it is ever used.
        with contextlib.suppress(Exception):
            rule = _of_inner(_traced_rule(equation), orders - 1)
            found |= {"rule": rule.text, "rule's callbacks": rule.foreign}
    return found


def _traced_rule(equation: JaxprEqn) -> Any:
    like = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # pyright: ignore
    places = range(equation.params["num_consts"], len(like))
    moving = [place for place in places if jnp.issubdtype(like[place].dtype, jnp.inexact)]

    def derivative(operands: list[Any], directions: list[Any]) -> Any:
        def function(moved: list[Any]) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            results = run_equation(equation, list(given.values()))
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        point = [operands[place] for place in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (point,), (directions,))
        results, pull_back = jax.vjp(function, point)
        return results, pull_back(results)

    return jax.make_jaxpr(derivative)(like, [like[place] for place in moving])


def _identity(value: Any) -> Hashable:
    """A lambda that is written anew in each call is the same one, if it closes over nothing."""
    if isinstance(value, types.FunctionType) and not (value.__closure__ or value.__kwdefaults__):
        return value.__code__, *map(_Same, (value.__globals__, *(value.__defaults__ or ())))
    if isinstance(value, functools.partial) and not (value.args or value.keywords):
        return _identity(value.func)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(_identity(getattr(value, field.name)) for field in dataclasses.fields(value))
    is_value = isinstance(value, jax.tree_util.PyTreeDef | _Same)
    return value if is_value else _Same(value)


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, thing: Any):
        self.thing = thing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.thing is other.thing

    def __hash__(self) -> int:
        return id(self.thing)
