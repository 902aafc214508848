"""What a call costs beside its simulation: a small run's times, and memory over many calls.

    python scripts/benchmarks/calls.py [CHECKOUT ...]

Each checkout, such as a release from `git worktree`, takes turns with this one in new processes.
"""

import argparse
import os
import pathlib
import subprocess
import sys

CALLS = """
import sys, time, jax, numpy as np, psutil, mkvjax as mk
method, key = mk.CAEA(horizon=4, dt=0.05, particles=16, clouds=4, burn_in=1), jax.random.key(0)

def seconds(model, f):
    began = time.perf_counter()
    mk.estimate(model, f, method, x0=[1.0], key=key)
    return time.perf_counter() - began

if sys.argv[1] == "time":
    for model in (mk.models.Dawson(), mk.models.GaussianAggregation()):
        first, *warm = (seconds(model, lambda x: x[0] ** 2) for _ in range(300))
        name = type(model).__name__
        print(f"{name} {first:.2f} s, then {1e3 * np.median(warm):.1f} ms", end="; ")
else:
    for call in range(201):
        seconds(mk.models.Dawson(), lambda x, shift=call / 7: (x[0] - shift) ** 2)
        if call % 50 == 0:
            print(f"{psutil.Process().memory_info().rss / 2**20:.0f}", end=" ")
    print("MiB after every 50 new functions", end="")
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", nargs="*", type=pathlib.Path, metavar="CHECKOUT")
    checkouts = [pathlib.Path(__file__).parents[2], *parser.parse_args().checkouts]
    for study in ("time", "time", "time", "memory"):
        for checkout in checkouts:
            environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
            subprocess.run([sys.executable, "-P", "-c", CALLS, study], env=environment, check=True)
            print(f" ({checkout.name})", flush=True)


if __name__ == "__main__":
    main()
