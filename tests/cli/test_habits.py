"""What users of neighbouring tools type."""

import errno
import tomllib

import pytest
from command_line import SWEPT, TINY, command, process, refusal, strict_json, succeeds, written

import mkvjax as mk
from mkvjax._cli import commands
from mkvjax._studies.store.files import read_json, write_json

ADAPTIVE = TINY[: TINY.index("[method]")] + '[method]\nname = "adaptive"\ntol = 0.01\n'


def forecast(file, *settings):
    settings = [part for setting in settings for part in ("--set", setting)]
    result = succeeds("sweep", file, *settings, "--dry-run", "--json")
    return strict_json(result.stdout)["grid"], result.stderr


@pytest.mark.parametrize(
    ("setting", "values", "remark"),
    [
        ("model.sigma=0.6,0.8, 1", [0.6, 0.8, 1.0], ""),
        ("method.particles=8,16", [8, 16], ""),
        ("method.scheme=euler,Tamed_Euler", ["euler", "tamed-euler"], ""),
        ("x0=[1,2],[3,4]", [[1, 2], [3, 4]], ""),
        ("model.sigma=1,5", [1, 5], "for one decimal, write 1.5"),
        ("x0=1.0,-1.0", [[1], [-1]], "for one list, write [1.0,-1.0]"),
    ],
)
def test_commas_sweep(setting, values, remark, tmp_path):
    grid, said = forecast(written(tmp_path), setting)
    assert grid == {setting.partition("=")[0]: values}
    assert remark in said and bool(said) == bool(remark)


def test_commas_that_do_not(tmp_path):
    file = written(tmp_path, SWEPT)
    assert "decimal" in refusal("sweep", file, "--set", "model.sigma=0,05")
    error = refusal("run", file, "--set", "model.sigma=0,6")
    assert "decimal" in error and "list" in error and "mkvjax sweep" in error
    assert forecast(file, "observables=mean,variance", "x0=[1,2]")[0].keys() == {"model.sigma"}
    assert forecast(file, "model.Sigma=3,4,5")[0] == {"model.sigma": [3, 4, 5]}


def test_a_logarithmic_range_of_a_count_is_whole(tmp_path):
    keys = ("method.clouds", "model.sigma")
    ranges = [f"sweep.{key}={{start=1,stop=3,count=4,log=true}}" for key in keys]
    grid, _ = forecast(written(tmp_path), *ranges)
    assert grid["method.clouds"] == [1, 2, 3]
    assert grid["model.sigma"] == pytest.approx([3 ** (n / 3) for n in range(4)])


def test_a_class_in_a_package(tmp_path):
    file = written(tmp_path)
    found = [
        strict_json(succeeds("run", file, "--set", f"model.name={name}", "--json").stdout)
        for name in ("linear", "mkvjax.models:Linear")
    ]
    assert found[0]["estimates"] == found[1]["estimates"]
    for name, words in {
        "mkvjax.models:Linaer": "'Linear'",
        "mkvjax.nowhere:Linear": "cannot be imported",
        "not_a_package.models:Linear": "installed",
    }.items():
        assert words in refusal("run", file, "--set", f"model.name={name}")


def test_anything_that_a_config_names_is_described(tmp_path):
    text = (
        "import mkvjax as mk\nclass Own(mk.models.Linear):\n    'Mine.'\n    depth: float = 2.0\n"
    )
    own = written(tmp_path, text, "own.py")
    for name, words in {
        "C_AEA": "burn_in=0",
        "adaptive": "max_seconds=300",
        "abs_mean": "opposite phases",
        "density": "bins=64",
        "polarisation": "",
        "maier-saupe": "nematic_order",
        f"{own}:Own": "Mine.\n\nParameters: alpha=1.0, beta=0.5, sigma=1.0, depth=2.0",
    }.items():
        described = succeeds("models", name).stdout
        assert words in described and "no docstring" not in described


@pytest.mark.long
def test_a_printed_plan_can_be_pasted(tmp_path):
    printed = succeeds("run", written(tmp_path, ADAPTIVE), "--out", tmp_path / "out").stdout
    plan = printed[printed.index("[method]") :]
    assert tomllib.loads(plan)["method"]["name"] == "multilevel"
    again = succeeds("run", written(tmp_path, ADAPTIVE.partition("[method]")[0] + plan), "--json")
    value = strict_json(again.stdout)["estimates"]["second_moment"]["value"]
    assert value == pytest.approx(mk.load(tmp_path / "out")[0].estimates["second_moment"].value)


def test_rerun_says_whether_the_numbers_agree(tmp_path):
    out = tmp_path / "out"
    assert "sampling error only" in succeeds("run", written(tmp_path), "--out", out).stdout
    assert "reproduced exactly" in succeeds("rerun", out).stderr
    assert "reproduced" not in succeeds("rerun", out, "--set", "seed=4").stderr
    record = read_json(out / "results.json", "results")
    record["estimates"]["mean"]["value"][0] += 0.01
    write_json(out / "results.json", "results", record)
    assert "NOT reproduced: one differs by 0.01," in succeeds("rerun", out).stderr


@pytest.mark.long
def test_a_sweep_of_sensitivities(tmp_path):
    """The second moment is `sigma^2 / 2`."""
    text = 'sensitivities = ["model.sigma"]\n' + SWEPT
    succeeds("sweep", written(tmp_path, text), "--out", tmp_path / "out")
    rows = mk.load(tmp_path / "out").table().query("observable == 'd second_moment / d sigma'")
    assert len(rows) == 3 and all(abs(rows.value / 1.005 - rows["model.sigma"]) < 4 * rows.stderr)
    run = succeeds("run", written(tmp_path, ADAPTIVE), "--set", "sensitivities=sigma", "--json")
    slope = strict_json(run.stdout)["estimates"]["d second_moment / d sigma"]
    assert abs(slope["value"][0] - 1) < 4 * slope["rmse"][0] < 0.04
    assert "'sigma'" in refusal("run", written(tmp_path), "--set", "sensitivities=sigam")


@pytest.mark.long
def test_a_repeated_run_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    count = (
        "import jax, sys; jax.monitoring.register_event_listener("
        "lambda event, **_: print(event, file=sys.stderr))"
    )
    file = written(tmp_path, ADAPTIVE)
    first, second = (process("run", file, before=count).communicate() for _ in range(2))
    assert "cache_misses" in first[1] and first[0] == second[0]
    assert second[1].count("cache_hits") == second[1].count("compile_requests_use_cache") > 0


def test_an_error_in_the_wake_of_ctrl_c_does_not_hide_it(tmp_path, monkeypatch):
    def fails_in_cleaning_up(*_):
        try:
            raise KeyboardInterrupt
        finally:
            raise OSError(errno.EBADF, "Bad file descriptor")

    monkeypatch.setattr(commands, "run_study", fails_in_cleaning_up)
    result = command("run", written(tmp_path), "--out", tmp_path / "out")
    assert result.exit_code == 130
    assert "Bad file descriptor" in result.stderr and "goes on from here" in result.stderr
