"""x0 as points. A function of a key is drawn from as evenly as its trace allows."""

import functools

import jax
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, UInt32

from mkvjax._base.compile import evaluated
from mkvjax._base.threefry import Words
from mkvjax._problem.equation import Equation
from mkvjax._trace.bits import bits_drawn, with_bits
from mkvjax._trace.program import Program

from .pointwise import InPieces

_AT_ONCE = 2**14
_MOST_EVEN = 64  # draws in one start; in more dimensions, an even spread gains nothing


class Start:
    def __init__(self, equation: Equation, key: Words):
        self._dim, self.key, programs = equation.dim, key, equation.programs
        self._program, rows = programs["x0"], programs.get("row") or programs.get("row of a cloud")
        self.is_drawn = rows is None and self._program.reads(0)
        self._points = None if rows is None else rows.parameters[0]
        self._draws = functools.lru_cache(3)(self._drawn)
        self._in_pieces = InPieces(self._program, {})

    def points(self, draws: int, stream: int) -> Float[np.ndarray, "n d"]:
        """A power of two of them, if they are drawn. Those of two streams are independent."""
        return self._draws(draws, stream) if self.is_drawn else self._given

    @functools.cached_property
    def _given(self) -> np.ndarray:
        points, dim = self._points, self._dim
        if points is None and self._program.code.names == ("",):
            points = self._program.parameters[0]
        points = evaluated(Program.__call__, self._program, None) if points is None else points
        return np.asarray(points, float).reshape(-1, dim)

    @functools.cached_property
    def _columns(self) -> np.ndarray:
        """Of a Sobol point, for each draw; -1 leaves it as it is. One key twice gives one draw."""
        keys = np.array([[1, 2], [3, 4]], np.uint32)
        bits = evaluated(_bits_at, self._program, keys).T
        _, firsts, same = np.unique(bits, return_index=True, return_inverse=True, axis=0)
        columns = np.argsort(np.argsort(firsts))[same.ravel()]
        return np.where((bits[:, 0] != bits[:, 1]) & (columns < _MOST_EVEN), columns, -1)

    def _drawn(self, draws: int, stream: int) -> np.ndarray:
        random, columns = np.random.default_rng([*self.key.tolist(), stream]), self._columns
        sobol = scipy.stats.qmc.Sobol(columns.max(initial=0) + 1, bits=32, seed=random)
        pieces = []
        for _ in range(max(1, draws // _AT_ONCE)):
            leading = (sobol.random(min(draws, _AT_ONCE)) * 2**32).astype(np.uint32)[:, columns]
            words = random.integers(0, 2**32, (len(leading), 2), np.uint32)
            pieces.append(self._in_pieces(_draw, _AT_ONCE, columns >= 0, words, leading))
        points = np.concatenate(pieces)
        if not np.isfinite(points).all():
            raise ValueError("x0 must be finite, but some of its draws are NaN or infinite.")
        return points


def _bits_at(program: Program, keys: UInt32[Array, "2 2"]) -> UInt32[Array, "2 draws"]:
    return jax.vmap(bits_drawn, (None, 0))(program, keys)


def _draw(program: Program, is_even: Bool[Array, " draws"], words: Array, leading: Array) -> Array:
    return with_bits(program, words, leading, is_even)
