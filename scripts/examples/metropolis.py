"""A Metropolis test between steps removes the bias of a long one. Particles must not interact."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import logistic, norm

import mkvjax as mk

DT = 1.5


def log_density(x):
    return logistic.logpdf(x).sum(-1)


class Langevin(mk.AbstractModel):
    def drift(self, x, law):
        return jax.grad(log_density)(x)

    def diffusion(self, x, law):
        return 2**0.5


def log_flow(start, end):
    """Of each particle of one cloud: the density at its start, times that of its step."""
    drift, diffusion = mk.coefficients(Langevin(), start)
    proposal = norm.logpdf(end, start + DT * drift, DT**0.5 * diffusion[:, None])
    return log_density(start) + proposal.sum(-1)


def adjusted_step(state, key):
    proposed = mk.step(Langevin(), state)
    old, new = state.x, proposed.x
    odds = jax.vmap(log_flow)(new, old) - jax.vmap(log_flow)(old, new)
    accepted = jnp.log(jax.random.uniform(key, odds.shape)) < odds
    # The proposal goes on, also where it is refused, since it has used up its noise.
    return proposed.replace(x=jnp.where(accepted[..., None], new, old)), None


noise_key, test_key = jax.random.split(jax.random.key(0))
method = mk.MCA(horizon=100 * DT, dt=DT, particles=8192, clouds=2)
first = mk.init(Langevin(), method, x0=[0.0], key=noise_key)
adjusted, _ = jax.lax.scan(adjusted_step, first, jax.random.split(test_key, 100))
plain = mk.step(Langevin(), first, steps=100)
print(f"The variance is {adjusted.x.var():.2f} with the test, and {plain.x.var():.2f} without.")
print(f"The logistic distribution's is {jnp.pi**2 / 3:.2f}.")
