import abc
import enum
from typing import Any, ClassVar, Self

from jaxtyping import Array, Bool, Float

from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._steps.field import Columns, Field


class Purpose(enum.Enum):
    """The kind of model that a scheme is made for."""

    ANY = "a model of no special kind"
    STEEP = "a drift that is far larger in some places"
    KINETIC = "positions and velocities"
    STIFF = "a stiff linear part"
    ROTATING = "a quick rotation"
    FADING_NOISE = "noise that fades at a wall"


class AbstractScheme(abc.ABC):
    """Takes the particles of a cloud one step on. Its `repr` names checkpoints."""

    purpose: ClassVar[Purpose] = Purpose.ANY
    order: ClassVar[int] = 1  # the weak order of a stationary average, at best
    stages: ClassVar[int] = 1  # evaluations of the law and the drift in a step
    kicks: ClassVar[int] = 1  # increments of each Brownian motion in a step, which lie side by side
    # Whether steps share their noise. That suits an equilibrium, and only steps of one length.
    shares_noise: ClassVar[bool] = False
    # At steps that outlast a fast variable, the generator does not average to zero.
    takes_controls: ClassVar[bool] = True
    # Whether an affine drift and constant noise make a step affine in the point and the increment.
    is_affine: ClassVar[bool] = False
    anchors: ClassVar[int] = 0  # the first points at which `for_step` looks at the equation
    # Where time has no units: the longest step of use. Such a scheme slows itself on the way in.
    natural_step: ClassVar[float | None] = None

    def refusal(self, equation: Equation) -> str | None:
        """Why it would be wrong for this equation; None if it serves it."""
        return None

    def suited_to(self, equation: Equation) -> "AbstractScheme":
        """With what it needs of the form of an equation that it serves."""
        return self

    def for_step(self, equation: Equation, dt: Float[Array, ""]) -> Self:
        """With the arrays that serve every step of this length, made outside the loop."""
        return self

    def draws(self, equation: Equation) -> int:
        """The increments that a particle takes in a step, before any common ones."""
        return self.kicks * equation.signature.brownian_motions

    def over_the_step(self, noise: Float[Array, "k n"]) -> Float[Array, "motions n"]:
        """Each Brownian motion's increment."""
        return noise.reshape(-1, self.kicks, noise.shape[1]).sum(1) * self.kicks**-0.5

    def start(self, no_move: Columns, no_noise: Float[Array, "k n"]) -> Any:
        """What the scheme carries between steps."""
        return None

    def after_move(self, carried: Any, moved: Bool[Array, " n"]) -> Any:
        """What to carry on, once these particles have been put elsewhere between two steps."""
        return carried

    def held_back(self, push: Float[Array, " d"]) -> Float[Array, " d"]:
        """The part of the drift's move that the scheme leaves out on purpose."""
        return 0 * push

    @abc.abstractmethod
    def step(
        self, field: Field, x: Columns, law: Law, carried: Any, noise: Float[Array, "k n"]
    ) -> tuple[Columns, Any, Columns]:
        """The new positions, what to carry on, and the part of the drift that limits the step."""
