"""Holds `Adaptive` and the search for states against answers that no particle had a part in.

    python scripts/studies/trust.py [traps] [average] [slope] [curve] [searches] [price] [alarms]

`traps` runs tests/cases/trust.py, and the next four draw from tests/cases/generated.py. `price`
gives the work on the cases of tests/cases, and `alarms` checks sound runs of a fixed method.
To study another checkout, put it first on PYTHONPATH, and give
`--answers` a folder that a run of this one has filled.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import pathlib
import pickle
import sys
import tempfile
import time
from typing import NamedTuple

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
import numpy as np
from cases import CASES, generated

import mkvjax as mk

DRAWS = {"average": 300, "slope": 50, "curve": 50, "searches": 50, "alarms": 100}


class Known(NamedTuple):
    value: float
    stable: bool | None


def judged(name, trap, key, options):
    """Its errors in tolerances, or None if it declines; and whether it warns."""
    began = time.perf_counter()
    result, value = trap.solved(key, max_seconds=options.max_seconds)
    errors = np.ravel(np.abs(value - trap.exact)) / trap.tol
    is_amiss = not result.converged or errors.max() > 3 or result.warnings
    if is_amiss or options.verbose:
        seconds = time.perf_counter() - began
        verdict = "WRONG" * bool(errors.max() > 4 and result.converged)
        print(
            f"  {name}\n   ",
            f"off by {errors.max():.2f} tol, work {result.cost:.1e}, {seconds:.0f} s.",
            verdict,
            *result.warnings,
            flush=True,
        )
    return errors if result.converged else None, bool(result.converged and result.warnings)


def remembered(folder, name, make):
    path = pathlib.Path(folder) / f"{name}.pickle"
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def traps():
    from cases.trust import AVERAGES, SLOPES  # Some have events, which another checkout may lack.

    return [*(AVERAGES | SLOPES).items()]


def of_a_trap(options, number):
    name, trap = traps()[number % len(traps())]
    return judged(name, trap, jax.random.key(1000 * options.seed + number), options)


def of_a_draw(question, options, number):
    given = question, options.seed, number
    words, trap = remembered(options.answers, given, lambda: generated.drawn(*given))
    return judged(f"{question} {number}: {words}", trap, jax.random.key(number), options)


def of_a_search(options, number):
    model, f, x0, tol = generated.drawn_search(options.seed, number)
    search = functools.partial(mk.stationary_states, model, f, x0=x0, key=jax.random.key(number))

    def by_density():
        # Told where to look, so that it does not share the particles' blind spots.
        found = search(tol=tol / 20, solver="density", search=model.range)
        return [Known(float(s.value), s.stable) for s in found], found.converged, found.warnings

    given = "search", options.seed, number
    known, is_sure, doubts = remembered(options.answers, given, by_density)
    # A release without the density has only particles.
    solver = {"solver": "particles"} if hasattr(mk, "FokkerPlanck") else {}
    found = search(tol=tol, max_seconds=options.max_seconds, **solver)
    pairs = [(a, b) for a in found for b in known if abs(a.value - b.value) < max(4 * a.rmse, tol)]
    counts = {
        "states": len(known),
        "invented": sum(all(a is not state for a, _ in pairs) for state in found),
        "of the wrong stability": sum({a.stable, b.stable} == {True, False} for a, b in pairs),
        "missed in silence": found.converged
        * sum(all(b is not n for _, b in pairs) for n in known),
        "searches not converged": not found.converged,
        "of the density's not converged": not is_sure,
    }
    if sum(counts.values()) > len(known) or options.verbose:
        shown = [[(float(f"{s.value:.4f}"), s.stable) for s in each] for each in (found, known)]
        print(
            f"  {number}: {generated.in_words(model)}\n   ",
            *shown,
            *found.warnings,
            *doubts,
            flush=True,
        )
    return counts


def of_an_alarm(options, number):
    """The step is so short that its bias is below the standard error."""
    case = [*CASES.values()][number % len(CASES)]
    method = mk.CAEA(horizon=60, burn_in=30, dt=2e-3, particles=64, check=True)
    key = jax.random.key(1000 * options.seed + number)
    result = mk.estimate(case.model, case.f, method, x0=case.x0, key=key)
    is_sound = np.all(np.abs(np.ravel(result.value) - case.exact) < 3 * np.ravel(result.stderr))
    said = [each for each in result.warnings if "residual" in each] * bool(is_sound)
    for warning in said:
        print(f"  {[*CASES][number % len(CASES)]}: {warning}", flush=True)
    is_skipped = any("not checked" in each for each in said)
    return {"sound runs": is_sound, "not checked": is_skipped, "warned": bool(said) > is_skipped}


def price(options):
    for tol in (1e-2, 2e-3, 1e-4):
        costs = {}
        for name, case in CASES.items():
            if tol > 1e-4 or name != "desai-zwanzig-1.5":
                keys = jax.random.split(jax.random.key(options.seed), 2)
                runs = (
                    mk.estimate(case.model, case.f, mk.Adaptive(tol=tol), x0=case.x0, key=key)
                    for key in keys
                )
                costs[name] = float(f"{np.mean([run.cost for run in runs]):.3g}")
        print(f"Work at {tol:g}:", costs, flush=True)


def report(title, runs):
    if isinstance(runs[0], dict):
        print(f"{title}:", ", ".join(f"{sum(run[k] for run in runs)} {k}" for k in runs[0]))
        return
    errors = [each for each, _ in runs if each is not None]
    rmse, worst = np.sqrt(np.mean([np.mean(each**2) for each in errors])), max(map(max, errors))
    print(
        f"{title}: {len(runs) - len(errors)} of {len(runs)} decline. The others' true RMSE is "
        f"{rmse:.2f} tol, the worst is off by {worst:.2f}, and {sum(w for _, w in runs)} warn.",
        flush=True,
    )


def share_programs(folder):
    jax.config.update("jax_compilation_cache_dir", f"{folder}/programs")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def main():
    studies = {name: functools.partial(of_a_draw, name) for name in ("average", "slope", "curve")}
    studies = {"traps": of_a_trap, **studies, "searches": of_a_search, "alarms": of_an_alarm}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*studies, "price"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, help="how many of each")
    parser.add_argument("--only", type=int, nargs="+", help="the draws of these numbers")
    parser.add_argument("--max-seconds", type=float, default=300)
    parser.add_argument("--answers", help="a folder that keeps the draws and their answers")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--verbose", action="store_true")
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch:
        options.answers = options.answers or scratch
        with concurrent.futures.ProcessPoolExecutor(
            options.processes, context, share_programs, [options.answers]
        ) as pool:
            for name in options.studies:
                if name == "price":
                    price(options)
                    continue
                count = options.draws or DRAWS.get(name) or 3 * len(traps())
                each = functools.partial(studies[name], options)
                report(name, [*pool.map(each, options.only or range(count))])


if __name__ == "__main__":
    main()
