"""ALDI beside BlackJAX's NUTS on two posteriors of posteriordb, in the data's own units.

Both start from standard normal draws. Each sampler's run is lengthened until, for every seed,
all means are within 0.05 posterior standard deviations of the reference and all standard
deviations within 5%. The time is that run's, burn-in or warm-up included.

FOLDER holds posteriordb's data as kidiq.csv (mom_iq, kid_score) and kilpisjarvi_mod.csv (x, y).
Data and reference moments: github.com/stan-dev/posteriordb, commit 28f8d3d.
"""

import argparse
import pathlib
import statistics
import sys
import time
from collections.abc import Callable

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from cases.posteriors import (
    BURN_IN,
    POSTERIORS,
    Line,
    Moments,
    Posterior,
    aldi,
    load,
    scattered,
    with_sigma,
)
from jaxtyping import Array, Float, PRNGKeyArray

TOLERANCE = 0.05
WARM_UP = 1000


Sampler = Callable[[Line, int, PRNGKeyArray], Moments]


def nuts(line: Line, draws: int, key: PRNGKeyArray) -> Moments:
    means, variances = jax.device_get(_nuts_moments(line, draws, key))
    return Moments(means, np.sqrt(variances))


@jax.jit
def _nuts_moments(line: Line, draws: int, key: PRNGKeyArray) -> tuple[Array, Array]:
    """One chain, with a dense mass matrix from window adaptation."""
    import blackjax

    start_key, warm_key, draw_key = jax.random.split(key, 3)
    adaptation = blackjax.window_adaptation(blackjax.nuts, line, is_mass_matrix_diagonal=False)
    (state, tuned), _ = adaptation.run(warm_key, scattered(start_key), WARM_UP)
    step, origin = blackjax.nuts(line, **tuned).step, with_sigma(state.position)

    def draw(index: Array, carry: tuple) -> tuple:
        state, _ = step(jax.random.fold_in(draw_key, index), carry[0])
        offset = with_sigma(state.position) - origin
        return state, carry[1] + offset, carry[2] + offset**2

    _, first, second = jax.lax.fori_loop(0, draws, draw, (state, jnp.zeros(3), jnp.zeros(3)))
    return origin + first / draws, second / draws - (first / draws) ** 2


def errors(found: Moments, posterior: Posterior) -> Float[np.ndarray, "2"]:
    """The worst mean, in standard deviations, and the worst relative standard deviation."""
    gaps = np.array([found.means - posterior.means, found.sds - posterior.sds])
    return abs(gaps / posterior.sds).max(1)


def time_to_accuracy(
    sampler: Sampler, shortest: int, line: Line, posterior: Posterior, seeds: int
) -> dict[str, object]:
    def timed(length: int, seed: int) -> tuple[Moments, float]:
        began = time.perf_counter()
        return sampler(line, length, jax.random.key(seed)), time.perf_counter() - began

    first_call = timed(shortest, 0)[1]
    for length in (shortest * 2**doublings for doublings in range(5)):
        runs, worst = [], np.zeros(2)
        while len(runs) < seeds and worst.max() < TOLERANCE:
            runs.append(timed(length, len(runs)))
            worst = np.maximum(worst, errors(runs[-1][0], posterior))
        if reached := bool(worst.max() < TOLERANCE):
            break
    # The first run of a new length may compile.
    return {
        "length": length,
        "reached": reached,
        "mean error": worst[0],
        "sd error": worst[1],
        "warned": sum(bool(found.warnings) for found, _ in runs),
        "seconds": statistics.median(seconds for _, seconds in runs[1:] or runs),
        "first call": first_call,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path, metavar="FOLDER")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.dtype == "float64")
    try:
        lines = {name: load(arguments.folder, name, arguments.dtype) for name in POSTERIORS}
    except OSError as error:
        parser.error(str(error))
    rows = {
        (name, label): time_to_accuracy(sampler, shortest, line, POSTERIORS[name], arguments.seeds)
        for name, line in lines.items()
        for label, sampler, shortest in [("ALDI", aldi, 25), ("NUTS", nuts, 1000)]
    }
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3f}".format))
    print(
        f"Length: time units after a burn-in of {BURN_IN} for ALDI, draws after {WARM_UP} warm-up "
        f"steps for NUTS.\nErrors are the worst, and seconds the median, of {arguments.seeds} "
        "seeds. The first call is the shortest run, with compilation."
    )


if __name__ == "__main__":
    main()
