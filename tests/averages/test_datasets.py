"""Results as xarray's datasets."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY

import mkvjax as mk
from mkvjax._base.datasets import scattered
from mkvjax._states.results import BranchPoint, SpecialPoint

# Without noise and interaction, Euler's steps give x0 (1 - alpha dt)^k.
DT, TIMES = 0.1, [0.1, 0.7, 2.0]
METHOD = mk.MCA(horizon=2, dt=DT, particles=2, clouds=2)


def decay(alpha=1.0):
    return mk.models.Linear(alpha=alpha, beta=0.0, sigma=0.0)


def exact(alpha, time):
    return (1 - alpha * DT) ** round(time / DT)


def stored_and_read(dataset, folder):
    dataset.to_netcdf(folder / "dataset.nc", engine="scipy")
    return xarray.load_dataset(folder / "dataset.nc", engine="scipy")


def test_a_sweep_lies_along_its_keys_and_its_times(tmp_path):
    grid = {"model.alpha": [0.5, 2.0, 1.0], "x0": [[1.0], [-3.0]]}
    f = {"mean": lambda x: x[0], "powers": lambda x: jnp.array([x[0], x[0] ** 2])}
    swept = mk.sweep(decay(), f, METHOD, grid, x0=[1.0], times=TIMES, out=tmp_path / "out")
    found = swept.to_xarray()
    assert found["mean"].dims == found["mean_stderr"].dims == ("model.alpha", "x0", "time")
    assert found["powers"].shape == (3, 2, 3, 2) and (found["status"] == "ok").all()
    at = found.sel({"model.alpha": 2.0, "x0": -3.0, "time": 0.7})
    np.testing.assert_allclose(at["powers"], (-3 * exact(2.0, 0.7)) ** np.array([1, 2]), 1e-5)
    xarray.testing.assert_identical(found, mk.load(tmp_path / "out").to_xarray())
    xarray.testing.assert_identical(found, stored_and_read(found, tmp_path))


def test_points_that_are_missing_or_diverged_are_nan_and_say_so():
    grid = {"model.alpha": [1.0, 2.0, -1e30, 3.0]}
    found = mk.sweep(decay(), lambda x: x[0], METHOD, grid, x0=[1.0], task=(0, 2)).to_xarray()
    assert found["status"].values.tolist() == ["ok", "missing", "diverged", "missing"]
    np.testing.assert_allclose(found["f"], [exact(1.0, 2.0), np.nan, np.nan, np.nan], 1e-5)
    assert "diverged" in found["reason"].values[2]


def test_a_lone_run_has_no_axis_and_an_output_keeps_a_name_that_a_remark_wants():
    found = mk.sweep(decay(), {"cost": lambda x: x[0]}, METHOD, {}, x0=[1.0]).to_xarray()
    assert found["cost"].item() == pytest.approx(exact(1.0, 2.0), 1e-5) and not found.dims
    assert found["cost_"] == 2 * 2 * 20


def test_a_curve_its_derivative_and_curves_under_vmap(tmp_path):
    run = {"times": TIMES, "x0": [1.0], "key": KEY}
    f = {"time": lambda x: x[0]}
    slopes = mk.sensitivity(decay(), f, METHOD, parameters="alpha", **run).to_xarray()
    at = stored_and_read(slopes, tmp_path).sel(time=0.7)
    assert at["time_"].item() == pytest.approx(exact(1.0, 0.7), 1e-5)
    assert at["d_time_d_alpha"].item() == pytest.approx(-0.7 * exact(1.0, 0.6), 1e-5)
    curves = jax.vmap(lambda a: mk.evolve(decay(a), jnp.sum, METHOD, **run))(jnp.array([1.0, 2.0]))
    found = curves.to_xarray()["f"]
    assert found.dims == ("run_0", "time")
    np.testing.assert_allclose(found.sel(time=0.1), [0.9, 0.8], 1e-5)


def test_a_tolerance_adds_its_error_and_its_verdict():
    model, method = mk.models.Linear(alpha=1.0, beta=0.0, sigma=1.0), mk.FokkerPlanck(tol=1e-4)
    found = mk.estimate(model, jnp.square, method, x0=[0.0], key=KEY).to_xarray()
    assert found["converged"] and 0 < found["f_rmse"] < 1e-4 and abs(found["f"] - 0.5) < 1e-4


def test_a_diagram_keeps_the_order_of_a_branch_that_turns_back(tmp_path):
    def point(parameter, value, stable):
        return BranchPoint(parameter, {"m": np.array(value)}, {"m": np.array(0.1)}, stable, {})

    turning = point(0.0, -1.0, True), point(1.0, 0.0, None), point(0.0, 1.0, False)
    fold = SpecialPoint("fold", 1.0, 0.01, {}, {}, (1,))
    diagram = mk.Diagram("h", ((point(0.5, 7.0, True),), turning), (fold,), True, (), "far", 1)
    found = stored_and_read(diagram.to_xarray(), tmp_path)
    np.testing.assert_equal(found["h"].values, [[0.5, np.nan, np.nan], [0, 1, 0]])
    np.testing.assert_equal(found["m"].sel(branch=1).values, [-1, 0, 1])
    np.testing.assert_equal(found["stable"].values[1], [1, np.nan, 0])
    assert found["special_kind"].values.tolist() == ["fold"] and found["special_rmse"] == 0.01
    assert not dataclasses.replace(diagram, branches=(), special=()).to_xarray().sizes["point"]


@given(st.lists(st.lists(st.integers(1, 3), max_size=2), min_size=1, max_size=3))
def test_outputs_of_unlike_shapes_lose_no_number(shapes):
    arrays = [np.arange(1.0, 1 + np.prod(shape)).reshape(shape) for shape in shapes]
    outputs = {(n,): {"f": {"value": array}} for n, array in enumerate(arrays)}
    for row, array in zip(scattered((len(arrays),), outputs)["f"]["value"], arrays, strict=True):
        assert row[~np.isnan(row)].tolist() == array.ravel().tolist()


def test_without_xarray_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        mk.Diagram("h", (), (), True, (), "", 1).to_xarray()


def test_cost_is_a_field_of_a_result():
    result = mk.estimate(decay(), jnp.sum, METHOD, x0=[1.0], key=KEY)
    assert "cost" in [field.name for field in dataclasses.fields(result)]
    assert (result.cost, dataclasses.replace(result, cost=7).cost) == (80, 7)
