from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._problem.equation import Equation
from mkvjax._steps.field import Columns

from .euler import AbstractEuler


@node
class LeimkuhlerMatthews(AbstractEuler):
    """`x' = x + b h + sigma sqrt(h) (xi + xi') / 2`, where `xi'` serves the next step too.

    The first `xi` is 0. For a gradient drift, stationary averages have a bias of order h^2.
    """

    order = 2
    is_affine = True
    shares_noise = True

    def refusal(self, equation: Equation) -> str | None:
        if not equation.signature.constant_noise:
            return (
                "The leimkuhler-matthews scheme needs constant noise, but this model's diffusion "
                "depends on the position, the law or the time. Use scheme='euler' or 'tamed-euler'."
            )
        if (equation.layout.walled | equation.layout.curved).any():
            return (
                "The leimkuhler-matthews scheme cannot serve walls or a sphere, which turn the "
                "noise that it shares between steps. Use scheme='euler'."
            )
        if equation.signature.has_barriers:
            return (
                "The leimkuhler-matthews scheme cannot serve a barrier: its path is smoother than "
                "the true one, and would miss crossings. Use scheme='euler'."
            )
        return None

    def start(self, no_move: Columns, no_noise: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return no_noise

    def increment(self, carried: Array, noise: Float[Array, "k n"]) -> tuple[Array, Array]:
        return noise, (carried + noise) / 2
