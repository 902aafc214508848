"""Counts the warnings of a long step, taming or a jump on sound runs, over many seeds.

    python scripts/studies/false_alarms.py [--seeds 50]

It runs each shipped config with a fixed method (a sweep at its first and last point), and each
such call of `estimate`, `simulate` and `sensitivity` in the manual's examples.
"""

import argparse
import contextlib
import functools
import pathlib
import re
import sys
import tempfile
import warnings

sys.path.append(str(pathlib.Path(__file__).parents[2] / "tests"))

import jax
from manual import PAGES, run_examples

import mkvjax as mk
from mkvjax._studies import config

ALARM = re.compile(r"step is too long|Taming|jumps")


def shipped_calls():
    for name, path in config.shipped_configs().items():
        table = config.apply_settings(config.read_table(path), [])
        study = config.study_of(table, config.UserCode(path.parent))
        for job in map(study.job, {0, study.size - 1}):
            run = functools.partial(mk.evolve, times=job.times) if job.times else mk.estimate
            yield name, run, (job.model, job.f, job.method), {"x0": job.x0}


def manual_calls():
    calls, originals = [], {n: getattr(mk, n) for n in ("estimate", "simulate", "sensitivity")}

    def recording(function):
        def recorded(*args, **kwargs):
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
                calls.append((page.name, function, args, kwargs))
            return function(*args, **kwargs)

        return recorded

    vars(mk).update({name: recording(function) for name, function in originals.items()})
    for page in PAGES:
        run_examples(page)
    vars(mk).update(originals)
    return calls


def is_alarmed(function, args, kwargs, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **kwargs | {"key": jax.random.key(seed)})
    said = [*getattr(result, "warnings", ()), *(str(each.message) for each in caught)]
    return any(map(ALARM.search, said))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    seeds, counts = range(parser.parse_args().seeds), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, function, args, kwargs in [*shipped_calls(), *manual_calls()]:
            if not any(isinstance(each, mk.Adaptive) for each in args):
                counts.append(sum(is_alarmed(function, args, kwargs, seed) for seed in seeds))
                print(f"{name}, {function.__name__}: {counts[-1]} of {len(seeds)}", flush=True)
    print(f"In all: {sum(counts)} of {len(counts) * len(seeds)}")


if __name__ == "__main__":
    main()
