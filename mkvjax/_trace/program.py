"""A Python function, traced: what it computes now, whatever it reads from outside.

Two programs compile alike if their `code` is equal, and compute the same if their `arrays` are too.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from .digest import Digest, digest_of, hash_of
from .evaluation import evaluate
from .jaxprs import equations_in
from .tracers import is_tracer


@dataclasses.dataclass(frozen=True)
class Code:
    """The jaxpr takes the closed-over constants, the named arrays, and the leaves that it reads."""

    digest: Digest
    names: tuple[str, ...]
    reads: tuple[tuple[bool, ...], ...]  # for each argument, each of its leaves
    keywords: tuple[str, ...]  # of the last arguments
    structure: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    results: PyTree[jax.ShapeDtypeStruct] = dataclasses.field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    constants: list[Array]
    parameters: list[Array]
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: PyTree[Array], **named: PyTree[Array]) -> PyTree[Array]:
        leaves = self.leaves_read(*arguments, **named)
        results = evaluate(self.code.jaxpr, self.constants, *self.parameters, *leaves)
        return jax.tree.unflatten(self.code.structure, map(jnp.asarray, results))

    def leaves_read(self, *arguments: PyTree[Array], **named: PyTree[Array]) -> list[Array]:
        """An argument of which nothing is read may be anything, or if it is named, be left out."""
        arguments += tuple(map(named.get, self.code.keywords))
        return [
            leaf
            for argument, reads in zip(arguments, self.code.reads, strict=True)
            if any(reads)
            for leaf, is_read in zip(jax.tree.leaves(argument), reads, strict=True)
            if is_read
        ]

    def reads(self, argument: int | str) -> bool:
        """Whether the results depend on an argument, given by its place or its keyword."""
        if isinstance(argument, int):
            return any(self.code.reads[argument])
        return argument in self.keywords_read

    @property
    def keywords_read(self) -> set[str]:
        from_the_end = zip(reversed(self.code.keywords), reversed(self.code.reads), strict=False)
        return {keyword for keyword, reads in from_the_end if any(reads)}

    @property
    def is_opaque(self) -> bool:
        """Whether it calls back or has a reverse-mode rule of its own, and so is not probed."""
        names = " ".join(equation.primitive.name for equation in equations_in(self.code.jaxpr))
        return bool(self.code.jaxpr.effects) or "callback" in names or "custom_vjp" in names

    @property
    def calls_back(self) -> bool:
        """Whether a value comes from Python, where no trace can see."""
        equations = equations_in(self.code.jaxpr)
        return any("callback" in each.primitive.name and each.outvars for each in equations)

    def without_unread(self, names: Collection[str]) -> "Program":
        """As if it had never been offered those of these keywords that it does not read."""
        code, unread = self.code, set(names) - self.keywords_read
        places = len(code.reads) - len(code.keywords)
        named = dict(zip(code.keywords, code.reads[places:], strict=True))
        keywords = tuple(keyword for keyword in code.keywords if keyword not in unread)
        reads = (*code.reads[:places], *(named[keyword] for keyword in keywords))
        return dataclasses.replace(
            self, code=dataclasses.replace(code, reads=reads, keywords=keywords)
        )

    def with_parameters(self, values: Mapping[str, Array]) -> "Program":
        pairs = zip(self.code.names, self.parameters, strict=True)
        return dataclasses.replace(self, parameters=[values.get(*pair) for pair in pairs])

    @property
    def fingerprint(self) -> str:
        """The same in every process with the same JAX. It cannot see into a callback."""
        code = self.code
        values = hash_of([*self.constants, *self.parameters])
        return f"{code.digest.text} {code.reads} {code.structure} {values}"


@dataclasses.dataclass(frozen=True)
class Trace:
    """All that a call did, also what its results do not need."""

    closed: Any
    results: PyTree[jax.ShapeDtypeStruct]
    parameters: list[tuple[str, Any]]
    argument_sizes: list[int]
    keywords: tuple[str, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], owner: Any, *like: Any, **named: Any) -> "Trace":
        """Traces `function(owner, *like, **named)`. The arrays in `owner` stay parameters."""
        paths, structure = jax.tree.flatten_with_path(owner)
        found = {n: (dotted(p), leaf) for n, (p, leaf) in enumerate(paths) if eqx.is_array(leaf)}

        # A new function each time, or JAX would answer from its cache.
        def joined(arrays: list[Array], *arguments: Any) -> Any:
            traced = dict(zip(found, arrays, strict=True))
            leaves = [traced.get(place, leaf) for place, (_, leaf) in enumerate(paths)]
            by_name = dict(zip(named, arguments[len(like) :], strict=True))
            owner = jax.tree.unflatten(structure, leaves)
            return function(owner, *arguments[: len(like)], **by_name)

        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for _, a in found.values()]
        arguments = *like, *named.values()
        closed, results = jax.make_jaxpr(joined, return_shape=True)(shapes, *arguments)
        sizes = [len(jax.tree.leaves(each)) for each in arguments]
        return cls(closed, results, [*found.values()], sizes, tuple(named))

    def with_named(self, name: str) -> "Trace | None":
        """Its results paired with the value that has this `checkpoint_name`, if just one has."""
        whole = self.closed.jaxpr
        named = [e for e in whole.eqns if e.primitive.name == "name" and e.params["name"] == name]
        if len(named) != 1:
            return None
        (value,), unnamed = named[0].invars, whole.debug_info.with_unknown_names()
        jaxpr = whole.replace(outvars=[*whole.outvars, value], debug_info=unnamed)
        results = self.results, jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype)
        closed = ClosedJaxpr(jaxpr, self.closed.consts)
        return dataclasses.replace(self, closed=closed, results=results)

    def program(self) -> Program:
        whole = self.closed.jaxpr
        jaxpr, used = partial_eval.dce_jaxpr(whole, [True] * len(whole.outvars))
        flags = iter(used)
        kept = [named for named in self.parameters if next(flags)]
        reads = tuple(tuple(next(flags) for _ in range(size)) for size in self.argument_sizes)
        names, structure = tuple(name for name, _ in kept), jax.tree.structure(self.results)
        code = Code(digest_of(jaxpr), names, reads, self.keywords, structure, jaxpr, self.results)
        return Program(
            [_detached(each) for each in self.closed.consts], [_detached(a) for _, a in kept], code
        )


def dotted(path: tuple[Any, ...]) -> str:
    """The name of a leaf, as "confining.layers.0.weight"."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _detached(array: Any) -> Any:
    """A copy that the user can neither change nor tie to a device."""
    if is_tracer(array) or not hasattr(array, "__array__"):
        return array
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = jax.random.key_data(array)
        return jax.random.wrap_key_data(_detached(data), impl=jax.random.key_impl(array))
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))
