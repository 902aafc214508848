"""The examples of a loop of one's own, each against a value that is known."""

import pathlib
import runpy

import numpy as np
import pytest

EXAMPLES = pathlib.Path(__file__).parents[2] / "scripts" / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_annealing_ends_in_gibbs_law():
    x, grid = np.asarray(run("annealing")["state"].x), np.linspace(-3, 3, 2001)
    weights = np.exp(-((grid**2 - 1) ** 2 + 0.3 * grid) / 0.3)
    assert abs(x.mean() - weights @ grid / weights.sum()) < 4 * x.std() / x.size**0.5


@pytest.mark.long
def test_minibatch_training_reaches_the_mean_field_optimum():
    example, axis = run("minibatch_training"), np.linspace(-6, 6, 61)
    weight, bias = (each.reshape(-1, 1) for each in np.meshgrid(axis, axis))
    answers, predictions = np.tanh(weight * np.asarray(example["inputs"])[None] + bias), 0
    for _ in range(400):
        residuals = predictions - np.asarray(example["targets"])
        law = np.exp(-(answers @ residuals / 400) / 0.02 - (weight**2 + bias**2)[:, 0] / 2)
        predictions = predictions + 0.03 * (law @ answers / law.sum() - predictions)
    exact = law @ np.tanh(weight * np.array([[-1.5, 0, 1]]) + bias) / law.sum()
    result = example["result"]
    # The biases in dt and in 1/N get as much again as two standard errors.
    assert np.all(abs(result.value - exact) < 6 * result.stderr) and result.stderr.max() < 2e-3


def test_a_metropolis_test_removes_the_bias():
    example = run("metropolis")
    adjusted, plain = (np.asarray(example[name].x) ** 2 for name in ("adjusted", "plain"))
    stderr = adjusted.std() / adjusted.size**0.5
    assert abs(adjusted.mean() - np.pi**2 / 3) < 4 * stderr < (plain.mean() - np.pi**2 / 3) / 4


def test_tuning_finds_the_best_step():
    example = run("tuning")
    assert np.exp(example["log_dt"]) == pytest.approx(float(example["best"]), rel=0.03)


@pytest.mark.long
def test_a_network_learns_the_kernel():
    attraction = run("neural_kernel")["model"].attraction
    for distance in np.array([0.5, 1, 1.5, 2], np.float32):
        assert abs(attraction(np.asarray(distance)) - (3 * np.exp(-(distance**2) / 2) - 1)) < 0.05
