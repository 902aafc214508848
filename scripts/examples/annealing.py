"""Cools a cloud on a schedule, so that it leaves the shallower of two wells."""

import jax
import jax.numpy as jnp

import mkvjax as mk


def potential(x):
    return jnp.sum((x**2 - 1) ** 2 + 0.3 * x)


class Langevin(mk.AbstractModel):
    temperature: float

    def drift(self, x, law):
        return -jax.grad(potential)(x)

    def diffusion(self, x, law):
        return jnp.sqrt(2 * self.temperature)


def cool(state, settings):
    temperature, dt = settings
    return mk.step(Langevin(temperature), state, dt=dt, steps=100), None


temperatures = jnp.maximum(jnp.geomspace(1.0, 0.05, 100), 0.3)
lengths = jnp.geomspace(0.02, 0.005, 100)
method = mk.MCA(horizon=100, dt=0.01, particles=4096)
state = mk.init(Langevin(1.0), method, x0=[1.0], key=jax.random.key(0))
state, _ = jax.lax.scan(cool, state, (temperatures, lengths))

grid = jnp.linspace(-3, 3, 601)
gibbs = jax.nn.softmax(-jax.vmap(potential)(grid) / temperatures[-1])
print(f"At time {state.time:.1f} the mean is {state.x.mean():.3f}.")
print(f"That of Gibbs's law at the last temperature is {gibbs @ grid:.3f}.")
