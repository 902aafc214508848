"""Studies with times: their configs, their points and their folders."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases.in_time import Absorbed, Cubic, Firing, Jumping, Shaken
from command_line import CURVE, METHOD, MODEL, MOMENTS, TIMES, contents, study_at, sweep, written
from reference import model_of

import mkvjax as mk
from mkvjax._loop import driver, tuning
from mkvjax._loop.devices import Placement
from mkvjax._studies.sweep import study
from mkvjax.events import Barrier, Jump


@pytest.mark.parametrize(
    ("given", "times"),
    [
        ("[1, 2.5]", [1, 2.5]),
        ('["1", 2]', [1, 2]),
        ("3", [3]),
        ("0", [0]),
        ("{ start = 0, stop = 0.3, step = 0.1 }", [0, 0.1, 0.2, 0.3]),
        ("{ start = 0, stop = 1, count = 3 }", [0, 0.5, 1]),
        ("{ start = 0.01, stop = 1, count = 3, log = true }", [0.01, 0.1, 1]),
    ],
)
def test_times_are_a_list_or_a_range(tmp_path, given, times):
    found = study_at(written(tmp_path, CURVE.replace(f"times = {TIMES}", f"Times = {given}")))
    assert found.config["times"] == times and found.job(0).problem.times == tuple(times)


def test_a_curve_needs_no_horizon_and_is_the_same_with_one(tmp_path):
    path = written(tmp_path, CURVE)
    plain = study_at(path).config
    assert not {"horizon", "burn_in"} & plain["method"].keys()
    assert study_at(path, "method.horizon=0.5", "method.burn_in=0").config == plain
    with pytest.warns(UserWarning, match="count from the start, so method.burn_in is not used"):
        assert study_at(path, "method.Burn-In=10").config == plain
    names = "sweep.method.name=[mca,richardson]"
    swept = study_at(path, "method.horizon=9", names, "sweep.method.dt=[0.01,2]")
    assert [swept.job(number).method.dt for number in range(4)] == [0.01, 2, 0.01, 2]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("times=[]", "one or more times"),
        ("times=[2,1]", "must increase, but 1 follows 2"),
        ("times=[-1]", "cannot be negative"),
        ("times=[soon]", "times must be a number, got 'soon'"),
        ("times=1,2", "a list in brackets"),
        ("times={start=0,stop=1}", "times needs count"),
        ("method.times=[1]", "times belongs above the first"),
        ("sweep.times=[1,2]", "times cannot be swept"),
        ("sweep.method.Horizon=[1,2]", "one curve again and again"),
        ("method.name=cs-aea", "cannot serve times"),
    ],
)
def test_what_makes_no_sense_is_refused(tmp_path, setting, message):
    with pytest.raises(ValueError, match=message):
        study_at(written(tmp_path, CURVE), setting).header()


def test_so_it_is_from_python(tmp_path):
    with pytest.raises(ValueError, match="one curve again and again"):
        sweep({"method.burn_in": [1, 2]}, times=TIMES, out=tmp_path)
    with pytest.raises(ValueError, match="must increase"):
        sweep({}, times=[1, 1], out=tmp_path)
    assert not contents(tmp_path)


def test_each_point_is_evolve_bit_for_bit_and_is_stored_whole(tmp_path):
    results = sweep({"x0": [[1.0], [2.0]]}, times=np.array(TIMES), out=tmp_path)
    assert mk.load(tmp_path).as_json() == results.as_json()
    table = pd.read_csv(tmp_path / "results.csv")
    for point in mk.load(tmp_path):
        run = {"times": TIMES, "x0": point.parameters["x0"], "key": jax.random.key(3)}
        alone = mk.evolve(MODEL, MOMENTS, METHOD, **run)
        np.testing.assert_array_equal(point.times, alone.times)
        for name, estimate in point.estimates.items():
            np.testing.assert_array_equal(estimate.value, alone.value[name])
            np.testing.assert_array_equal(estimate.stderr, alone.stderr[name])
        rows = table[table["x0"] == run["x0"][0]].reset_index()
        for found in (rows, point.table()):
            pd.testing.assert_frame_equal(found[alone.table().columns], alone.table(), rtol=1e-12)
    assert "time" in str(results).splitlines()[0]


def test_a_diverged_point_has_its_rows_at_each_time():
    table = sweep({"model.alpha": [1.0, 1e4]}, times=TIMES).table().set_index("status")
    first, diverged = table.iloc[:6], table.iloc[6:]
    places = ["observable", "index", "time"]
    np.testing.assert_array_equal(diverged[places], first[places])
    assert set(diverged.index) == {"diverged"} and diverged["value"].isna().all()
    assert list(sweep({"model.alpha": [1e4]}, times=TIMES).table()["time"]) == TIMES * 2


def test_only_curves_are_kept_from_readers_of_format_2(tmp_path, interrupt):
    """Those refuse any file of a later format, and would take a curve for a stationary value."""

    def versions(folder):
        found = {
            p.name: json.loads(p.read_text())["format_version"] for p in folder.rglob("*.json")
        }
        return found | {p.name: pd.read_csv(p)["format_version"][0] for p in folder.glob("*.csv")}

    interrupt(2, lambda: sweep({"seed": [0, 1]}, times=TIMES, out=tmp_path / "curves"))
    assert versions(tmp_path / "curves") == {"study.json": 3, "point-0.json": 3}
    for name, times, version in [("curves", TIMES, 3), ("stationary", None, 2)]:
        sweep({"seed": [0, 1]}, times=times, out=tmp_path / name)
        files = ["study.json", "results.json", "results.csv"]
        assert versions(tmp_path / name) == dict.fromkeys(files, version)


def claim(out, model=MODEL, times=None):
    """Task 9 has no point, so that nothing is simulated."""
    method = mk.CAEA(horizon=1, dt=0.1, particles=2, clouds=2)
    return mk.sweep(model, jnp.sum, method, {}, x0=[1.0], times=times, out=out, task=(9, 10))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (None, r"times is \[1.0, 2.0, .* there, not None"),
        ([*range(1, 40), 41], r"times\[39\] is 40.0 there, not 41.0"),
        ([*range(1, 42)], "times has 40 values there, not 41"),
    ],
)
def test_a_folder_is_refused_to_other_times(tmp_path, times, message):
    claim(tmp_path, times=np.arange(1, 41))
    before = contents(tmp_path)
    claim(tmp_path, times=[*range(1, 41)])
    with pytest.raises(ValueError, match=message):
        claim(tmp_path, times=times)
    assert contents(tmp_path) == before


def with_event(kind=Jump, trigger=2.0, size=1.0):
    def to(x, law, key):
        return x + size * jax.random.uniform(key)

    return model_of(events=lambda: [kind(lambda x, law: trigger, to)])


def switched_on(time):
    return model_of(lambda x, law: (law.time > time) - x)


CHANGES = {
    "to": (with_event(), with_event(size=1.1), None),
    "common noise": (*(model_of(common_diffusion=lambda x, law, s=s: s) for s in (1, 2)), None),
    "late in a curve": (switched_on(700), switched_on(900), [1000]),
    "rate": (with_event(), with_event(trigger=2.1), None),
    "kind": (with_event(), with_event(Barrier), None),
    "a new event": (model_of(), with_event(), None),
    "later": (switched_on(5), switched_on(50), None),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (k > 1)) for k, n in enumerate(CHANGES)]
)
def test_changed_code_is_refused_also_after_an_upgrade(tmp_path, monkeypatch, name):
    first, second, times = CHANGES[name]
    claim(tmp_path, first, times)
    with pytest.raises(ValueError, match="computes something else"):
        claim(tmp_path, second, times)
    versions = study.versions() | {"jax": "99"}
    monkeypatch.setattr(study, "versions", lambda: versions)
    monkeypatch.setattr(study, "fingerprint", lambda _: "as another JAX traces it")
    with pytest.raises(ValueError, match="computes something else"):
        claim(tmp_path, second, times)
    with pytest.warns(UserWarning, match="could go unseen"):
        claim(tmp_path, first, times)


class Everything(Jumping):
    """Forced, shaken, jumping, and absorbed where its second coordinate is cleared."""

    def drift(self, x, law):
        return jnp.stack([x[1] * (law.features[0] / 2 - x[0] + jnp.cos(law.time)), 0 * x[1]])

    def diffusion(self, x, law):
        return jnp.stack([x[1], 0 * x[1]])

    def common_diffusion(self, x, law):
        return 0.3 * self.diffusion(x, law)

    def events(self):
        def up(x, law, key):
            return x.at[0].add(self.size * jax.random.exponential(key))

        return [Jump(lambda x, law: self.rate * x[1], up), *Absorbed().events()]


SHAPE = {"horizon": 12, "dt": 0.02, "particles": 32}
UNEVEN = [0.0, 0.33, 1.0, 1.01, 7.5, 12.0]
RUNS = {
    "everything": (Everything(), [1.0, 1.0], mk.MCA(**SHAPE, clouds=3), UNEVEN),
    "levels": (Everything(), [1.0, 1.0], mk.Multilevel(**SHAPE, clouds=(3, 2)), UNEVEN),
    "forcing": (Cubic(0.5), [0.2], mk.Richardson(**SHAPE, clouds=3), UNEVEN),
    "stationary, barrier": (Firing(), [0.0, 0.0], mk.CAEA(**SHAPE, clouds=3), None),
    "stationary, common noise": (Shaken(), [0.0], mk.CAEA(**SHAPE, clouds=3), None),
}
every_run = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n != "everything")) for n in RUNS]
)


def run(name, out=None, grid=None):
    model, x0, method, times = RUNS[name]
    return mk.sweep(model, jnp.square, method, grid or {}, x0=x0, times=times, out=out)


@pytest.fixture
def short_pieces(monkeypatch):
    for name in ("_SHORTEST_CALL", "_SHORTEST_CALL_ELSEWHERE"):
        monkeypatch.setattr(driver, name, 1)
    monkeypatch.setattr(driver, "_PIECE_SECONDS", 0)


@every_run
def test_an_interrupted_run_equals_a_whole_one(
    tmp_path, interrupt, first_steps, short_pieces, name
):
    reached = interrupt(2, lambda: run(name, tmp_path))
    again = interrupt(1, lambda: run(name, tmp_path))
    resumed = run(name, tmp_path)
    assert first_steps[:3] == [0, reached, again] and 0 < reached < again
    assert resumed.as_json() == run(name).as_json() == mk.load(tmp_path).as_json()


@pytest.mark.long
@pytest.mark.parametrize("name", ["everything", "forcing", "stationary, barrier"])
def test_points_that_an_accelerator_runs_as_one_go_on_and_keep_their_values(
    tmp_path, monkeypatch, interrupt, first_steps, short_pieces, name
):
    grid = {f"model.{next(iter(vars(RUNS[name][0])))}": [0.8, 1.0], "seed": [0, 1]}
    alone = run(name, grid=grid).table()
    first_steps.clear()
    monkeypatch.setattr(Placement, "platform", "gpu")
    monkeypatch.setattr(tuning, "_UNROLL_ELSEWHERE", 1)  # A CPU compiles 16 such steps for minutes.
    reached = interrupt(8, lambda: run(name, tmp_path, grid))
    resumed = run(name, tmp_path, grid).table()
    assert first_steps == [0, reached] and reached > 0  # Each is all four points.
    assert resumed.equals(run(name, grid=grid).table())
    numbers = ["value", "stderr"]
    np.testing.assert_allclose(resumed[numbers], alone[numbers], rtol=1e-4, atol=1e-6)
