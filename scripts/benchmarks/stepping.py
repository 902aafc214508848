"""`mk.step` in a user's `scan`, beside hand-written JAX and `mk.simulate`, all under `jit`.

    python scripts/benchmarks/stepping.py [time] [h100]

Contestants take turns, and each one's best warm time counts. `h100` compiles for that device
without one, and needs what tests/h100.py does.
"""

import argparse
import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import peers
from peers import DT
from workloads import Dawson, Pairs, race

import mkvjax as mk
from mkvjax._cli.launches import report

sys.path.insert(0, str(pathlib.Path(__file__).parents[2] / "tests"))
import h100

SHAPES = {
    "features": [(1, 64), (1, 256), (1, 1024), (16, 256), (64, 256), (1, 2**18)],
    "kernel": [(1, 64), (16, 128), (1, 1024), (1, 4096)],
}


def plain_drift(kind, strength, x):
    if kind == "features":
        return x - x**3 - strength * (x - x.mean(1, keepdims=True))
    gaps = x[:, :, None] - x[:, None]
    return -x - strength * jnp.mean(gaps / (1 + jnp.sum(gaps**2, -1, keepdims=True)), 2)


def contestants(kind, clouds, particles, steps):
    """Functions of a parameter and a key, which give the last clouds."""
    method = mk.MCA(horizon=steps * DT, dt=DT, particles=particles, clouds=clouds)
    x0 = np.ones(1 if kind == "features" else 3, np.float32)

    def model(strength):
        return Dawson(strength, 1.0) if kind == "features" else Pairs("rational", strength)

    def stepped(strength, key):
        def step(state, _):
            return mk.step(model(strength), state), None

        state = mk.init(model(strength), method, x0=x0, key=key)
        return jax.lax.scan(step, state, length=steps)[0].x

    def plain(strength, key):
        def step(x, key):
            noise = jax.random.normal(key, x.shape)
            return x + DT * plain_drift(kind, strength, x) + DT**0.5 * noise, None

        x = jnp.ones((clouds, particles, len(x0)))
        return jax.lax.scan(step, x, jax.random.split(key, steps))[0]

    def simulated(strength, key):
        return mk.simulate(model(strength), method, x0=x0, key=key)

    return {"mk.step": stepped, "plain JAX": plain, "mk.simulate": simulated}


def time():
    for kind, shapes in SHAPES.items():
        for clouds, particles in shapes:
            work = clouds * particles ** (1 + (kind == "kernel"))
            steps = int(np.clip(2**25 // work, 8, 2**15))
            runs = {
                name: (peers.waiting(jax.jit(run), 1.0, jax.random.key(0)), work * steps)
                for name, run in contestants(kind, clouds, particles, steps).items()
            }
            race(f"{kind}, {clouds} x {particles}", runs, rounds=9 if kind == "features" else 3)


def on_an_h100():
    for kind, clouds, particles in [
        ("features", 64, 256),
        ("kernel", 16, 128),
        ("kernel", 1, 4096),
    ]:
        for name, run in [*contestants(kind, clouds, particles, 100).items()][:2]:
            gradient = jax.grad(lambda *both, run=run: jnp.mean(run(*both) ** 2))
            programs = (
                h100.compiled(each, 1.0, np.zeros(2, np.uint32)) for each in (run, gradient)
            )
            figures = [report(program, 100) for program in programs]
            shown = "; with its gradient ".join(
                f"{n:.1f} launches, {m:,.1f} MiB" for n, m in figures
            )
            print(f"{kind}, {clouds} x {particles}, {name}: {shown}", flush=True)


if __name__ == "__main__":
    parts = {"time": time, "h100": on_an_h100}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for part in parser.parse_args().parts or parts:
        parts[part]()
