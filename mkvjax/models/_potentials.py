"""Forces from the potentials that users give."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from mkvjax._problem.layout import Function, Layout
from mkvjax._problem.model import POTENTIAL
from mkvjax.domains._space import Domain, is_domain

Potential = Callable[[Float[Array, " d"]], Float[Array, ""]]


def harmonic(x: Float[Array, " d"]) -> Float[Array, ""]:
    return jnp.sum(x**2) / 2


def gaussian_well(z: Float[Array, " d"]) -> Float[Array, ""]:
    return -jnp.exp(-jnp.sum(z**2) / 2)


def force(potential: Potential, x: Float[Array, " d"]) -> Float[Array, " d"]:
    return -jax.grad(lambda x: jnp.reshape(potential(x), ()))(x)


def watched_force(potential: Potential, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """That of the model's `_potential`, whose value the run then need not compute again."""
    value, gradient = jax.value_and_grad(lambda x: jnp.reshape(potential(x), ()))(x)
    checkpoint_name(value, POTENTIAL)
    return -gradient


def pair_force(potential: Potential, separation: Float[Array, " d"]) -> Float[Array, " d"]:
    """Zero for coincident particles, where a potential may be singular or have a cusp."""
    apart = jnp.any(separation != 0)
    return jnp.where(apart, force(potential, jnp.where(apart, separation, 1)), 0)


def checked_support(support: Any) -> Domain | None:
    if support is not None and not is_domain(support):
        raise TypeError(
            f"support must be made of mkvjax.domains, as Reflecting(low=0.0), got {support!r}."
        )
    return support


def sampler_on_vectors(sampler: Any, layout: Layout) -> Any:
    """Its own methods work on vectors, so only what the user gave needs to see a dict."""
    parts = Function(sampler.log_density, layout), layout.domain(sampler.support)
    return eqx.tree_at(
        lambda s: (s.log_density, s.support), sampler, parts, is_leaf=lambda each: each is None
    )
