"""Times a sweep over 100 values of a parameter against a loop that compiles for each.

Both start cold, so compilation counts. The loop's model holds its parameter as a constant.
"""

import argparse
import platform
import time

import equinox as eqx
import jax
import jax.monitoring
import numpy as np

import mkvjax as mk

METHOD = mk.CAEA(horizon=20, dt=0.01, particles=128, clouds=16, burn_in=5)


class Dawson(mk.AbstractModel):
    sigma: float

    def features(self, y):
        return y

    def drift(self, x, law):
        return x - x**3 - (x - law.features)

    def diffusion(self, x, law):
        return self.sigma


class ConstantDawson(Dawson):
    sigma: float = eqx.field(static=True)


def second_moment(x):
    return x[0] ** 2


def swept(sigmas):
    grid = {"model.sigma": sigmas}
    results = mk.sweep(Dawson(1.0), second_moment, METHOD, grid, x0=[1.0], progress=False)
    return [point.estimates["f"].value[0] for point in results.points]


def looped(sigmas):
    key = jax.random.key(0)
    return [
        float(mk.estimate(ConstantDawson(sigma), second_moment, METHOD, x0=[1.0], key=key).value)
        for sigma in sigmas
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100)
    sigmas = np.linspace(1.0, 2.0, parser.parse_args().points).tolist()
    compiled = []

    def note(event, duration, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    print(f"{jax.devices()[0].device_kind}, {platform.machine()}, JAX {jax.__version__}, {METHOD}")
    seconds, values = [], []
    # The sweep goes first, and so bears what JAX does only once in a process.
    for name, function in (("sweep", swept), ("loop", looped)):
        compiled.clear()
        began = time.perf_counter()
        values.append(function(sigmas))
        seconds.append(time.perf_counter() - began)
        loops = sum("advance" in program for program in compiled)
        print(f"{name}: {len(sigmas)} points in {seconds[-1]:.1f} s; time loops compiled: {loops}")
    print(f"The sweep is {seconds[1] / seconds[0]:.1f} times as fast.")
    print(f"The largest difference between their values is {abs(np.subtract(*values)).max():.1g}.")


if __name__ == "__main__":
    main()
