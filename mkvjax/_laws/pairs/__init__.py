"""The ways to a pair kernel's means. All take memory that is linear in the number of particles."""

from mkvjax._problem.differences import coordinates_of_differences
from mkvjax._problem.equation import Equation
from mkvjax._problem.optional import RADIUS

from .base import AbstractPairSum, Account, Pairs
from .batches import RandomBatches
from .every import AllPairs, pair_mean
from .mesh import MOST_AXES, Mesh
from .neighbours import FEWEST_PARTICLES, Neighbours

__all__ = [
    "WAYS",
    "AbstractPairSum",
    "Account",
    "AllPairs",
    "Pairs",
    "mesh_refusal",
    "pair_mean",
    "way_for",
]

WAYS = ("auto", "all", "neighbours", "mesh")


def way_for(
    name: str, tol: float, batch_size: int | None, equation: Equation, particles: int
) -> AbstractPairSum:
    if not equation.signature.reads_kernel:
        return AllPairs()
    if batch_size and batch_size < particles:
        return RandomBatches(batch_size)
    if name == "mesh":
        if refusal := mesh_refusal(equation):
            raise ValueError(f"pairs='mesh' cannot serve this model: {refusal} Use pairs='auto'.")
        return Mesh(coordinates_of_differences(equation) or (0,), tol)
    has_radius = RADIUS in equation.programs
    if name == "neighbours" and not has_radius:
        raise ValueError(
            "pairs='neighbours' needs the distance beyond which pairs add nothing. Give the model "
            "a method kernel_radius(self) that returns it, or use pairs='auto'."
        )
    if name == "neighbours" or (name == "auto" and has_radius and particles >= FEWEST_PARTICLES):
        return Neighbours(may_give_way=name == "auto")
    return AllPairs()


def mesh_refusal(equation: Equation) -> str | None:
    read = coordinates_of_differences(equation)
    if read is None:
        return (
            "its kernel is not written as a function of x - y alone. Subtract the two first, as in "
            "sin(y - x), and leave any factor of one particle to the drift."
        )
    if len(read) > MOST_AXES:
        return f"its kernel reads {len(read)} coordinates, and a mesh has {MOST_AXES} at most."
    return None
