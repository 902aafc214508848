"""What is meant for an accelerator, run on the CPU for its values."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, moments
from reference import KEY, Mixed

import mkvjax as mk
from mkvjax._adaptive import budget
from mkvjax._base.compile import Executable
from mkvjax._loop import capacity, driver, pace
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._studies.store import Checkpointer

SHAPE = {"horizon": 2.3, "dt": 0.1, "particles": 6, "clouds": 2}


@pytest.mark.parametrize(
    ("platform", "model", "method"),
    [
        ("gpu", mk.models.CuckerSmale, mk.MCA(**SHAPE, scheme="tamed-euler")),
        ("gpu", mk.models.Kuramoto, mk.Richardson(**SHAPE, scheme="leimkuhler-matthews")),
        ("gpu", mk.models.GaussianAggregation, mk.CSAEA(**SHAPE, memory="window", memory_time=1)),
        ("gpu", Mixed, mk.EA(**SHAPE)),
        ("tpu", Mixed, mk.CAEA(**SHAPE)),
    ],
)
@pytest.mark.long
def test_values_and_gradients_are_the_cpus(x64, monkeypatch, platform, model, method):
    def both():
        def value(parameter):
            f, x0 = lambda x: jnp.sin(x).sum(), lambda key: jax.random.normal(key, (2,))
            return mk.estimate(model(parameter), f, method, x0=x0, key=KEY).value

        quickly = {"xla_backend_optimization_level": 0}
        return jax.jit(jax.value_and_grad(value), compiler_options=quickly)(0.7)

    on_cpu = both()
    monkeypatch.setattr(Placement, "platform", platform)
    np.testing.assert_allclose(both(), on_cpu, rtol=1e-10)


METHOD = mk.CAEA(horizon=20, dt=0.05, particles=8, clouds=3, burn_in=5)
GRID = {"model.alpha": [1.0, 1000.0, 2.0], "method.particles": [8, 4], "seed": [0, 1]}


def sweep(out=None, method=METHOD, grid=GRID):
    return mk.sweep(mk.models.Linear(), jnp.square, method, grid, x0=[1.0], out=out)


def assert_same(found, expected):
    columns = ["status", "reason", "cost"]
    assert found.table()[columns].equals(expected.table()[columns])
    numbers = [each.table()[["value", "stderr"]] for each in (found, expected)]
    np.testing.assert_allclose(*numbers, rtol=1e-4)


@pytest.fixture
def stages(monkeypatch):
    """The clouds and the first step of all that is run."""
    found, run_stage = [], Run._run_stage

    def recording(self, process, groups, step, *rest):
        found.append((self.term.clouds, step))
        return run_stage(self, process, groups, step, *rest)

    monkeypatch.setattr(Run, "_run_stage", recording)
    return found


@pytest.mark.long
def test_small_points_of_one_shape_run_as_one_and_a_diverged_one_harms_none(
    tmp_path, monkeypatch, stages
):
    alone = sweep()
    stages.clear()
    monkeypatch.setattr(Placement, "platform", "gpu")
    assert_same(sweep(tmp_path), alone)
    assert_same(mk.load(tmp_path), alone)
    assert [point.status for point in alone.points].count("diverged") == 4
    assert sorted(stages) == [(3, 0)] * 4 + [(18, 0)] * 2


@pytest.mark.long
def test_so_do_levels_and_only_as_many_as_fit(monkeypatch, stages):
    method = mk.Multilevel(horizon=2, dt=0.1, particles=4, clouds=(3, 2))
    alone = sweep(None, method, {"seed": range(4)})
    stages.clear()
    monkeypatch.setattr(Placement, "platform", "gpu")
    monkeypatch.setattr("mkvjax._studies.sweep.study.bytes_needed", lambda *_: 10**6)
    monkeypatch.setattr("mkvjax._studies.sweep.stacks.bytes_available", lambda _: 10**7)
    assert_same(sweep(None, method, {"seed": range(4)}), alone)
    assert stages == [(6, 0), (4, 0)] * 2


@pytest.mark.parametrize("platform", ["gpu", "cpu"])
def test_an_interrupted_batch_goes_on_from_each_points_checkpoint(
    tmp_path, monkeypatch, stages, platform
):
    grid, offer, offers = {"model.alpha": [1.0, 2.0]}, Checkpointer.offer, []

    def pressing(self, *arguments):
        offer(self, *arguments)
        offers.append(self)
        if len(offers) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Placement, "platform", "gpu")
        patch.setattr(driver, "_SHORTEST_CALL_ELSEWHERE", 1)
        patch.setattr(Checkpointer, "offer", pressing)
        sweep(tmp_path, grid=grid)
    stages.clear()
    monkeypatch.setattr(Placement, "platform", platform)
    resumed = sweep(tmp_path, grid=grid)
    assert sum(clouds for clouds, _ in stages) == 6 and all(step > 0 for _, step in stages)
    assert_same(resumed, sweep(grid=grid))


@pytest.mark.long
def test_adaptive_goes_wide_and_short_where_clouds_come_free(monkeypatch):
    case, tol = CASES["dawson-1.2"], 3e-3
    monkeypatch.setattr(pace, "_MOST_REALS", 2**18)  # A CPU has to run it.

    def solve(**options):
        method = mk.Adaptive(tol=tol, **options)
        return mk.estimate(case.model, moments, method, x0=case.x0, key=KEY)

    narrow = solve().plan
    costs = pace.Costs(launch=2.5e-6, particle=2e-11, trip=5e-5)
    monkeypatch.setattr(budget, "pace_of", lambda _: pace.paced(costs))
    wide = solve()
    assert wide.converged and np.all(abs(wide.value - np.array(case.exact)) < 3 * tol)
    assert wide.plan.horizon <= narrow.horizon / 2 and wide.plan.clouds[0] >= 4 * narrow.clouds[0]
    assert wide.plan.burn_in == narrow.burn_in
    frugal = solve(max_cost=wide.cost / 2)
    assert frugal.converged and frugal.cost <= wide.cost / 2


def test_the_pace_follows_the_costs_and_they_can_be_measured():
    costs = pace.Costs(launch=2.5e-6, particle=2e-11, trip=5e-5)
    assert 1000 * 256 <= pace.paced(costs).reals <= 4096 * 256
    assert pace.paced(costs._replace(trip=2e-2)).reals > pace.paced(costs).reals
    assert not pace.paced(costs._replace(particle=1e-8)).is_wide
    assert all(0 < seconds < 1 for seconds in pace.measured(jax.devices()[0]))


class Hungry(mk.models.Linear):
    """Its drift sorts a large array for each particle, which no forecast could know."""

    def drift(self, x, law):
        return -jnp.sort(x * jnp.arange(2.0**20))[:1]


def test_a_run_is_refused_by_its_programs_real_need(monkeypatch):
    monkeypatch.setattr(capacity, "bytes_available", lambda _: 2**27)
    monkeypatch.setattr(Executable, "__call__", None)
    method, run = dataclasses.replace(METHOD, particles=64), {"x0": [1.0], "key": KEY}
    with pytest.raises(MemoryError, match=r"128\.0 MiB are available"):
        mk.estimate(Hungry(), jnp.sum, method, **run)
    with pytest.raises(MemoryError, match=r"128\.0 MiB are available"):
        mk.sensitivity(Hungry(), jnp.sum, method, parameters="sigma", **run)


def test_an_accelerators_own_memory_counts():
    class Device:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 100, "bytes_in_use": 30}

    assert capacity.bytes_available(Device()) == 70
