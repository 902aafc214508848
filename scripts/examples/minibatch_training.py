"""Trains a wide network on minibatches. Each particle is a neuron, and the network their mean."""

import equinox as eqx
import jax
import jax.numpy as jnp

import mkvjax as mk

DECAY, TEMPERATURE = 0.02, 0.02


def neuron(key):
    return eqx.nn.Linear("scalar", "scalar", key=key)


def answers(layer, inputs):
    return jnp.tanh(jax.vmap(layer)(inputs))


class Training(mk.AbstractModel):
    inputs: jax.Array
    targets: jax.Array

    def batch(self, key):
        rows = jax.random.choice(key, len(self.targets), (16,))
        return self.inputs[rows], self.targets[rows]

    def drift(self, layer, law):
        inputs, targets = law.batch
        # This reads the law alone, so it is computed once for the cloud.
        residuals = law.weights @ jax.vmap(answers, (0, None))(law.particles, inputs) - targets
        slopes = jax.grad(lambda layer: jnp.mean(residuals * answers(layer, inputs)))(layer)
        return jax.tree.map(lambda slope, weight: -slope - DECAY * weight, slopes, layer)

    def diffusion(self, layer, law):
        return jnp.sqrt(2 * TEMPERATURE)


inputs = jnp.linspace(-2, 2, 400)
targets, new_inputs = 0.6 * jnp.sin(inputs) + 0.2, jnp.array([-1.5, 0.0, 1.0])
result = mk.estimate(
    Training(inputs, targets),
    lambda layer: answers(layer, new_inputs),
    mk.CAEA(horizon=800, dt=0.1, particles=64, clouds=8, burn_in=300),
    x0=neuron,
    key=jax.random.key(0),
)
print(f"The network's answers at {new_inputs}, which the weight decay draws towards zero:")
print(result)
