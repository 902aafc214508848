"""The equation near a state of rest, reduced to the few changes that fade slowly or feed back.

A change v that goes as `exp(z t)` has `v + z lingering(v) = gain(v)`. Both maps are projected on a
space that they span themselves, in the norm in which the frozen dynamics only contract.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from mkvjax._density.equation.feedback import Turn
from mkvjax._density.grid.equilibrium import Changes

_SPANNED = 1e-7  # of a change: what is left of it counts as nothing
_CONVERGED = 0.05  # the relative residual of a mode that is believed
_AT_ONCE = 4


class Slowest(NamedTuple):
    """The mode that fades most slowly or grows fastest, a symmetry's apart."""

    growth: complex
    change: Float[np.ndarray, " nodes"]


class Modes:
    def __init__(self, turn: Turn, size: int, sources: Changes | None = None):
        """The space holds the `sources`, which push the law from outside."""
        mesh, mass = turn.field.mesh, np.abs(turn.weights)
        even = mesh.by_element(mass, np.sum) * mesh.volumes / mesh.by_element(mesh.volumes, np.sum)
        self._roots = np.sqrt(np.maximum(mass, even / 100) + 1e-14)[:, None]
        seeds = turn.equilibrium.centred(_waves(turn)) if sources is None else sources
        maps = [turn.equilibrium.lingering, *[turn.gain] * turn.is_closed]
        empty = np.zeros((mesh.size, 0))
        basis, images, waiting = empty, [empty, empty], [empty, empty]
        new = _beyond(empty, _unit(seeds / self._roots), seeds.shape[1])[0]
        while new.shape[1]:
            basis, added = np.hstack([basis, new]), empty
            for n, function in enumerate(maps):
                image = np.nan_to_num(function(new * self._roots)) / self._roots
                images[n] = np.hstack([images[n], image])
                # A weak feedback needs no direction, but a slow fading always does.
                candidates = np.hstack([waiting[n], image if n else _unit(image)])
                most = min(max(_AT_ONCE, seeds.shape[1]), size - basis.shape[1])
                own, waiting[n] = _beyond(np.hstack([basis, added]), candidates, most)
                added = np.hstack([added, own])
            new = added
        self._basis, self._lingering = basis, images[0]
        self._gain = images[1] if turn.is_closed else 0 * basis
        self.delay, self.gain = basis.T @ self._lingering, basis.T @ self._gain

    def reduced(self, changes: Changes) -> Float[np.ndarray, "size some"]:
        return self._basis.T @ (changes / self._roots)

    def whole(self, shares: np.ndarray) -> np.ndarray:
        return self._roots * (self._basis @ shares)

    def neutral(self, within: float) -> Changes:
        """The changes that the loop gives back as they are."""
        values, vectors = np.linalg.eig(self.gain)
        own: Any = vectors[:, np.abs(values - 1) < within]
        if not own.size:
            return self.whole(own.real)
        return self.whole(np.linalg.svd(np.hstack([own.real, own.imag]))[0][:, : own.shape[1]])

    @functools.cached_property
    def growths(self) -> tuple[Complex[np.ndarray, " modes"], np.ndarray, np.ndarray]:
        """By their size; their vectors; and how far each is from being a mode."""
        found: Any = scipy.linalg.eig(self.gain - np.eye(len(self.gain)), self.delay)
        values, vectors = found
        order = np.argsort(np.abs(values))[: np.isfinite(values).sum()]
        values, vectors = values[order], vectors[:, order]
        parts = (each @ vectors for each in (self._basis - self._gain, self._lingering))
        misses = np.linalg.norm(next(parts) + values * next(parts), axis=0)
        return values, vectors, misses / np.linalg.norm(vectors, axis=0)

    def slowest(self, symmetries: int) -> Slowest:
        values, vectors, misses = (each[..., symmetries:] for each in self.growths)
        if not len(values):
            return Slowest(complex(np.nan), np.zeros(len(self._basis)))
        # A residual blurs the real part by its share of the whole.
        is_sure = misses < np.maximum(_CONVERGED * np.abs(np.real(values) / values), 1e-3)
        # Only the feedback can make a change grow. What grows without it is an error of the grid.
        feeds_back = (
            np.linalg.norm(self._gain @ vectors, axis=0) > np.linalg.norm(vectors, axis=0) / 2
        )
        is_sure &= feeds_back | (np.real(values) < _CONVERGED * np.abs(np.imag(values)) / 100)
        chosen = np.where(is_sure, np.real(values), -np.inf).argmax()
        vector = vectors[:, chosen]
        vector = (vector / vector[np.abs(vector).argmax()]).real
        return Slowest(complex(values[chosen]), self.whole(vector[:, None])[:, 0])


def _waves(turn: Turn) -> Changes:
    """Shifts of the law along each axis, and one change that has no symmetry."""
    mesh, weights, waves = turn.field.mesh, turn.weights, []
    for axis, x, spread in zip(mesh.axes, mesh.nodes.T, mesh.spreads(weights), strict=True):
        angle = 2 * np.pi * x
        waves += [np.cos(angle), np.sin(angle)] if axis.wraps else [(x - weights @ x) / spread]
    mixed = np.linspace(1, 0.4, len(waves)) @ np.array(waves)
    return weights[:, None] * np.stack([*waves, np.cos(2 * mixed + 1)], 1)


def _unit(columns: Changes) -> Changes:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-300)


def _beyond(basis: Changes, candidates: Changes, most: int) -> tuple[Changes, Changes]:
    """Orthonormal directions for the largest that the basis lacks, and the candidates left over."""
    for _ in range(2):
        candidates = candidates - basis @ (basis.T @ candidates)
    sizes = np.linalg.norm(candidates, axis=0)
    order = np.argsort(-sizes)[: np.sum(sizes > _SPANNED)]
    taken, left = candidates[:, order[: max(most, 0)]], candidates[:, order[max(most, 0) :]]
    if not taken.size:
        return taken, left
    directions, lengths, _ = np.linalg.svd(taken, full_matrices=False)
    directions = directions[:, lengths > _SPANNED * max(1, lengths[0])]
    return _unit(directions - basis @ (basis.T @ directions)), left
