"""A problem as the grid sees it: its axes, what is proved of them, and its functions of a place."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._adaptive import Budget
from mkvjax._base.compile import evaluated
from mkvjax._base.threefry import Words
from mkvjax._density.failures import NotServed
from mkvjax._density.grid.mesh import Mesh, Places
from mkvjax._density.grid.stencil import End
from mkvjax._density.host import in_float64
from mkvjax._problem.discontinuities import may_jump
from mkvjax._problem.equation import Equation, with_model_parameters
from mkvjax._problem.problem import Problem
from mkvjax._problem.velocities import has_no_drift, has_no_noise
from mkvjax._trace.degree import degree_of
from mkvjax._trace.digest import hash_of
from mkvjax._trace.program import Program

from .chart import Kind, Shear, Side, axes_in, sides_of
from .periods import period_of
from .pointwise import InPieces, Pointwise, Pullback, Shared, without_start
from .start import Start

Substitute = Callable[[Equation, Mapping[str, Any]], Equation]

# By the number of axes.
_ATOMS = {1: 2**11, 2: 2**14}  # the length of `law.particles`, which the nodes must fit
_MOST_NODES = {1: 2**13, 2: 2**15}  # on two axes, their factors take up to 1 GB
_AT_ONCE = {1: 2**9, 2: 2**12}
_PAIRS_AT_ONCE = 2**15
_MOST_PAIRS = 2**26  # reals in a kernel's matrix: half a GB
_MOST_DEGREE = 6  # which the nodes of a few elements resolve, also on a circle
_MOVES = ("drift", "diffusion")


def equation_of(problem: Problem) -> Equation:
    """Raises `NotServed` if its trace shows that no grid serves it."""
    with in_float64():
        equation = problem.equation(_ATOMS[min(problem.dim, 2)])
    signature, axes = equation.signature, axes_in(equation.layout)
    causes = {
        f"a particle has {axes} dimensions, and a grid at most 2": axes > 2,
        "the model has common noise, so its law is random": signature.common_motions,
        "the model has events": signature.events,
        "the model draws minibatches": signature.reads_batch,
        "the model has momenta of its own": problem.layout and problem.layout.hidden,
        "the model or f reads law.time, so the law never comes to rest (mkvjax.evolve gives its "
        "curve)": signature.reads_time and problem.times is None,
    }
    for cause in (cause for cause, holds in causes.items() if holds):
        raise NotServed(cause)
    return equation


class System:
    """If it `is_stationary`, a free coordinate in which all is periodic is taken as an angle."""

    def __init__(
        self,
        equation: Equation,
        is_stationary: bool,
        key: Words,
        budget: Budget,
        substitute: Substitute = with_model_parameters,
    ):
        self.budget, self._compiled, dim = budget, {}, equation.dim
        self.shear: Shear | None = None
        self.start, self._substitute = Start(equation, key), substitute
        bounds = np.full(dim, -np.inf), np.full(dim, np.inf)
        if "domain" in equation.programs:
            bounds = evaluated(_bounds, equation.programs["domain"], dim)
        sides = sides_of(equation.layout, *bounds)
        self.sides = tuple(
            Side(Kind.REPEATING, n)
            if is_stationary and kind is Kind.FREE and math.isfinite(period_of(equation, n))
            else Side(kind, n)
            for kind, n in sides
        )
        self.axes, programs = len(sides), equation.programs
        is_quiet = has_no_noise([programs["diffusion"]], dim)
        if is_quiet.all():
            raise NotServed("the model has no noise, so its law need not have a density")
        is_frozen = is_quiet & has_no_drift(programs["drift"], dim)
        flat = [n for n, side in enumerate(sides) if not equation.layout.curved[side.coordinate]]
        self.quiet = [n for n in flat if is_quiet[sides[n].coordinate]]
        self.frozen = next((n for n in flat if is_frozen[sides[n].coordinate]), None)
        # The axis along which particles bounce. The other is then their velocity.
        positions = [position for position, _ in equation.bounces]
        self.bouncing = next((n for n in self.quiet if sides[n].coordinate in positions), None)
        if self.bouncing is not None and sides[1 - self.bouncing].kind is not Kind.FREE:
            raise NotServed("a velocity that turns at a wall has a domain of its own")
        rank = programs["diffusion"].code.results.ndim
        is_aslant = self.axes == 2 and not self.quiet and rank > (sides[0].kind is not Kind.POLAR)
        self.columns = 2 * self.axes + is_aslant
        self._polynomials = [
            name
            for name in ("features", *_MOVES, "f")
            if name in programs and degree_of(programs[name]) <= _MOST_DEGREE
        ]
        self._set(equation)
        self.features, self.kernel = map(self.pointwise.layout, ("features", "kernel"))
        self.outputs, self._at_once = (
            equation.signature.outputs,
            {
                Pointwise.kernel: _PAIRS_AT_ONCE,
                Pointwise.coefficients: _AT_ONCE[self.axes],
                Pointwise.outputs: _AT_ONCE[2] if self.reads("f", 0, "kernel") else 1,
            },
        )

    def with_values(self, values: Mapping[str, np.ndarray]) -> "System":
        """Of the parameters. What is proved of the axes is taken to stay."""
        changed = copy.copy(self)
        changed._set(self._substitute(self.equation, values))
        if changed.equation.programs["x0"] is not self.equation.programs["x0"]:
            changed.start = Start(changed.equation, self.start.key)
        return changed

    def sheared(self, shear: Shear | None) -> "System":
        if shear is None:
            return self
        changed = copy.copy(self)
        changed.shear, changed.columns, changed._compiled = shear, 5, {}
        changed.quiet, changed._polynomials = [], []
        changed._set(self.equation)
        return changed

    def _set(self, equation: Equation) -> None:
        periods = np.array(
            [period_of(equation, n) if kind is Kind.REPEATING else 1.0 for kind, n in self.sides]
        )
        self.equation = equation
        shear: Any = self.shear and Shear._make([self.shear.axis, *map(np.asarray, self.shear[1:])])
        self.pointwise = Pointwise(
            without_start(equation), periods, shear, self.sides, self.columns
        )
        self._in_pieces, self._marks = InPieces(self.pointwise, self._compiled), {}

    def mark(self, name: str) -> str:
        """It is the same for two sets of parameters if they make this function the same."""
        if name not in self._marks:
            programs = (self.equation.programs.get(each) for each in (name, "domain"))
            values = [
                value
                for program in programs
                if program
                for value in (*program.constants, *program.parameters)
            ]
            self._marks[name] = hash_of([*values, self.pointwise.periods])
        return self._marks[name]

    def reads(self, name: str, *views: str | int) -> bool:
        program = self.equation.programs.get(name)
        return program is not None and any(map(program.reads, views))

    def moves_with(self, *views: str) -> bool:
        """Whether the coefficients read one of these views, if only through the kernel."""
        names = [*_MOVES, *["kernel"] * any(self.reads(name, "kernel") for name in _MOVES)]
        return any(self.reads(name, *views) for name in names)

    def may_jump(self, name: str) -> bool:
        if ("may jump", name) not in self._compiled:
            self._compiled["may jump", name] = may_jump(self.equation.programs[name])
        return self._compiled["may jump", name]

    def is_polynomial(self, *names: str) -> bool:
        """Whether these functions are so in the place, and so hide nothing between the nodes."""
        return all(name in self._polynomials for name in names)

    @property
    def has_feedback(self) -> bool:
        return self.moves_with("features", "kernel", "particles", "weights")

    @property
    def most_nodes(self) -> int:
        most, signature = _MOST_NODES[self.axes], self.equation.signature
        most = min(most, self.equation.atoms) if signature.reads_particles else most
        return min(most, math.isqrt(_MOST_PAIRS // self.kernel.size)) if self.kernel.size else most

    def ends_of(self, mesh: Mesh) -> tuple[tuple[End, End], ...]:
        def end(axis: int, edge: float) -> End:
            if edge not in self.sides[axis].kind.bounds:
                # A box may end at a 0 where the noise fades.
                return End.STOP if edge or axis in self.quiet else End.WALL
            if axis in self.quiet:
                return End.BOUNCE if axis == self.bouncing else End.STOP
            return End.POLE if self.sides[axis].kind is Kind.POLAR else End.WALL

        return tuple((end(n, a.edges[0]), end(n, a.edges[-1])) for n, a in enumerate(mesh.axes))

    def values(
        self, function: Callable[..., Array], shared: Shared, *tables: np.ndarray
    ) -> np.ndarray:
        """Those of a method of `Pointwise`, for each row of the tables."""
        self.spend(len(tables[0]))
        return self._in_pieces(function, self._at_once.get(function, _AT_ONCE[2]), shared, *tables)

    def pulled_back(
        self,
        function: Callable[..., Array],
        shared: Shared,
        slopes: np.ndarray,
        *tables: np.ndarray,
    ) -> Pullback:
        self.spend(len(slopes))
        return self._in_pieces.pulled_back(
            function, self._at_once.get(function, _AT_ONCE[2]), shared, slopes, *tables
        )

    def points_at(self, places: Places) -> Float[np.ndarray, "n d"]:
        return places if self._is_plain else self.values(Pointwise.point, {}, places)[:, :-1]

    def start_places(self, draws: int, stream: int = 0) -> Places:
        points = self.start.points(draws, stream)
        self.spend(len(points))
        return points if self._is_plain else self.values(Pointwise.place, {}, points)

    def volumes_of(self, mesh: Mesh) -> Float[np.ndarray, " nodes"]:
        """In the particle's own units."""
        if self._is_plain:
            return mesh.volumes
        return mesh.volumes * self.values(Pointwise.point, {}, mesh.nodes)[:, -1]

    def smoothing(self, places: Places) -> Float[np.ndarray, "columns n"]:
        """Factors that take the poles' singularities out of the coefficients."""
        if self.sides[0].kind is not Kind.POLAR:
            return np.ones((1, 1))
        return np.sin(np.pi * places[:, 0]) ** np.array([1, 2, 0, 2, 1])[: self.columns, None]

    def mention(self, place: Float[np.ndarray, " axes"]) -> str:
        return f"x = [{', '.join(f'{each:.4g}' for each in self.points_at(place[None])[0])}]"

    def spend(self, work: int) -> None:
        if work > self.budget.cost_left:
            raise self.budget.spent(of_work=True)
        self.budget.advance(work)

    @property
    def _is_plain(self) -> bool:
        return not self.shear and all(side.kind is Kind.FREE for side in self.sides)


def _bounds(domain: Program, dim: int) -> tuple[Array, Array]:
    return domain().extent(jnp.zeros(dim))
