"""Speed and memory of `mk.estimate` with user-defined models, beside the peers in one run.

    python scripts/benchmarks/workloads.py [a] [b] [narrow] [cliffs] [first] [scaling]
        [gradient] [memory]

It needs Linux, the `bench` extra and `cc`. Contestants take turns, and each one's best warm
time counts. On workload B the peers compute the force alone; mkvjax also moves the particles.
"""

import argparse
import multiprocessing
import pathlib
import time
from concurrent.futures import ProcessPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import peers
from peers import DT, SIGMA, THETA

import mkvjax as mk


class Dawson(mk.AbstractModel):
    theta: float = THETA
    sigma: float | np.ndarray = SIGMA

    def features(self, y):
        return y

    def drift(self, x, law):
        return x - x**3 - self.theta * (x - law.features)

    def diffusion(self, x, law):
        return self.sigma


class Pairs(mk.AbstractModel):
    profile: str = eqx.field(static=True)
    strength: float = 1.0

    def kernel(self, x, y):
        return (x - y) * peers.PROFILES[self.profile](jnp.sum((x - y) ** 2))

    def drift(self, x, law):
        return -x - self.strength * law.kernel

    def diffusion(self, x, law):
        return 1.0


def average(model, clouds, particles, steps, dim=1, dtype=np.float32, method=mk.CAEA, **options):
    method = method(horizon=steps * DT, dt=DT, particles=particles, clouds=clouds, **options)
    x0 = np.ones(dim, dtype)
    return mk.estimate(model, lambda x: x[0] ** 2, method, x0=x0, key=jax.random.key(0)).value


def ours(*args, **options):
    return lambda: jax.block_until_ready(average(*args, **options))


def race(title, contestants, rounds=5):
    """`contestants` maps a name to a function and its work. Ratios are to the first."""
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(1 + rounds):
        for name, (run, work) in contestants.items():
            began = time.perf_counter()
            run()
            best[name] = min(best[name], 1e9 * (time.perf_counter() - began) / work)
            time.sleep(0.02)  # idle OpenMP threads spin for a while
    first = next(iter(best.values()))
    figures = "; ".join(f"{name} {ns:.3g} ns ({ns / first:.2f}x)" for name, ns in best.items())
    print(f"{title}: {figures}", flush=True)


def a():
    shape = 64, 256, 2048
    runs = {
        "mkvjax": ours(Dawson(), *shape),
        "two-point": ours(Dawson(), *shape, increments="two-point"),
        "plain JAX": peers.plain_dawson(*shape),
        "Diffrax": peers.diffrax_dawson(*shape),
        "C": peers.native_dawson(*shape),
    }
    print("A, values:", {name: round(float(run()), 3) for name, run in runs.items()})
    race("A", {name: (run, np.prod(shape)) for name, run in runs.items()})


def b():
    for clouds, particles, steps in [(64, 128, 256), (1, 1000, 256), (1, 4096, 32)]:
        x, pairs = peers.points(clouds, particles), clouds * particles**2
        for profile in peers.PROFILES:
            race(
                f"B, {profile}, {clouds} x {particles}",
                {
                    "mkvjax": (ours(Pairs(profile), clouds, particles, steps, 3), pairs * steps),
                    "plain JAX": (peers.plain_force(profile, x), pairs),
                    "tuned JAX": (peers.plain_force(profile, x, peers.NO_YNN), pairs),
                    "KeOps": (peers.keops_force(profile, x), pairs),
                    "Numba": (peers.numba_force(profile, x), pairs),
                },
            )


def narrow():
    for title, size, steps, run in [
        ("AEA, N = 32", 32, 2**20, ours(Dawson(), 1, 32, 2**20, method=mk.AEA)),
        ("CS-AEA, 4096 x 1", 4096, 2**13, ours(Dawson(), 4096, 1, 2**13, method=mk.CSAEA)),
    ]:
        runs = {"mkvjax": run} | {
            f"scan, {block} ahead, unroll {unroll}": peers.predrawn_dawson(
                size, steps, unroll, block, size > 32
            )
            for block in ((16, 4096) if size == 32 else (16, 64))
            for unroll in (1, 4)
        }
        race(title, {name: (run, size * steps) for name, run in runs.items()}, rounds=3)


def cliffs():
    def features(title, particles=256, dim=1, dtype=np.float32, matrix=None):
        shape = 16, particles, 4096 // dim
        model = Dawson() if matrix is None else Dawson(sigma=matrix)
        runs = ours(model, *shape, dim, dtype), peers.plain_dawson(*shape, dim, dtype, matrix)
        named = zip(("mkvjax", "plain JAX"), runs, strict=True)
        race(f"features, {title}", {name: (run, np.prod(shape)) for name, run in named}, rounds=2)

    def kernel(title, particles=512, dim=3, dtype=np.float32):
        pairs, x = 2 * particles**2, peers.points(2, particles, dim, dtype)
        contestants = {
            "mkvjax": (ours(Pairs("gaussian"), 2, particles, 32, dim, dtype), 32 * pairs),
            "plain JAX": (peers.plain_force("gaussian", x), pairs),
        }
        race(f"kernel, {title}", contestants, rounds=2)

    for workload in (features, kernel):
        for dim in (1, 2, 10, 50):
            workload(f"d = {dim}", dim=dim)
        workload("N = 251", particles=251)
        with jax.enable_x64(True):
            workload("float64", dtype=np.float64)
    for dim in (2, 10):
        features(f"matrix noise, d = {dim}", dim=dim, matrix=np.tri(dim, dtype=np.float32) / dim)


def _timed(args, gradient):
    def value(model):
        return average(model, *args[1:])

    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready(eqx.filter_jit(_slope)(*args) if gradient else value(args[0]))
        seconds.append(time.perf_counter() - began)
    # Not getrusage, whose peak a new process inherits from its parent.
    status = pathlib.Path("/proc/self/status").read_text()
    return *seconds, int(status.split("VmHWM:")[1].split()[0]) / 2**10


def _slope(model, *shape):
    return jax.grad(average)(jax.tree.map(jnp.asarray, model), *shape)


def in_new_process(title, *args, gradient=False):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cold, warm, peak = pool.submit(_timed, args, gradient).result()
    print(
        f"{title}: {warm:.2f} s warm, {cold - warm:.1f} s more at first, {peak:.0f} MiB", flush=True
    )


def first():
    in_new_process("A", Dawson(), 64, 256, 2048)
    in_new_process("B, 64 x 128", Pairs("gaussian"), 64, 128, 64, 3)
    in_new_process("B, N = 4096", Pairs("gaussian"), 1, 4096, 8, 3)


def scaling():
    for model, shape, dim in [
        (Dawson(), (64, 256, 4096), 1),
        (Pairs("rational"), (8, 256, 256), 3),
    ]:
        in_new_process(f"{type(model).__name__} {shape}", model, *shape, dim)
        for axis, name in enumerate(("clouds", "particles", "horizon")):
            larger = [size * (10 if index == axis else 1) for index, size in enumerate(shape)]
            in_new_process(f"  ten times the {name}", model, *larger, dim)


def gradient():
    for title, model, shape in [
        ("A", Dawson(), (64, 256, 2048)),
        ("B, 64 x 128", Pairs("rational"), (64, 128, 128, 3)),
        ("B, N = 4096", Pairs("gaussian"), (1, 4096, 16, 3)),
    ]:
        model = jax.tree.map(jnp.asarray, model)
        runs = {
            "value": ours(model, *shape),
            "jitted value": peers.waiting(eqx.filter_jit(average), model, *shape),
            "gradient": peers.waiting(eqx.filter_jit(_slope), model, *shape),
        }
        race(f"{title}, each step", {name: (run, shape[2]) for name, run in runs.items()}, rounds=3)


def memory():
    in_new_process("B, N = 50,000", Pairs("rational"), 1, 50_000, 2, 3)
    in_new_process("gradient, 100,000 steps of 8 x 256", Dawson(), 8, 256, 100_000, gradient=True)


def main():
    studies = {s.__name__: s for s in (a, b, narrow, cliffs, first, scaling, gradient, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    for name in parser.parse_args().studies:
        studies[name]()


if __name__ == "__main__":
    main()
