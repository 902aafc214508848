import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from command_line import METHOD, MODEL, MOMENTS, contents, refusal, succeeds, sweep
from hypothesis import given
from hypothesis import strategies as st

import mkvjax as mk
from mkvjax._studies.sweep import Study
from mkvjax._studies.sweep.outcome import named_leaves


def test_each_point_is_estimate_bit_for_bit():
    grid = {"model.sigma": np.array([0.5, 2]), "method.dt": (0.01, 0.02), "seed": range(2)}
    results = sweep(grid | {"x0": [[-1.0]]})
    assert len(results.points) == 8 and not results.missing
    for point in results.points:
        sigma, dt, seed, x0 = point.parameters.values()
        model, method = dataclasses.replace(MODEL, sigma=sigma), dataclasses.replace(METHOD, dt=dt)
        alone = mk.estimate(model, MOMENTS, method, x0=x0, key=jax.random.key(seed))
        for name, estimate in point.estimates.items():
            assert (estimate.value, estimate.stderr) == (alone.value[name], alone.stderr[name])


def test_a_hundred_values_compile_nothing_after_the_first(caplog):
    short = {"method.horizon": [20]}
    sweep(short)
    caplog.set_level(logging.DEBUG, "jax._src.dispatch")
    table = sweep(short | {"model.sigma": np.linspace(0.5, 2, 100)}).table()
    assert "Finished XLA compilation" not in caplog.text
    jax.jit(lambda x: x + 1)(1.0)
    assert "Finished XLA compilation" in caplog.text
    # On common noise, and once the start has decayed, the linear model scales exactly.
    rows = table[table["observable"] == "second_moment"]
    scaled = rows["value"] / rows["model.sigma"] ** 2
    np.testing.assert_allclose(scaled, scaled.mean(), rtol=1e-4)


def test_a_point_that_cannot_fit_is_recorded_and_the_rest_go_on():
    huge, small = sweep({"method.clouds": [10**9, 16]}).points
    assert (huge.status, small.status) == ("failed", "ok") and "of memory" in huge.reason


class Scaled(mk.models.Linear):
    def __init__(self, variance):
        self.alpha, self.beta, self.sigma = 1.0, 0.0, variance**0.5


def test_a_model_with_its_own_constructor_is_swept_through_a_function():
    arguments = (MOMENTS, METHOD, {"model.variance": [0.25, 4.0]})
    with pytest.raises(TypeError, match="a function of the swept parameters"):
        mk.sweep(Scaled(1.0), *arguments, x0=[1.0])
    made = mk.sweep(
        lambda variance: mk.models.Linear(1.0, 0.0, variance**0.5), *arguments, x0=[1.0], seed=3
    )
    assert made.table()["value"].equals(sweep({"model.sigma": [0.5, 2.0]}).table()["value"])


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"sigma": [1]}, "Use 'model.NAME'"),
        ({"model.sigam": [1]}, "Did you mean 'sigma'"),
        ({"model.sigma": 1}, "must be a list"),
        ({"model.sigma": [1, np.nan]}, "finite numbers"),
        ({"method.dt": [0.01, -1]}, "dt must be positive"),
        ({"seed": [0, 0.5]}, "seed must be a whole number"),
        ({"seed": range(10**12)}, "the limit is 100,000"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_written(tmp_path, grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(grid, out=tmp_path)
    assert not contents(tmp_path)


def test_a_folder_is_refused_to_a_function_that_closes_over_other_numbers(tmp_path):
    def run(weights):
        grid, task = {"seed": [0]}, (1, 2)  # which has no point, so that nothing is compiled
        mk.sweep(MODEL, lambda x: x[0] * weights, METHOD, grid, x0=[1.0], out=tmp_path, task=task)

    weights = np.arange(5000, dtype=np.float32)
    run(weights)
    run(weights.copy())
    weights[2500] += 1
    with pytest.raises(ValueError, match="computes something else"):
        run(weights)
    with pytest.warns(UserWarning, match="not finished"):
        assert mk.load(tmp_path).header.origin == "python"
    assert "made from Python" in refusal("rerun", tmp_path)


def test_a_folder_is_refused_to_a_model_that_differs_only_at_later_points(tmp_path):
    def run(build):
        grid = {"model.scale": [1.0, 2.0]}
        mk.sweep(build, MOMENTS, METHOD, grid, x0=[1.0], out=tmp_path, task=(2, 3))

    run(lambda scale: mk.models.Linear(sigma=scale))
    with pytest.raises(ValueError, match="computes something else"):
        run(lambda scale: mk.models.Linear(sigma=scale**0.5))


def test_outputs_are_named_by_their_paths():
    tree = {"a": (jnp.ones(2), {"b": jnp.array(1 + 2j)})}
    assert {name: leaf.tolist() for name, leaf in named_leaves(tree).items()} == {
        "a.0": [1, 1],
        "a.1.b.real": 1,
        "a.1.b.imag": 2,
    }
    assert [*named_leaves(jnp.ones(1)), *named_leaves([jnp.ones(1)])] == ["f", "f.0"]


@given(lengths=st.lists(st.integers(1, 4), max_size=3), tasks=st.integers(1, 9))
def test_the_tasks_cover_the_grid_once(lengths, tasks):
    grid = {f"model.p{axis}": list(range(length)) for axis, length in enumerate(lengths)}
    study = Study("python", {}, grid, build=None)
    shares = [study.numbers((task, tasks)) for task in range(tasks)]
    points = sorted(tuple(study.parameters(n).values()) for share in shares for n in share)
    assert points == list(np.ndindex(*lengths))


def test_the_shipped_bifurcation_agrees_with_quadrature(tmp_path):
    """The references solve m = E[X] under the stationary density, for theta = 1."""
    sigmas = [0.5, 0.8, 0.88, 0.9, 0.92, 1.2]
    narrowed = [f"--set=sweep.model.sigma={sigmas}", "--set=x0=-1"]
    succeeds("sweep", "dawson-bifurcation", *narrowed, "--out", tmp_path)
    table = mk.load(tmp_path).table().set_index(["observable", "model.sigma"])
    means = table.loc["mean"]
    for sigma, mean, moment in [
        (0.5, 0.9224539, 0.9029737),
        (0.8, 0.6661378, 0.6722453),
        (1.2, 0, 0.5735866),
    ]:
        for name, wanted in (("mean", -mean), ("second_moment", moment)):
            assert abs(table["value"][name, sigma] - wanted) < 4 * table["stderr"][name, sigma]
    # Near a pitchfork sigma is smooth in the square of the mean, and critical where that is 0.
    near = means.loc[[0.8, 0.88, 0.9, 0.92]]
    weights = np.polyfit(near["value"] ** 2, np.eye(4), 2)[-1]
    slope = np.polyfit(near["value"] ** 2, near.index, 1)[0]
    stderr = abs(weights * slope * 2 * near["value"] * near["stderr"]).sum()
    assert abs(weights @ near.index - 0.955978) < 2 * stderr < 0.03
