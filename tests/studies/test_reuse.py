"""A folder goes on for the same problem, whatever has been upgraded, and for no other."""

import importlib.metadata
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from command_line import contents, sweep
from reference import model_of

import mkvjax as mk
from mkvjax._adaptive.budget import Budget
from mkvjax._loop.driver import Run
from mkvjax._studies.sweep import study

METHOD = mk.CAEA(horizon=1, dt=0.1, particles=2, clouds=2)


def claim(out, model, grid=None):
    """Task 9 has no point, so that nothing is simulated."""
    return mk.sweep(model, jnp.sum, METHOD, grid or {"seed": [0]}, x0=[1.0], out=out, task=(9, 10))


def calling(function):
    return model_of(lambda x, law: jax.pure_callback(function, x, x, vmap_method="expand_dims"))


def with_table(changed):
    table = np.ones(5000, np.float32)
    table[2501] += changed
    return model_of(lambda x, law: jax.jit(lambda y: -jnp.mean(y * table))(x)[None])


@pytest.mark.filterwarnings("ignore:.*runs a callback")
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (
            model_of(lambda x, law: law.features**2 - x, features=lambda y: y),
            model_of(lambda x, law: law.features - x, features=lambda y: y**2),
        ),
        (
            model_of(lambda x, law: jnp.sin(law.kernel), kernel=lambda x, y: y - x),
            model_of(lambda x, law: law.kernel, kernel=lambda x, y: jnp.sin(y - x)),
        ),
        (calling(np.sin), calling(np.tanh)),
        (with_table(0), with_table(1e-3)),
    ],
    ids=["features", "kernel", "callback", "inner constant"],
)
def test_another_model_is_refused(tmp_path, first, second):
    claim(tmp_path, first)
    claim(tmp_path, first)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="computes something else"):
        claim(tmp_path, second)
    assert contents(tmp_path) == before


def test_a_callback_that_looks_the_same_is_doubted(tmp_path):
    claim(tmp_path, calling(np.sin))
    with pytest.warns(UserWarning, match="runs a callback"):
        claim(tmp_path, calling(lambda x: np.where(x < 1e3, np.sin(x), 0)))


def test_every_point_of_a_grid_counts(tmp_path):
    grid = {"model.scale": [1.0, 2.0, 3.0, 4.0, 5.0]}
    claim(tmp_path, lambda scale: mk.models.Linear(sigma=scale), grid)
    with pytest.raises(ValueError, match="computes something else"):
        claim(tmp_path, lambda scale: mk.models.Linear(sigma=scale + (scale == 2)), grid)


@pytest.mark.parametrize("traces_alike", [True, False])
def test_an_upgrade_keeps_finished_points_and_says_what_made_each(
    tmp_path, monkeypatch, first_steps, traces_alike
):
    grid, version, finish = {"model.sigma": [0.5, 1.0]}, importlib.metadata.version, Run.finish

    def only_one(*arguments):
        if first_steps:
            raise KeyboardInterrupt
        return finish(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "finish", only_one)
        patch.setattr(importlib.metadata, "version", lambda n: "0.0" if n == "jax" else version(n))
        if not traces_alike:
            patch.setattr(study, "fingerprint", lambda _: "as another JAX traced it")
        sweep(grid, out=tmp_path)
    with pytest.raises(ValueError, match="computes something else"):
        others = {"mean": jnp.sin, "second_moment": jnp.square}
        mk.sweep(*sweep.args[:1], others, sweep.args[2], grid, **sweep.keywords, out=tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = sweep(grid, out=tmp_path)
    assert ["made with jax 0.0" in str(w.message) for w in caught] == [True] * (not traces_alike)
    assert len(first_steps) == 2
    assert [point.made_by["jax"] for point in mk.load(tmp_path).points] == ["0.0", jax.__version__]
    assert results.table().equals(sweep(grid).table())


@pytest.mark.parametrize("share", [None, 0, 0.5, 0.99])
def test_a_table_that_is_cut_short_or_gone_is_written_again(tmp_path, share):
    sweep({"seed": [0, 1]}, out=tmp_path)
    before, table = contents(tmp_path), tmp_path / "results.csv"
    whole = table.read_bytes()
    table.unlink() if share is None else table.write_bytes(whole[: int(share * len(whole))])
    sweep({"seed": [0, 1]}, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.fixture
def work_done(monkeypatch):
    """The cost of each run that is really simulated, and finishes."""
    costs, finish = [], Run.finish

    def counting(self, *arguments):
        samples = finish(self, *arguments)
        costs.append(self.term.cost)
        return samples

    monkeypatch.setattr(Run, "finish", counting)
    return costs


def adaptive(out, **goals):
    method = mk.Adaptive(**{"tol": 1e-3} | goals)
    (point,) = mk.sweep(mk.models.Linear(), jnp.square, method, {}, x0=[1.0], out=out).points
    return point


@pytest.mark.long
def test_adaptive_goes_on_with_more_time_and_then_to_a_smaller_tolerance(
    tmp_path, monkeypatch, work_done
):
    with monkeypatch.context() as patch:
        patch.setattr(Budget, "seconds_left", property(lambda _: 9 if len(work_done) < 4 else -99))
        assert "max_seconds" in adaptive(tmp_path, max_seconds=9).reason
    assert not adaptive(tmp_path, max_seconds=9).converged and len(work_done) == 4
    finished = adaptive(tmp_path, max_seconds=900)
    assert finished.converged and sum(work_done) == finished.cost

    finer = adaptive(tmp_path, tol=3e-4)
    assert finer.converged and finer.estimates["f"].rmse <= 3e-4
    assert finished.cost < sum(work_done) < finished.cost + finer.cost
    record = json.loads((tmp_path / "results.json").read_text())
    assert record["config"]["method"]["tol"] == record["asked"]["tol"] == 3e-4
    assert adaptive(tmp_path).as_json() == finer.as_json() == mk.load(tmp_path).points[0].as_json()
    assert adaptive(None, max_seconds=900).estimates["f"].value == finished.estimates["f"].value
