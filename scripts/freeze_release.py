"""Records what a release promises, as the fixtures of tests/release.

    git worktree add ../release COMMIT
    PYTHONPATH=../release python scripts/freeze_release.py tests/release/VERSION

Install that commit first, so that its version is the one recorded. It needs POSIX signals.
"""

import hashlib
import importlib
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
CONFIGS = {
    "run": RUN,
    "sweep": SWEEP + '"model.alpha" = [1, 1000]\n',
    "tasks": SWEEP,
    "killed": SWEEP.replace("horizon = 100", "horizon = 4000"),
    "adaptive": RUN.partition("[method]")[0] + '[method]\nname = "adaptive"\ntol = 0.01\n',
    "own": RUN.replace('"linear"\nbeta = 0.0', '"own.py:Mine"').replace('"mean", ', ""),
}
OWN_CODE = """\
import mkvjax as mk


class Mine(mk.AbstractModel):
    sigma: float = 1.0

    def drift(self, x, law):
        return -2 * x

    def diffusion(self, x, law):
        return self.sigma
"""


def config_keys():
    is_flat = (pathlib.Path(mk.__file__).parent / "_config").is_dir()
    package = "mkvjax._config" if is_flat else "mkvjax._studies.config"
    catalog, observables, overrides, shipped, starts = (
        importlib.import_module(f"{package}.{name}")
        for name in ("catalog", "observables", "overrides", "shipped", "starts")
    )
    return {
        "keys": list(overrides.KEYS),
        "models": list(catalog.MODELS),
        "methods": list(catalog.METHODS),
        "observables": list(observables.BUILT_IN),
        "density": list(observables.Density.__dataclass_fields__),
        "distributions": list(starts.DISTRIBUTIONS),
        "shipped": list(shipped.shipped_configs()),
    }


def store_folders(root):
    def start(verb, name, *options):
        command = [sys.executable, "-m", "mkvjax", verb, f"{name}.toml", "--out", name, "-q"]
        return subprocess.Popen([*command, *options], cwd=root)

    (root / "own.py").write_text(OWN_CODE)
    for name, text in CONFIGS.items():
        (root / f"{name}.toml").write_text(text)
    jobs = [("run", "run"), ("run", "adaptive"), ("run", "own"), ("sweep", "sweep")]
    for job in [*jobs, *(("sweep", "tasks", "--task", f"{task}/2") for task in (0, 1))]:
        assert start(*job).wait() == 0
    promised.python_sweep(root / "python")

    child, work = start("sweep", "killed", "--checkpoint-every", "0"), root / "killed/checkpoints"
    while not ((work / "point-0.json").exists() and list(work.glob("point-1/*.checkpoint"))):
        assert child.poll() is None
        time.sleep(0.001)
    child.kill()
    child.wait()
    for path in [*root.rglob(".lock"), *root.rglob("*.partial")]:
        path.unlink()
    shutil.rmtree(root / "__pycache__", ignore_errors=True)
    for path in root.glob("own/*.json"):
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
    root = pathlib.Path(sys.argv[1])
    (root / "folders").mkdir(parents=True)
    for name, table in promised.interface(app, config_keys()).items():
        write(root / f"{name}.json", table)
    names = [*promised.METHODS, *mk.models.__all__, "simulate", "sensitivity", "rbg key"]
    write(root / "values.json", {name: promised.values_of(name) for name in names})
    store_folders(root / "folders")


if __name__ == "__main__":
    main()
