"""Learns how particles attract each other from their paths, with a network for the kernel."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import mkvjax as mk


class Swarm(mk.AbstractModel):
    attraction: Callable  # of the distance

    def kernel(self, x, y):
        return (y - x) * self.attraction(jnp.linalg.norm(y - x))

    def drift(self, x, law):
        return law.kernel

    def diffusion(self, x, law):
        return 0.05


def truth(distance):
    return 3 * jnp.exp(-(distance**2) / 2) - 1


data_key, network_key, order_key = jax.random.split(jax.random.key(0), 3)
method, times = mk.MCA(horizon=1, dt=0.05, particles=16, clouds=32), 0.05 * jnp.arange(21)
run = {"x0": lambda key: jax.random.uniform(key, (2,), maxval=2), "key": data_key}
paths = mk.simulate(Swarm(truth), method, every=0.05, **run)

model = Swarm(eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=network_key))
optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
inner = optimiser.init(eqx.filter(model, eqx.is_array))


@eqx.filter_jit
def update(model, inner, path):
    slopes = eqx.filter_grad(lambda model: -mk.log_likelihood(model, path, times))(model)
    changes, inner = optimiser.update(slopes, inner)
    return eqx.apply_updates(model, changes), inner


for cloud in jax.random.choice(order_key, len(paths), (1000,)).tolist():
    model, inner = update(model, inner, paths[cloud])

for distance in jnp.array([0.5, 1.0, 1.5, 2.0]):
    print(f"At {distance}, learnt {model.attraction(distance):.2f}, true {truth(distance):.2f}.")
