"""Finds the step with which ten Langevin steps come nearest to a normal law, by its gradient."""

import jax
import jax.numpy as jnp
import optax

import mkvjax as mk

model = mk.models.Linear(alpha=1.0, beta=0.0, sigma=2**0.5)  # It samples a standard normal.
method = mk.MCA(horizon=1, dt=0.1, particles=4096)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 300))


def loss(log_dt, key):
    """A short step remembers the start, and a long one spreads too widely."""
    state = mk.init(model, method, x0=[4.0], key=key)
    cloud = mk.step(model, state, dt=jnp.exp(log_dt), steps=10).x
    return cloud.mean() ** 2 + (cloud.std() - 1) ** 2


def update(carry, key):
    log_dt, inner = carry
    change, inner = optimiser.update(jax.grad(lambda a: jnp.log(loss(a, key)))(log_dt), inner)
    return (log_dt + change, inner), None


log_dt, keys = jnp.log(jnp.float32(0.05)), jax.random.split(jax.random.key(0), 300)
(log_dt, _), _ = jax.lax.scan(update, (log_dt, optimiser.init(log_dt)), keys)

grid = jnp.linspace(0.05, 1, 951)
mean, variance = 4 * (1 - grid) ** 10, (1 - (1 - grid) ** 20) / (1 - grid / 2)
best = grid[jnp.argmin(mean**2 + (jnp.sqrt(variance) - 1) ** 2)]
print(f"The tuned step is {jnp.exp(log_dt):.3f}; by the exact moments, the best is {best:.3f}.")
