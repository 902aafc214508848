"""Recovers known parameters from stationary moments, and trains a network as a potential.

The targets are mean-field moments from quadrature of the stationary Fokker-Planck equation.
"""

import argparse
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import mkvjax as mk


def second_moment(x: Float[Array, " 1"]) -> Float[Array, ""]:
    return x[0] ** 2


def recovered(fit: mk.CalibrationResult, name: str, truth: float, allowed: float) -> bool:
    first, last = fit.history.parameters[name][0], fit.parameters[name]
    error = abs(last / truth - 1)
    print(f"  {name}: from {first:.3g} to {last:.4f}, which is {error:.2%} off {truth}")
    for warning in fit.warnings:
        print(f"  warning: {warning}")
    return bool(error < allowed)


def dawson(key: PRNGKeyArray) -> bool:
    fit = mk.calibrate(
        mk.models.Dawson(theta=1.0, sigma=0.5),
        {"mean": jnp.sum, "second_moment": second_moment},
        mk.CAEA(horizon=1, dt=0.02, particles=1024, clouds=4, scheme="leimkuhler-matthews"),
        parameters="sigma",
        positive="sigma",
        targets={"mean": 0.6661378, "second_moment": 0.6722453},
        optimiser=optax.adam(optax.cosine_decay_schedule(0.02, 300)),
        steps=300,
        x0=[1.0],
        key=key,
    )
    return recovered(fit, "sigma", 0.8, allowed=0.01)


def aggregation(key: PRNGKeyArray) -> bool:
    fit = mk.calibrate(
        mk.models.GaussianAggregation(strength=0.2, sigma=1.0),
        second_moment,
        mk.Richardson(horizon=2, dt=0.025, particles=64, clouds=8),
        parameters="strength",
        targets=0.344902,
        optimiser=optax.adam(optax.cosine_decay_schedule(0.05, 300)),
        steps=300,
        x0=[0.0],
        key=key,
    )
    return recovered(fit, "strength", 1.0, allowed=0.03)


class NeuralPotential(eqx.Module):
    """A harmonic well, which keeps the particles in, plus a network."""

    network: eqx.nn.MLP

    def __call__(self, x: Float[Array, " 1"]) -> Float[Array, ""]:
        return jnp.sum(x**2) / 2 + self.network(x)


def potential(key: PRNGKeyArray) -> bool:
    """Shapes the confining potential until the interacting cloud has two humps."""
    centres, width, hump, spread = np.linspace(-2, 2, 9, dtype=np.float32), 0.4, 1.0, 0.5

    def smooth_histogram(x: Float[Array, " 1"]) -> Float[Array, " bins"]:
        return jnp.exp(-(((x[0] - centres) / width) ** 2) / 2)

    # The same, in closed form, for an equal mixture of Normal(+-hump, spread^2).
    blur = np.hypot(width, spread)
    bumps = [np.exp(-(((centres - mean) / blur) ** 2) / 2) for mean in (-hump, hump)]
    targets = width / blur * np.mean(bumps, axis=0)

    network_key, fit_key, check_key = jax.random.split(key, 3)
    network = eqx.nn.MLP(1, "scalar", 16, 1, jnp.tanh, key=network_key)
    # Equinox starts with slopes too gentle for features of this width.
    first = network.layers[0]
    network = eqx.tree_at(lambda n: n.layers[0], network, jax.tree.map(lambda a: 3 * a, first))
    model = mk.models.Aggregation(confining=NeuralPotential(network), strength=0.5)
    scheme = "leimkuhler-matthews"
    # So short a burn-in shrinks the gradient, which does not move a fit that meets its targets.
    fit = mk.calibrate(
        model,
        smooth_histogram,
        mk.CAEA(horizon=1.6, dt=0.05, particles=32, clouds=8, burn_in=0.8, scheme=scheme),
        parameters="confining",
        targets=targets,
        optimiser=optax.adam(optax.cosine_decay_schedule(0.03, 1500), b2=0.99),
        steps=1500,
        x0=[0.0],
        key=fit_key,
    )
    check = mk.CAEA(horizon=400, dt=0.05, particles=32, clouds=16, burn_in=40, scheme=scheme)
    before, after = (
        mk.estimate(each, smooth_histogram, check, x0=[0.0], key=check_key).value
        for each in (model, fit.model)
    )
    for label, row in {"bin": centres, "target": targets, "before": before, "after": after}.items():
        print(f"  {label:7}", *(f"{value:6.3f}" for value in row))
    gaps = [abs(row - targets).max() for row in (before, after)]
    print(f"  largest gap, on fresh noise: from {gaps[0]:.3f} to {gaps[1]:.3f}")
    for warning in fit.warnings:
        print(f"  warning: {warning}")
    return bool(gaps[1] < gaps[0] / 10)


def main() -> None:
    cases = {case.__name__: case for case in (dawson, aggregation, potential)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=cases)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    missed = []
    for name in [arguments.only] if arguments.only else cases:
        print(name)
        began = time.perf_counter()
        if not cases[name](jax.random.key(arguments.seed)):
            missed.append(name)
        print(f"  {time.perf_counter() - began:.0f} s, compilation included")
    if missed:
        raise SystemExit(f"Not accurate enough: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
