"""Records what a release promises, as the fixtures of tests/release.

    git worktree add ../release COMMIT
    python -m venv ../release/.venv
    ../release/.venv/bin/pip install ../release
    ../release/.venv/bin/python scripts/freeze_release.py tests/release/VERSION

It records the mkvjax that this Python has installed, whose version is written into the folders:
names, flags and keys, values for a key, and output folders, both finished and killed on their way.
That release must have all that this script and tests/release/promised.py use, so 0.3.0 or later.
VERSION must hold no `folders` yet.
"""

import argparse
import hashlib
import json
import pathlib
import shutil
import subprocess
import sys
import time

sys.path.append(str(pathlib.Path(__file__).parents[1] / "tests" / "release"))

import promised

import mkvjax as mk
from mkvjax._cli.commands import app

RUN = """\
seed = 3
x0 = [1.0]
observables = ["mean", "second_moment"]

[model]
name = "linear"
beta = 0.0

[method]
name = "c-aea"
horizon = 100
dt = 0.01
particles = 32
clouds = 16
burn_in = 10
"""
SWEEP = RUN + '\n[sweep]\n"model.sigma" = [0.5, 1.0, 2.0]\n'
ADAPTIVE = RUN.partition("[method]")[0] + '[method]\nname = "adaptive"\ntol = 0.01\n'
LONG = RUN.replace("horizon = 100", "horizon = 2000").replace("particles = 32", "particles = 8")
DIAGRAM = """\
x0 = [1.0]
observables = ["mean"]

[model]
name = "own.py:Magnet"

[method]
name = "adaptive"
tol = 0.02

[branches]
parameter = "coupling"
span = [0.6, 1.6]
"""
# Runs that are killed on their way: each stores another kind of state.
HALF_RUNS = {
    "half-baoab": LONG.replace('"linear"\nbeta = 0.0', '"kinetic-langevin"').replace(
        "[1.0]", "[1.0, 0.0]"
    )
    + 'scheme = "baoab"\n',
    "half-richardson": LONG.replace("c-aea", "richardson").replace("beta = 0.0", "beta = 0.5")
    + 'scheme = "leimkuhler-matthews"\n',
    "half-window": LONG.replace("c-aea", "cs-aea").replace("beta = 0.0", "beta = 0.5")
    + 'memory = "window"\nmemory_time = 0.1\n',
    "half-controls": LONG + "controls = true\n",
    "half-events": LONG.replace('"linear"\nbeta = 0.0', '"integrate-and-fire"').replace(
        "[1.0]", "[0.0, 0.0]"
    ),
    "half-lists": LONG.replace('"linear"\nbeta = 0.0', '"hegselmann-krause"')
    + 'pairs = "neighbours"\n',
}
CONFIGS = {
    "run": RUN,
    "sweep": SWEEP + '"model.alpha" = [1, 1000]\n',
    "tasks": SWEEP,
    "killed": SWEEP.replace("horizon = 100", "horizon = 4000"),
    "adaptive": ADAPTIVE,
    "own": RUN.replace('"linear"\nbeta = 0.0', '"own.py:Mine"').replace('"mean", ', ""),
    "slopes": 'sensitivities = ["sigma"]\n' + RUN,
    "density": RUN.replace('"second_moment"', '"density"') + "\n[density]\nbins = 8\n",
    "curve": "times = [0.5, 1]\n" + RUN.replace("burn_in = 10\n", ""),
    "grid": ADAPTIVE.replace("adaptive", "fokker-planck"),
    "diagram": DIAGRAM,
    "half-diagram": DIAGRAM,
    "half-adaptive": ADAPTIVE.replace('"linear"\nbeta = 0.0', '"dawson"').replace("0.01", "0.004"),
    **HALF_RUNS,
}
OWN_CODE = """\
import jax.numpy as jnp

import mkvjax as mk


class Mine(mk.AbstractModel):
    sigma: float = 1.0

    def drift(self, x, law):
        return -2 * x

    def diffusion(self, x, law):
        return self.sigma


class Magnet(mk.AbstractModel):
    coupling: float = 1.0

    def features(self, y):
        return y

    def drift(self, x, law):
        return jnp.tanh(self.coupling * law.features) - x

    def diffusion(self, x, law):
        return 0.5
"""


def store_folders(root):
    def start(verb, name, *options):
        command = [sys.executable, "-m", "mkvjax", verb, f"{name}.toml", "--out", name, "-q"]
        return subprocess.Popen([*command, *options], cwd=root)

    (root / "own.py").write_text(OWN_CODE)
    for name, text in CONFIGS.items():
        (root / f"{name}.toml").write_text(text)

    def kill(verb, name, is_far_enough):
        child = start(verb, name, *(["--checkpoint-every", "0"] if verb != "branches" else []))
        while not is_far_enough(root / name):
            assert child.poll() is None, name
            time.sleep(0.001)
        child.kill()
        child.wait()

    def checkpoints(folder, point=0):
        return len(list(folder.glob(f"checkpoints/point-{point}/*.checkpoint")))

    def has_nodes(folder):
        record = folder / "diagram.json"
        curves = json.loads(record.read_text())["progress"]["curves"] if record.exists() else []
        return sum(len(curve["nodes"]) for curve in curves) > 12

    jobs = [
        ("run", name) for name in ("run", "adaptive", "own", "slopes", "density", "curve", "grid")
    ]
    jobs += [("sweep", "sweep"), ("branches", "diagram")]
    for job in [*jobs, *(("sweep", "tasks", "--task", f"{task}/2") for task in (0, 1))]:
        assert start(*job).wait() == 0
    promised.python_sweep(root / "python")

    kill("sweep", "killed", lambda folder: checkpoints(folder, 1) and any(folder.glob("*/*0.json")))
    kill("branches", "half-diagram", has_nodes)
    kill("run", "half-adaptive", lambda folder: checkpoints(folder) > 4)
    for name in HALF_RUNS:
        # The clouds that fit the controls come first.
        kill("run", name, lambda folder: checkpoints(folder) > 2 * ("controls" in folder.name))
    for path in [*root.rglob(".lock"), *root.rglob("*.partial")]:
        path.unlink()
    shutil.rmtree(root / "__pycache__", ignore_errors=True)
    for path in root.rglob("*.json"):
        if json.loads(path.read_text()).get("directory"):
            without_the_path(path)


def without_the_path(path):
    document = json.loads(path.read_text()) | {"directory": "."}
    del document["checksum"]
    checksum = hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
    path.write_text(json.dumps(document | {"checksum": checksum}) + "\n")


def write(path, tables):
    """An entry a line."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in tables.items())
    path.write_text(f"{{\n{lines}\n}}\n")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=pathlib.Path)
    root = parser.parse_args().folder
    (root / "folders").mkdir(parents=True)
    for name, table in promised.interface(app).items():
        write(root / f"{name}.json", table)
    names = [*promised.METHODS, *promised.RUNS, *mk.models.__all__, *promised.OTHERS]
    write(root / "values.json", {name: promised.values_of(name) for name in names})
    store_folders(root / "folders")


if __name__ == "__main__":
    main()
