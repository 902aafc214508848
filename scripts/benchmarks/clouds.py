"""Whole steps of one large moving cloud, by each way of summing pairs, beside the peers.

    python scripts/benchmarks/clouds.py [short] [smooth] [million] [gradient] [auto] [h100]

The cloud is uniform on the periodic unit square. The short kernel reaches 16 neighbours, and the
noise moves a particle by a fiftieth of that radius in a step. It needs the `bench` extra, and
`h100` needs what tests/h100.py does. Times are in ns for a particle and a step.
"""

import argparse
import math
import multiprocessing
import pathlib
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import cloud_peers
import jax
import jax.numpy as jnp
import numpy as np
from peers import waiting
from workloads import race

import mkvjax as mk

PUSH, KICK, NEIGHBOURS = 0.02, 0.02, 16


class Smooth(mk.AbstractModel):
    width: float
    strength: float
    sigma: float

    def domain(self):
        return mk.domains.Periodic(0.0, 1.0)

    def kernel(self, x, y):
        return (x - y) * jnp.exp(-jnp.sum((x - y) ** 2) / (2 * self.width**2))

    def drift(self, x, law):
        return self.strength * law.kernel

    def diffusion(self, x, law):
        return self.sigma


class Short(Smooth):
    def kernel_radius(self):
        return self.width

    def kernel(self, x, y):
        return (x - y) * jnp.maximum(1 - jnp.sum((x - y) ** 2) / self.width**2, 0) ** 2


def short_model(count):
    radius = math.sqrt(NEIGHBOURS / (math.pi * count))
    return Short(radius, PUSH * count, KICK * radius)


SMOOTH = Smooth(0.05, 10.0, 1e-3)


def uniform(key):
    return jax.random.uniform(key, (2,))


def moved(model, count, steps, pairs, clouds=1):
    method = mk.MCA(horizon=steps, dt=1, particles=count, clouds=clouds, pairs=pairs)
    state = mk.init(model, method, x0=uniform, key=jax.random.key(0))
    return lambda model: jnp.sum(jnp.sin(6 * mk.step(model, state, steps=steps).x))


def ours(model, count, steps, pairs, clouds=1):
    """A plain call, with the steps that it takes at its end to inspect the cloud."""
    method = mk.CAEA(horizon=steps, dt=1, particles=count, clouds=clouds, pairs=pairs)
    run = {"x0": uniform, "key": jax.random.key(0)}
    return waiting(lambda: mk.estimate(model, jnp.sum, method, **run).value), clouds * count * steps


def in_a_loop(model, count, steps, pairs):
    return waiting(jax.jit(moved(model, count, steps, pairs)), model), count * steps


def short():
    for count, steps in [(10**4, 256), (10**5, 64)]:
        model = short_model(count)
        x = np.random.default_rng(0).uniform(size=(count, 2)).astype(np.float32)
        given = x, model.width, PUSH, model.sigma, steps
        runs = {
            "lists": ours(model, count, steps, "auto"),
            "lists under jit": in_a_loop(model, count, steps, "auto"),
            "Numba": (cloud_peers.numba_cells(*given), count * steps),
            "JAX MD": (cloud_peers.jax_md_lists(*given, skin=0.5), count * steps),
            "all pairs under jit": in_a_loop(model, count, 1, "all"),
        }
        race(f"short, N = {count:,}", runs, rounds=2)


def smooth():
    for count, steps in [(10**4, 128), (10**5, 32)]:
        runs = {
            "mesh": ours(SMOOTH, count, steps, "mesh"),
            "all pairs under jit": in_a_loop(SMOOTH, count, 1, "all"),
        }
        if count == 10**4:
            x = np.random.default_rng(0).uniform(size=(count, 2)).astype(np.float32)
            runs["all pairs"] = ours(SMOOTH, count, 32, "all")
            runs["Numba, all pairs"] = cloud_peers.numba_smooth(x, SMOOTH.width), count
        race(f"smooth, N = {count:,}", runs, rounds=2)


def _scaled(pairs):
    seconds = []
    for count in (10**5, 10**6):
        run = ours(SMOOTH if pairs == "mesh" else short_model(count), count, 8, pairs)[0]
        run()
        began = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - began)
    status = pathlib.Path("/proc/self/status").read_text()
    return seconds[1] / seconds[0], int(status.split("VmHWM:")[1].split()[0]) / 2**10


def million():
    for pairs in ("auto", "mesh"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            growth, peak = pool.submit(_scaled, pairs).result()
        print(
            f"{pairs}, from 10^5 to 10^6: {growth:.1f} times the time, {peak:.0f} MiB", flush=True
        )


def gradient(count=10**5, steps=16):
    for model, pairs in [(short_model(count), "auto"), (SMOOTH, "mesh")]:
        value = moved(model, count, steps, pairs)
        both = {"value": value, "gradient": jax.grad(value)}
        runs = {name: (waiting(jax.jit(f), model), count * steps) for name, f in both.items()}
        race(f"{pairs}, in all three parameters", runs, rounds=3)


def auto():
    for count, clouds in [(2048, 4), (8192, 1)]:
        for radius in (0.01, 0.05, 0.08, 0.11, 0.6):
            model, steps = Short(radius, 1.0, 1e-3), 2**30 // (clouds * count**2)
            runs = {pairs: ours(model, count, steps, pairs, clouds) for pairs in ("all", "auto")}
            race(f"{clouds} x {count}, radius {radius}", runs, rounds=3)


def h100():
    sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))
    import h100

    from mkvjax._problem.problem import prepare

    for pairs in ("neighbours", "mesh"):
        for count in (10**5, 10**6):
            problem = prepare(SMOOTH if pairs == "mesh" else short_model(count), jnp.sum, uniform)
            method = mk.CAEA(horizon=4096, dt=1, particles=count, clouds=1, pairs=pairs)
            print(f"{pairs}, N = {count:,}:", h100.report_from_host(*method._terms(problem, 1)))


def main():
    studies = {s.__name__: s for s in (short, smooth, million, gradient, auto, h100)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    for name in parser.parse_args().studies:
        studies[name]()


if __name__ == "__main__":
    main()
