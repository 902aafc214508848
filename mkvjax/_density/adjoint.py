"""A stationary average's slopes in all parameters at once, by implicit differentiation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mkvjax._base.compile import evaluated
from mkvjax._density.equation.feedback import Turn
from mkvjax._density.equation.field import Field, Law
from mkvjax._density.equation.pointwise import Pointwise, Pullback
from mkvjax._density.grid.mesh import Weights
from mkvjax._density.solvers.rest import amplified
from mkvjax._problem.discontinuities import jumps_in
from mkvjax._problem.equation import Equation

_OF_THE_LAW = ("features", "kernel", "weights")
_PAIRS_AT_ONCE = 2**20
_SMOOTH = 1e-3  # of the fineness: what a function's nodes may miss of its average


def has_smooth_slopes(
    field: Field, weights: Weights, fineness: float, varies: Callable[[str], bool]
) -> bool:
    """Whether nothing that the nodes cannot see, such as a jump, moves with the parameters.

    `varies` tells whether the function of that name reads one of them.
    """
    system, law = field.system, field.driven_by(weights)[0]

    def moves(name: str) -> bool:
        is_there = name in system.equation.programs
        return is_there and (varies(name) or varies("domain") or system.reads(name, *_OF_THE_LAW))

    def differ(fine: np.ndarray, nodal: np.ndarray) -> bool:
        sizes = np.abs(weights) @ np.abs(nodal)
        return bool(
            np.any(np.abs(weights @ (fine - nodal)) > _SMOOTH * fineness**2 * sizes + 1e-14)
        )

    if moves("kernel") and field.has_rough_kernel(law.shared):
        return False
    if moves("f") and differ(field.outputs(law), field.outputs(law, is_rough=True)):
        return False
    if moves("features") and differ(
        field.features, system.values(Pointwise.features, {}, field.mesh.nodes)
    ):
        return False
    suspects = [n for n in ("drift", "diffusion") if moves(n) and system.may_jump(n)]
    if not suspects:
        return True
    found = evaluated(jumps_in, system.pointwise.equation, field.typical_points(weights)[None])
    return not any(found[name].any() for name in suspects)


def adjoint_slopes(field: Field, weights: Weights, fineness: float) -> list[Equation]:
    """For each output, its slope in each real array of the equation, arranged as those are."""
    turn = Turn(field, weights)
    law, weights, system, nodes = turn.law, turn.weights, field.system, field.mesh.nodes

    def through(function: Any, slopes: np.ndarray, is_last: bool) -> tuple[Weights, list[Any]]:
        pulled = system.pulled_back(function, law.shared, slopes, nodes, law.kernel)
        return _through_the_law(field, law, weights, pulled, is_last)

    def through_the_state(slopes: Weights, is_last: bool = False) -> tuple[Weights, list[Any]]:
        by_coefficient = turn.equilibrium.pulled_back(slopes[:, None])[..., 0].T
        return through(Pointwise.coefficients, by_coefficient, is_last)

    found = []
    for unit, column in zip(np.eye(system.outputs.size), field.outputs(law).T, strict=True):
        by_weight, direct = through(Pointwise.outputs, np.outer(weights, unit), True)
        total = column + by_weight
        if turn.is_closed:
            total = amplified(lambda slopes: through_the_state(slopes)[0], total, fineness)
        parts = [*direct, *through_the_state(total, True)[1]]
        found.append(jax.tree.map(lambda *each: sum(each), *parts).equation)
    return found


def _through_the_law(
    field: Field, law: Law, weights: Weights, pulled: Pullback, is_last: bool
) -> tuple[Float[np.ndarray, " nodes"], list[Any]]:
    """The slopes in the weights; and if it `is_last`, all terms of those in the parameters."""
    system, nodes, pullbacks = field.system, field.mesh.nodes, [pulled]
    slopes = pulled.last.ravel() @ field.kernel(law.shared) if system.kernel.size else 0 * weights
    if system.kernel.size and (is_last or system.reads("kernel", *_OF_THE_LAW)):
        step = max(1, _PAIRS_AT_ONCE // len(nodes))
        for first in range(0, len(nodes), step):
            targets, own = nodes[first : first + step], pulled.last[first : first + step]
            by_pair = (own[:, None] * weights[:, None]).reshape(-1, own.shape[1])
            pairs = np.repeat(targets, len(nodes), 0), np.tile(nodes, (len(targets), 1))
            pullbacks.append(system.pulled_back(Pointwise.kernel, law.shared, by_pair, *pairs))
    shared = functools.reduce(
        functools.partial(jax.tree.map, np.add), (p.shared for p in pullbacks)
    )
    slopes = slopes + field.features @ shared["features"]
    slopes = slopes + shared["weights"][: len(nodes)] if "weights" in shared else slopes
    if is_last and system.features.size:
        by_node = np.outer(weights, shared["features"])
        pullbacks.append(system.pulled_back(Pointwise.features, {}, by_node, nodes))
    return slopes, [each.owner for each in pullbacks]
