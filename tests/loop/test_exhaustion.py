"""A device that runs out of memory, and hosts that differ in how much they have."""

import contextlib
import weakref

import jax
import numpy as np
import pytest
from command_line import METHOD, MODEL, MOMENTS, refusal, sweep, written
from reference import KEY

import mkvjax as mk
from mkvjax._base.compile import Executable
from mkvjax._base.context import entry_point
from mkvjax._base.exhaustion import as_memory_error
from mkvjax._loop import capacity, driver
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._studies.sweep import batch, outcome

FULL = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 64.00GiB."


def exhausted(*_, **__):
    raise jax.errors.JaxRuntimeError(FULL)


def test_xlas_own_error_is_converted_and_no_other():
    with pytest.raises(MemoryError, match=r"fewer particles.*XLA says"), as_memory_error():
        jax.jit(lambda x: x + jax.lax.broadcast(x, (2**50,)))(np.float32(1)).block_until_ready()
    with pytest.raises(MemoryError), as_memory_error():
        raise ValueError(FULL)
    for other in (jax.errors.JaxRuntimeError("INTERNAL: no"), ValueError("memory: out of memory")):
        with pytest.raises(type(other)), as_memory_error():
            raise other


def test_the_error_keeps_none_of_the_runs_arrays():
    held = []

    def run():
        array = np.zeros(3)
        held.append(weakref.ref(array))
        exhausted()

    with pytest.raises(MemoryError) as caught, as_memory_error():
        run()
    assert caught.value.__cause__ and held[0]() is None


@pytest.mark.parametrize("moment", [(Executable, "compile"), (Placement, "gather")])
def test_a_run_raises_memory_error_so_that_its_caller_can_go_on(monkeypatch, moment):
    seen, finish = [], Run.finish

    def watched(*arguments, **options):
        try:
            return finish(*arguments, **options)
        except Exception as error:
            seen.append(type(error))
            raise

    monkeypatch.setattr(Run, "finish", watched)
    monkeypatch.setattr(*moment, exhausted)
    with pytest.raises(MemoryError, match=r"64\.00GiB"):
        mk.estimate(MODEL, MOMENTS, METHOD, x0=[1.0], key=KEY)
    assert seen == [MemoryError]


def test_entry_points_and_the_command_convert_what_comes_outside_a_run(tmp_path, monkeypatch):
    class Pending:
        block_until_ready = exhausted

    for function in (exhausted, lambda: {"value": Pending()}):
        with pytest.raises(MemoryError):
            entry_point(function)()
    monkeypatch.setattr("mkvjax._studies.sweep.study.probes", exhausted)
    with pytest.raises(MemoryError):
        sweep({})
    assert "Error: The device ran out of memory." in refusal("run", written(tmp_path))


@pytest.mark.parametrize("where", ["threads", "stacked", "stacking", "reading"])
def test_one_point_fails_and_the_rest_go_on(tmp_path, monkeypatch, where):
    grid, calls = {"seed": [0, 1, 2]}, []
    run_stage, estimates_of = Run._run_stage, outcome.estimates_of
    unlucky = np.asarray(jax.random.key_data(jax.random.key(1)))

    def stage(self, *arguments):
        is_alone = self.term.clouds == METHOD.clouds
        fits = is_alone and not np.array_equal(self.key, unlucky)
        return (run_stage if fits else exhausted)(self, *arguments)

    def read(*arguments, **options):
        calls.append(None)
        return (exhausted if len(calls) == 2 else estimates_of)(*arguments, **options)

    def refusing_once(*_):
        calls.append(None)
        if len(calls) == 1:
            raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(batch, "core_count", lambda: 2 if where == "threads" else 1)
        if where == "reading":
            patch.setattr(outcome, "estimates_of", read)
        else:
            patch.setattr(Run, "_run_stage", stage)
        if where.startswith("stack"):
            patch.setattr("mkvjax._studies.sweep.stacks._room_for", lambda _: 3)
        if where == "stacking":
            patch.setattr(driver, "check_available", refusing_once)
        points = sweep(grid, out=tmp_path).points
    assert [point.status for point in points] == ["ok", "failed", "ok"]
    assert "ran out of memory" in points[1].reason
    assert {point.status for point in sweep(grid, out=tmp_path).points} == {"ok"}


@pytest.fixture
def other_host(monkeypatch):
    """Its need and its free memory, as it gives them to each collective in turn."""
    theirs = []
    monkeypatch.setattr(Placement, "spans_hosts", True)
    monkeypatch.setattr(
        "jax.experimental.multihost_utils.process_allgather",
        lambda own, **_: np.array([own, theirs.pop(0)]),
    )
    return theirs


@pytest.mark.parametrize(
    ("needs", "free", "fits"),
    [((1, 1), (9, 9), True), ((5, 5), (9, 4), False), ((0, 5), (4, 4), False)],
)
@pytest.mark.parametrize("own", [0, 1])
def test_hosts_take_one_decision_in_the_same_collectives(
    monkeypatch, other_host, needs, free, fits, own
):
    other_host += [needs[1 - own] * 2**30, -free[1 - own] * 2**30]
    monkeypatch.setattr(capacity, "bytes_available", lambda _: free[own] * 2**30)
    with contextlib.nullcontext() if fits else pytest.raises(MemoryError, match=r"5\.0.* 4\.0 GiB"):
        capacity.check_available(needs[own] * 2**30, Placement())
    assert not other_host


def test_a_host_does_not_go_on_alone_from_an_error_that_only_it_has_seen(monkeypatch):
    monkeypatch.setattr(Placement, "spans_hosts", True)
    monkeypatch.setattr(Run, "started", exhausted)
    with pytest.raises(MemoryError):
        sweep({"seed": [0, 1]})
