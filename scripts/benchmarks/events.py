"""What an event adds to a step of Dawson's model, and what 200 times add to a curve.

    python scripts/benchmarks/events.py [step] [curve] [h100]

Contestants take turns, and each one's best warm time counts. `h100` compiles for that device
without one, and needs what tests/h100.py does.
"""

import argparse
import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from workloads import race

import mkvjax as mk
from mkvjax._cli.launches import report
from mkvjax._problem.problem import prepare
from mkvjax.events import Barrier, Jump

sys.path.insert(0, str(pathlib.Path(__file__).parents[2] / "tests"))
import h100
from cases.in_time import CASES

KEY = jax.random.key(0)
METHOD = mk.CAEA(horizon=40.96, dt=0.01, particles=256, clouds=64)


def dawson(**methods):
    return type("Dawson", (mk.models.Dawson,), methods)()


def with_event(event):
    return dawson(events=lambda self: [event])


def below_a_ceiling(to):
    return with_event(Barrier(lambda x, law: 1.5 - x[0], to))


MODELS = {
    "none": dawson(),
    "a flip": with_event(Jump(lambda x, law: 2.0, lambda x, law, key: -x)),
    "an exponential jump": with_event(
        Jump(lambda x, law: 2.0, lambda x, law, key: x + jax.random.exponential(key) / 10)
    ),
    "a normal jump at a rate in x": with_event(
        Jump(lambda x, law: 1 + x[0] ** 2, lambda x, law, key: x + jax.random.normal(key) / 10)
    ),
    "a reset": below_a_ceiling(lambda x, law, key: jnp.zeros(1)),
    "a respawn": below_a_ceiling(lambda x, law, key: jax.random.choice(key, law.particles)),
    "common noise": dawson(common_diffusion=lambda self, x, law: 0.3),
}


def square(x):
    return x[0] ** 2


def average(model, key, **options):
    return mk.estimate(model, square, METHOD, x0=[1.0], key=key, **options).value


def step():
    work = METHOD.clouds * METHOD.particles * METHOD._steps
    for title, transform in {"a plain call": lambda run: run, "under jit": jax.jit}.items():
        runs = {
            name: transform(lambda key, m=model: average(m, key)) for name, model in MODELS.items()
        }
        race(
            title, {n: (lambda r=run: r(KEY).block_until_ready(), work) for n, run in runs.items()}
        )


def curve():
    case, times = CASES["relaxation"], np.linspace(0.04, 8, 200)
    methods = {
        "Adaptive's plan": case._replace(times=times).solve(mk.Adaptive(tol=1e-2), KEY).plan,
        **{
            f"dt = {dt}": mk.MCA(horizon=8, dt=dt, particles=1024, clouds=256)
            for dt in (0.01, 0.03, 0.25)
        },
    }
    for title, method in methods.items():
        cases = {
            "the last time": case._replace(times=times[-1:]),
            "200": case._replace(times=times),
        }
        race(
            title,
            {name: (lambda c=each, m=method: c.solve(m, KEY), 1e9) for name, each in cases.items()},
        )


def on_an_h100():
    for name, model in MODELS.items():
        (term,) = METHOD._terms(prepare(model, square, [1.0]), 1)
        traced = h100.compiled(
            lambda key, m=model: average(m, key, devices=[h100.device()]), np.zeros(2, np.uint32)
        )
        launches = h100.report_from_host(term).launches, report(traced, METHOD._steps).launches
        print(f"{name}: {launches[0]:.1f} launches a step, and {launches[1]:.1f} under jit")
    for times in ([8], np.linspace(0.04, 8, 200)):
        (term,) = mk.MCA(horizon=8, dt=0.01, particles=2**20, clouds=2)._terms(
            prepare(MODELS["none"], square, [1.0], times), 1
        )
        launches, mebibytes = h100.report_from_host(term)
        print(f"2 x 2^20 at {len(times)} times: {launches:.1f} launches, {mebibytes:.0f} MiB")


if __name__ == "__main__":
    parts = {"step": step, "curve": curve, "h100": on_an_h100}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for part in parser.parse_args().parts or parts:
        parts[part]()
