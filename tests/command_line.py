"""One small config, whose compiled program the tests of configs, sweeps and the command share."""

import functools
import json
import os
import subprocess
import sys

from typer.testing import CliRunner

import mkvjax as mk
from mkvjax._cli.commands import app
from mkvjax._studies import config
from mkvjax._studies.config.observables import mean, second_moment

TINY = """\
seed = 3
x0 = [1.0]
observables = ["mean", "second_moment"]

[model]
name = "linear"
alpha = 1.0
beta = 0.0
sigma = 1.0

[method]
name = "c-aea"
horizon = 100
dt = 0.01
particles = 32
clouds = 16
burn_in = 10
"""
SWEPT = TINY + '\n[sweep]\n"model.sigma" = [0.5, 1.0, 2.0]\n'
TIMES = [0.0, 0.25, 1.0]
CURVE = f"times = {TIMES}\n" + TINY.replace("horizon = 100\n", "").replace("burn_in = 10\n", "")

MODEL = mk.models.Linear(alpha=1.0, beta=0.0, sigma=1.0)
MOMENTS = {"mean": mean, "second_moment": second_moment}
METHOD = mk.CAEA(horizon=100, dt=0.01, particles=32, clouds=16, burn_in=10)
sweep = functools.partial(mk.sweep, MODEL, MOMENTS, METHOD, x0=[1.0], seed=3)


def euler_variance(sigma, alpha=1.0, dt=0.01):
    """The fixed point of v = (1 - alpha dt)^2 v + sigma^2 dt."""
    return sigma**2 / (alpha * (2 - alpha * dt))


def written(folder, text=TINY, name="config.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def study_at(path, *settings):
    table = config.apply_settings(config.read_table(path), settings)
    return config.study_of(table, config.UserCode(path.parent))


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def succeeds(*arguments):
    result = command(*arguments)
    assert result.exit_code == 0, result.stderr
    return result


def refusal(*arguments):
    """The one error of a command that fails."""
    result = command(*arguments)
    assert result.exit_code == 1, result.output
    assert "Traceback" not in result.output
    (error,) = [line for line in result.stderr.splitlines() if line.startswith("Error: ")]
    return error


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def process(*arguments, before=""):
    """The command in a process of its own, after the Python statements `before`."""
    environment = {k: v for k, v in os.environ.items() if "_proxy" not in k.lower()}
    program = (
        ["-c", f"{before}\nfrom mkvjax._cli import main; main()"] if before else ["-m", "mkvjax"]
    )
    return subprocess.Popen(
        [sys.executable, *program, *map(str, arguments)],
        env=environment | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }
