"""The search and the continuation, on the density."""

import json

import numpy as np
import pytest
from cases.diagrams import DIAGRAMS, KERNEL_DIAGRAMS, Tilted, mean, tilted_means
from command_line import command, succeeds
from reference import KEY, model_of

import mkvjax as mk
from mkvjax._studies.store import diagrams

ALL = DIAGRAMS | KERNEL_DIAGRAMS


@pytest.mark.parametrize(
    "name",
    [name if name == "tilted" else pytest.param(name, marks=pytest.mark.long) for name in ALL],
)
def test_each_special_point_is_found_once(name):
    case = ALL[name]
    tol = 1e-5 if len(case.x0) == 1 else 1e-3
    swept = {"parameter": case.parameter, "span": case.span}
    diagram = mk.branches(case.model, case.f, **swept, tol=tol, x0=case.x0, key=KEY)
    assert diagram.converged and diagram.solver == "density"
    assert [point.kind for point in diagram.special] == [kind for kind, _ in case.special]
    found, exact = [point.parameter for point in diagram.special], [at for _, at in case.special]
    np.testing.assert_allclose(found, exact, atol=1e-4)
    for point in (point for branch in diagram.branches for point in branch[::6]):
        error = np.abs(np.array(case.values_at(point.parameter)) - point.value["f"].item()).min()
        assert error < min(tol, 3 * point.rmse["f"].item()) + 2e-7


def test_a_kernel_has_the_states_of_the_same_model_with_features():
    model = model_of(
        lambda x, law: x - x**3 + 0.05 - law.kernel, lambda x, law: 0.6, kernel=lambda x, y: x - y
    )
    for each, features in (
        (Tilted(), lambda state: state.features[0]),
        (model, lambda state: state.value),
    ):
        states = mk.stationary_states(each, mean, tol=1e-6, x0=[0.0], key=KEY)
        assert states.converged and states.solver == "density" and "density" in states.searched
        ordered = sorted(states, key=lambda state: state.value)
        np.testing.assert_allclose([*map(features, ordered)], tilted_means(0.05, 0.6), atol=1e-6)
        assert [state.stable for state in ordered] == [True, False, True]
    assert states[0].features is None


def test_what_neither_solver_serves_gets_both_reasons():
    run = {"x0": [0.0] * 3, "key": KEY}
    with pytest.raises(ValueError, match=r"(?s)law\.kernel.*3 dimensions"):
        mk.stationary_states(mk.models.GaussianAggregation(), mean, **run)
    with pytest.raises(ValueError, match="3 dimensions"):
        mk.stationary_states(Tilted(), mean, solver="density", **run)


def test_auto_takes_particles_where_the_density_does_not_serve():
    states = mk.stationary_states(Tilted(), mean, x0=[0.0] * 3, key=KEY, max_cost=1)
    assert states.solver == "particles"


@pytest.mark.long
def test_a_stopped_diagram_keeps_each_point_and_its_solver(tmp_path, monkeypatch):
    arguments, write = ("branches", "hegselmann-krause-branches", "--out", tmp_path), diagrams.write
    for count in (1, 12):

        def interrupting(folder, stored, count=count):
            write(folder, stored)
            if len(stored.diagram._rows()) >= count:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(diagrams, "write", interrupting)
            assert command(*arguments).exit_code == 130
        assert len(mk.load(tmp_path).table()) == count
    record = json.loads((tmp_path / "diagram.json").read_text())
    assert record["format_version"] == 3 and record["progress"]["chart"]
    assert "keeps the solver" in succeeds(*arguments, "--set", "branches.solver=particles").stderr
    diagram = mk.load(tmp_path)
    assert diagram.converged and diagram.solver == "density" and len(diagram.branches) == 2
    assert [(p.kind, round(p.parameter, 5)) for p in diagram.special] == [("branch", 0.12699)]
    succeeds("plot", tmp_path)
