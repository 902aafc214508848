"""`Stein` in 50 dimensions, beside the same steps written by hand with matrix products.

    python scripts/benchmarks/stein.py [--particles 64 512] [--densities gaussian] [--clouds 4]

Each figure is a time over the hand-written version's. The runs take turns, and each counts with its
fastest. With the median bandwidth, the hand-written version takes `jnp.median` of the distances.
"""

import argparse
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np

import mkvjax as mk

DIM, ROWS, DT, BANDWIDTH = 50, 400, 0.002, 3.0
RANDOM = np.random.default_rng(0)
LAGS = np.abs(np.arange(DIM)[:, None] - np.arange(DIM))
PREDICTORS = np.float32(RANDOM.multivariate_normal(np.zeros(DIM), 0.7**LAGS, ROWS))
SIGNS = np.float32(np.sign(PREDICTORS @ RANDOM.normal(0, 0.3, DIM) + RANDOM.logistic(size=ROWS)))


def gaussian(x):
    return -jnp.sum(x**2) / 2


def logistic(x):
    return jnp.sum(jax.nn.log_sigmoid(SIGNS * (PREDICTORS @ x))) - jnp.sum(x**2) / 2


def start(key):
    return jax.random.normal(key, (DIM,))


def by_hand(log_density, bandwidth, particles, clouds, steps):
    upper = np.triu_indices(particles, 1)

    def step(carry, key):
        x, total = carry
        scores, norms = jax.vmap(jax.grad(log_density))(x), jnp.sum(x**2, 1)
        squares = norms[:, None] + norms[None] - 2 * x @ x.T
        if bandwidth == "median":
            h = jnp.median(squares[upper]) / np.log(particles)
        else:
            h = 2 * bandwidth**2
        k = jnp.exp(-squares / h)
        stein = (k @ (scores - 2 / h * x) + 2 / h * x * k.sum(1, keepdims=True)) / particles
        moved = x + DT * (stein + scores) + (2 * DT) ** 0.5 * jax.random.normal(key, x.shape)
        return (moved, total + jnp.mean(moved[:, 0] ** 2)), None

    def cloud(key):
        keys = jax.random.split(key, steps + 1)
        first = jax.random.normal(keys[0], (particles, DIM)), jnp.zeros(())
        return jax.lax.scan(step, first, keys[1:])[0][1] / steps

    return jax.jit(cloud if clouds == 1 else lambda k: jax.vmap(cloud)(jax.random.split(k, clouds)))


def by_mkvjax(log_density, bandwidth, particles, clouds, steps):
    model = mk.models.Stein(log_density, bandwidth)
    method = mk.CAEA(horizon=steps * DT, dt=DT, particles=particles, clouds=clouds, burn_in=0)
    return lambda key: mk.estimate(model, lambda x: x[0] ** 2, method, x0=start, key=key).value


def fastest(runs, turns, clock):
    """The seconds of a step, for runs that are each a function of a key and a number of steps."""
    times = np.empty((turns + 1, len(runs)))
    for turn, (place, (run, steps)) in itertools.product(range(turns + 1), enumerate(runs)):
        began = clock()
        jax.block_until_ready(run(jax.random.key(turn)))
        times[turn, place] = (clock() - began) / steps
    return times[1:].min(0)


def main():
    densities = {"gaussian": gaussian, "logistic": logistic}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", nargs="+", type=int, default=[64, 256, 1024, 2048])
    parser.add_argument("--densities", nargs="+", choices=densities, default=[*densities])
    parser.add_argument("--bandwidths", nargs="+", choices=["fixed", "median"])
    parser.add_argument("--clouds", type=int, default=1)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter
    print("density   bandwidth particles  by hand, us a step  plain call  under jit")
    for name, kind, particles in itertools.product(
        options.densities, options.bandwidths or ["fixed", "median"], options.particles
    ):
        case = densities[name], BANDWIDTH if kind == "fixed" else kind, particles, options.clouds
        steps = max(32, 2**18 // (particles + particles**2 // 256) // options.clouds // 32 * 32)
        # A sort of all distances is so slow that a few steps show its time.
        few = steps if kind == "fixed" else max(1, steps // 32)
        ours = by_mkvjax(*case, steps)
        runs = [(by_hand(*case, few), few), (ours, steps), (jax.jit(ours), steps)]
        peer, plain, jitted = fastest(runs, options.turns, clock)
        figures = f"{1e6 * peer:19.0f} {plain / peer:11.2f} {jitted / peer:10.2f}"
        print(f"{name:9} {kind:9} {particles:9} {figures}", flush=True)


if __name__ == "__main__":
    main()
