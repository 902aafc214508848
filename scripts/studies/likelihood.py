"""Fits a kernel's strength and range to paths of 200 particles, with `log_likelihood` and Optax.

Each seed has its own paths. Standard errors are from the likelihood's curvature at the fit.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mkvjax as mk

TRUTH, GUESS, DT, STEPS, UPDATES = np.array([4.0, 0.7]), np.array([1.0, 1.5]), 0.02, 200, 20


class Swarm(mk.AbstractModel):
    strength: float
    range: float

    def kernel(self, x, y):
        return (y - x) * jnp.exp(-jnp.sum((x - y) ** 2) / (2 * self.range**2))

    def drift(self, x, law):
        return self.strength * law.kernel - 0.3 * x

    def diffusion(self, x, law):
        return 0.5


@jax.jit
def fit(paths):
    """The logarithms of the parameters, and their standard errors."""

    def loss(logs):
        return -mk.log_likelihood(Swarm(*jnp.exp(logs)), paths, DT * np.arange(STEPS + 1))

    def update(carry, _):
        logs, inner = carry
        value, slopes = optax.value_and_grad_from_state(loss)(logs, state=inner)
        change, inner = optimiser.update(
            slopes, inner, logs, value=value, grad=slopes, value_fn=loss
        )
        return (logs + change, inner), None

    optimiser, logs = optax.lbfgs(), jnp.log(GUESS)
    (logs, _), _ = jax.lax.scan(update, (logs, optimiser.init(logs)), length=UPDATES)
    return logs, jnp.sqrt(jnp.diag(jnp.linalg.inv(jax.hessian(loss)(logs))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    jax.config.update("jax_enable_x64", True)
    method, scores = mk.MCA(horizon=STEPS * DT, dt=DT, particles=200), []
    for seed in range(parser.parse_args().seeds):
        run = {"x0": lambda key: 1.5 * jax.random.normal(key, (2,)), "key": jax.random.key(seed)}
        logs, errors = fit(mk.simulate(Swarm(*TRUTH), method, every=DT, **run)[0])
        values = np.exp(logs)
        scores.append((values - TRUTH) / (values * errors))
        print(f"seed {seed}: {values.round(3)} +- {np.round(values * errors, 3)}", flush=True)
    worst, mean = np.abs(scores).max(0), np.sum(scores, 0) / len(scores) ** 0.5
    print(f"The truth is {TRUTH}. In standard errors, the worst fits are off by {worst.round(2)},")
    print(f"and the mean of all fits by {mean.round(2)}.")


if __name__ == "__main__":
    main()
