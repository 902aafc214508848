"""Asks the true equation what an average should be, given particles that are roughly right.

Under the invariant measure the generator L of the user's own drift, noise and jumps has
`E[L p] = 0` for every smooth p. So f may be replaced by what is left of it after a fit by such
`L p`, and the mean of that depends little on the scheme, the step or the start.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.compile import Executable, executable, options_for
from mkvjax._laws.tick import ALONE_ON_A_CPU, Tick
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._problem.velocities import WHITENED
from mkvjax._steps.cloud import Cloud
from mkvjax._steps.controls.chart import generated, level_chart
from mkvjax._steps.surveyor import few_of
from mkvjax._trace.continuity import is_smooth

PerOutput = Float[np.ndarray, " outputs"]

SURELY = 5  # standard errors. The noise of 16 clouds passes this once in 6,000 runs.
_MOST_OF_A_KIND, _MOST_PRODUCTS, _HIGHEST_DEGREE = 2, 44, 6
_MOST_COORDINATES = 64  # Among more, a few functions explain next to nothing.
_BOUND = 4  # in standard deviations: no tail then decides a fit
_SAMPLES_FOR_A_WEIGHT, _LEAST_SINGULAR_VALUE = 32, 1e-4


class Residual(NamedTuple):
    """An estimate of the average, and how far it can be believed."""

    value: PerOutput
    stderr: PerOutput
    slack: PerOutput  # the bias that it may have itself

    def disputes(self, value: PerOutput, error: PerOutput) -> np.ndarray:
        return np.abs(self.value - value) > SURELY * np.hypot(self.stderr, error) + self.slack


def refusal(equation: Equation) -> str | None:
    """Why there is no such generator at hand, if so."""
    if equation.signature.has_barriers:
        return "the model has a barrier"
    if equation.dim > _MOST_COORDINATES:
        return f"a particle has more than {_MOST_COORDINATES} coordinates"
    if equation.is_opaque:
        return "the model calls back into Python, or has a custom_vjp"
    if equation.signature.reads_time:
        return "the model or f reads law.time"
    return "the model has hidden momenta" if WHITENED in equation.programs else None


def program_for(cloud: Cloud, device: Any) -> Executable:
    x = np.zeros((cloud.equation.dim, cloud.source.width), cloud.equation.dtype)
    options = options_for(device.platform, cloud.signature.reads_kernel)
    return executable(_evaluated, options, device, cloud, x, np.zeros((), np.uint32))


def residual_of(
    cloud: Cloud, particles: Float[np.ndarray, "clouds draws n d"], device: Any, variance: PerOutput
) -> Residual:
    """Every coordinate must have a stationary law, which a running phase has not.

    `variance` is f's in a larger sample, which may have met tails that these particles miss.
    """
    program, shape = program_for(cloud, device), particles.shape[:3]
    each = [
        jax.device_get(program(cloud, x.T, np.asarray(number, np.uint32)))
        for number, x in enumerate(particles.reshape(-1, *particles.shape[2:]))
    ]
    f, raw, drifts, brackets, rates, landed = (
        np.concatenate(kind, -1, dtype=float) for kind in zip(*each, strict=True)
    )
    products = _products(len(_places_in_chart(cloud.equation)), *raw.shape)
    terms = _generated(raw, drifts, brackets, rates, landed, products)
    terms = terms[np.isfinite(terms).all(1)]

    def within_clouds(table: np.ndarray) -> np.ndarray:
        """What a cloud's particles share would be fitted to the few clouds."""
        by_cloud = table.reshape(len(table), shape[0] * shape[1], shape[2])
        return (by_cloud - by_cloud.mean(2, keepdims=True)).reshape(table.shape)

    sizes = np.maximum(np.sqrt((terms**2).mean(1, keepdims=True)), 1e-300)
    left, values, right = np.linalg.svd(within_clouds(terms / sizes), full_matrices=False)
    kept = values > _LEAST_SINGULAR_VALUE * f.shape[1] ** 0.5
    whitened = (left[:, kept] / values[kept]).T @ (terms / sizes)
    remainder = f - np.nan_to_num(f) @ right[kept].T @ whitened
    clouds = remainder.reshape(len(f), shape[0], -1).mean(2)
    alone = (remainder.var(1) + np.maximum(variance - f.var(1), 0)) / f.shape[1]
    stderr = np.sqrt(np.maximum(clouds.var(1, ddof=1) / shape[0], alone))
    # How far the particles' law is from the true one, as these functions show it.
    distance = np.linalg.norm(whitened.mean(1)) * f.shape[1] ** 0.5
    # Rounding leaves a share of f's spread, and so does the law's own noise.
    is_free = not (cloud.signature.reads_features or cloud.signature.reads_atoms)
    share = np.finfo(cloud.equation.dtype).eps ** 0.5 + (0 if is_free else 1 / shape[2])
    slack = distance * within_clouds(remainder).std(1) + share * f.std(1)
    return Residual(clouds.mean(1), stderr, slack)


def _products(count: int, functions: int, samples: int) -> list[tuple[int, ...]]:
    """Of the first `count` functions, by whole degrees; and each other one, and its square."""
    most = min(_MOST_PRODUCTS, samples // _SAMPLES_FOR_A_WEIGHT)
    found: list[tuple[int, ...]] = []
    for degree in range(1, _HIGHEST_DEGREE + 1):
        new = [*itertools.combinations_with_replacement(range(count), degree)]
        if len(found + new) > most:
            break
        found += new
    return found + [(a,) * power for a in range(count, functions) for power in (1, 2)]


def _generated(
    raw: Float[np.ndarray, "m n"],
    drifts: Float[np.ndarray, "m n"],
    brackets: Float[np.ndarray, "m m n"],
    rates: Float[np.ndarray, "jumps n"],
    landed: Float[np.ndarray, "jumps m n"],
    products: list[tuple[int, ...]],
) -> Float[np.ndarray, "products n"]:
    """The generator of each product of the functions, once those are centred and bounded."""
    centre, scale = np.median(raw, 1, keepdims=True), raw.std(1, keepdims=True)
    z, after = (raw - centre) / scale, (landed - centre) / scale
    shrink = (1 + (z / _BOUND) ** 2) ** -0.5
    slopes, after = shrink**3 / scale, after * (1 + (after / _BOUND) ** 2) ** -0.5
    bends = -3 * z * shrink**5 / (_BOUND * scale) ** 2
    z, drifts = z * shrink, slopes * drifts + bends * np.einsum("aan->an", brackets) / 2

    def of(factors: tuple[int, ...]) -> Float[np.ndarray, " n"]:
        def without(*places: int) -> Any:
            return np.prod([z[a] for n, a in enumerate(factors) if n not in places], 0)

        total = sum(without(n) * drifts[a] for n, a in enumerate(factors))
        for (n, a), (m, b) in itertools.combinations(enumerate(factors), 2):
            total += without(n, m) * slopes[a] * slopes[b] * brackets[a, b]
        return total + (rates * (after[:, factors].prod(1) - without())).sum(0)

    return np.reshape([of(factors) for factors in products], (len(products), raw.shape[1]))


def _places_in_chart(equation: Equation) -> np.ndarray:
    return few_of(np.arange(equation.dim + int(equation.layout.periodic.sum())))


def _evaluated(cloud: Cloud, x: Float[Array, "d n"], number: Array) -> list[Array]:
    """For each particle: f; the functions, their drifts and their covariations; and the jumps."""
    equation, signature, layout = cloud.equation, cloud.signature, cloud.equation.layout
    key, zero, active = jnp.stack([number, number]), jnp.int32(0), jnp.bool(1)
    tick = Tick(zero, zero, jnp.ones((), x.dtype), active, active, key, ALONE_ON_A_CPU)
    # Only the chart is known to be level at a wall, and to be the same at both ends of a ring.
    names = (
        () if (layout.walled | layout.periodic).any() else ("features", "f", "diffusion", "drift")
    )
    programs = [equation.programs[name] for name in names if name in equation.programs]
    programs = [each for each in programs if each.reads(0) and is_smooth(each)]
    points = equation.first_points(2)

    def functions(x: Float[Array, " d"]) -> Float[Array, " m"]:
        found = [level_chart(equation, x)[_places_in_chart(equation)]]
        # Under any one law that stays fixed, a coefficient is a function of the place alone.
        views = equation.law_of(points, points[0])._views
        for program in programs:
            leaves = jax.tree.leaves(program(x, **views))
            flat = jnp.concatenate([jnp.asarray(leaf.real, x.dtype).ravel() for leaf in leaves])
            found.append(flat[:: max(1, len(flat) // _MOST_OF_A_KIND)][:_MOST_OF_A_KIND])
        return jnp.concatenate(found)

    def at(x: Float[Array, " d"], law: Law, lane: Array) -> list[Array]:
        noises = zip(equation.noises(x, law), signature.motions, strict=True)
        raw, drifts, slopes = generated(functions, equation, x, equation.drift(x, law), [*noises])
        rates = [jnp.maximum(equation.trigger(event, x, law), 0) for event in signature.events]
        ends = (equation.programs[e.to](x, (number, lane), **law._views) for e in signature.events)
        landed = [functions(equation.space.fold(end)) for end in ends]
        f = jnp.concatenate(signature.outputs.pieces(equation.observe(x, law), x.dtype))
        brackets = (slopes[:, :, None] * slopes[:, None]).sum(0)
        jumps = jnp.array(rates, x.dtype), jnp.array(landed, x.dtype).reshape(-1, len(raw))
        return [f, raw, drifts, brackets, *jumps]

    return cloud.each(at, cloud.at(x), tick, jax.lax.iota(jnp.uint32, x.shape[1]))
