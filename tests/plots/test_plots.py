import itertools

import jax
import numpy as np
import pytest
from command_line import METHOD, MODEL, MOMENTS, SWEPT, TIMES, refusal, succeeds, written
from matplotlib.figure import Figure
from scipy import stats

import mkvjax as mk
from mkvjax._studies.store import Estimate, Header, Point, SweepResult


@pytest.fixture
def ax():
    return Figure().subplots()


def results_of(function, times=None, **axes):
    """A sweep whose values are those of `function`, and which has diverged where that is None."""
    grid = {key if key == "seed" else f"model.{key}": values for key, values in axes.items()}
    config = {"model": {"name": "m"}, "method": {"name": "c-aea"}, "observables": ["f"]}
    config |= {"times": times} if times else {}
    fields = {"origin": "python", "seed": 0, "fingerprint": "", "versions": {}, "device": "cpu"}
    points = []
    for number, values in enumerate(itertools.product(*grid.values())):
        value = function(*values)
        points.append(
            Point(
                number=number,
                parameters=dict(zip(grid, values, strict=True)),
                status="diverged" if value is None else "ok",
                device="cpu",
                estimates={}
                if value is None
                else {"f": Estimate(value=value, stderr=np.full_like(value, 0.1, float))},
                times=times,
            )
        )
    return SweepResult(Header(config=config, grid=grid, **fields), points)


def half_widths(container):
    return [np.ptp(bar[:, 1]) / 2 for bar in container[2][0].get_segments() if len(bar)]


def test_running_draws_the_estimate_within_its_band(ax):
    result = mk.estimate(MODEL, MOMENTS, METHOD, x0=[1.0], key=jax.random.key(3))
    assert mk.plots.running(result, "second_moment", ax=ax) is ax.figure
    value, stderr = result.value["second_moment"][0], result.stderr["second_moment"][0]
    np.testing.assert_allclose(ax.lines[0].get_xydata()[-1], [100, value], rtol=1e-6)
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 100, 1]) == pytest.approx(2 * 1.96 * float(stderr), rel=1e-4)
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        mk.plots.running(result, "maen", ax=ax)


def test_density_of_samples(ax):
    samples = np.random.default_rng(0).normal([0, 3], [1, 2], (8, 5, 1000, 2))
    mk.plots.density(samples, coordinate=1, bins=40, ax=ax)
    x, height = ax.lines[0].get_data()
    width = x[1] - x[0]
    mass = stats.norm(3, 2).cdf(x + width / 2) - stats.norm(3, 2).cdf(x - width / 2)
    assert (abs(height * width - mass) < 4 * np.sqrt(mass / 40_000) + 1 / 40_000).all()


def test_curves_are_sorted_and_mark_what_diverged(ax):
    results = results_of(lambda a, b: None if (a, b) == (2, 3) else a * b, a=[1, 2], b=[3, 1, 2])
    mk.plots.sweep(results, ax=ax)
    first, second = ax.containers
    np.testing.assert_array_equal(first[0].get_xydata(), [[1, 1], [2, 2], [3, 3]])
    np.testing.assert_array_equal(second[0].get_xydata(), [[1, 2], [2, 4], [3, np.nan]])
    np.testing.assert_allclose(half_widths(first), 0.196)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["a = 1", "a = 2", "diverged or failed"] and ax.get_xlabel() == "b"


def test_seeds_that_disagree_widen_the_bar(ax):
    mk.plots.sweep(results_of(lambda a, seed: a * (-1) ** seed, a=[0, 1], seed=[0, 1]), ax=ax)
    np.testing.assert_allclose(half_widths(ax.containers[0]), [0.196 / 2**0.5, 1.96])


def test_a_heat_map_has_its_keys_on_the_right_axes(ax):
    results = results_of(lambda a, b: 10 * a + b, a=[2, 1, 3], b=[5, 6])
    mk.plots.sweep(results, x="a", y="model.b", ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), [[15, 25, 35], [16, 26, 36]])
    np.testing.assert_array_equal(
        ax.figure.axes[1].collections[0].get_array(), np.full((2, 3), 0.1)
    )


def test_the_phase_boundary_lies_where_order_sets_in(ax):
    values = np.linspace(0, 1, 11).tolist()
    results = results_of(
        lambda a, b, seed: (-1) ** seed * max(a - b / 2, 0), a=values, b=values, seed=[0, 1]
    )
    mk.plots.phase(results, x="a", threshold=0.25, ax=ax)
    a, b = ax.collections[1].get_paths()[0].vertices.T
    np.testing.assert_allclose(a - b / 2, 0.25)
    with pytest.raises(ValueError, match="needs two swept keys"):
        mk.plots.phase(results_of(abs, a=[1, 2]), ax=ax)


def test_the_command_draws_what_suits_a_result(tmp_path):
    path = written(tmp_path, SWEPT)
    succeeds("run", path, "--out", tmp_path / "run")
    succeeds("sweep", path, "--out", tmp_path / "sweep")
    succeeds("plot", tmp_path / "run")
    assert (tmp_path / "run" / "running.png").read_bytes().startswith(b"\x89PNG")
    succeeds(
        "plot", tmp_path / "sweep", "--observable", "second_moment", "--out", tmp_path / "a.svg"
    )
    assert "second_moment" in (tmp_path / "a.svg").read_text()
    assert "no density" in refusal("plot", tmp_path / "run", "--kind", "density")
    assert "no results" in refusal("plot", tmp_path / "absent")


@pytest.mark.parametrize("name", ["a/b", "../a", "/a", "..\\a", "a" * 300])
def test_an_observables_name_is_no_path(tmp_path, name):
    out = tmp_path / "deep" / "out"
    mk.sweep(MODEL, {name: MOMENTS["mean"]}, METHOD, {}, x0=[1.0], out=out)
    succeeds("plot", out, "--observable", name)
    assert [path.parent for path in tmp_path.rglob("*.png")] == [out]


def test_points_that_did_not_converge_are_marked(ax):
    results = results_of(abs, a=[1, 2, 3])
    results.points[1] = results[1].model_copy(update={"converged": False, "warnings": ["Not."]})
    mk.plots.sweep(results, ax=ax)
    assert [list(line.get_xdata()) for line in ax.lines if line.get_marker() == "^"] == [[2]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["not converged"]


def labels_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band_of(ax, line, time):
    corners = ax.collections[line].get_paths()[0].vertices
    return np.ptp(corners[corners[:, 0] == time, 1]) / (2 * 1.96)


def evolved(f=MOMENTS):
    return mk.evolve(MODEL, f, METHOD, times=TIMES, x0=[1.0], key=jax.random.key(3))


def test_a_curve_is_drawn_within_its_band(ax):
    result = evolved()
    assert mk.plots.curve(result, "second_moment", ax=ax) is ax.figure
    value, stderr = result.value["second_moment"][:, 0], result.stderr["second_moment"][:, 0]
    np.testing.assert_array_equal(ax.lines[0].get_data(), [TIMES, value])
    assert band_of(ax, 0, 1.0) == pytest.approx(float(stderr[-1]))
    assert ax.get_ylabel() == "second_moment  (bands: 95%, sampling error only)"


def test_a_run_shows_each_of_its_numbers_or_the_one_that_is_chosen(ax):
    results = results_of(lambda: [[1, 10], [2, 20], [3, 30]], TIMES)
    mk.plots.curve(results, ax=ax)
    assert labels_of(ax) == ["f[0]", "f[1]"]
    mk.plots.curve(results, index=1, ax=ax)
    assert [list(line.get_ydata()) for line in ax.lines] == [[1, 2, 3], *[[10, 20, 30]] * 2]
    with pytest.raises(ValueError, match="index must be from 0 to 1"):
        mk.plots.curve(results, index=2, ax=ax)


def test_a_sweep_has_a_line_for_each_point_and_says_what_is_amiss(ax):
    results = results_of(lambda a: None if a == 3 else a * np.array(TIMES), TIMES, a=[1, 2, 3])
    unsure = {"f": Estimate(value=2 * np.array(TIMES), stderr=[0.1] * 3, rmse=[np.inf, 0.2, 0.3])}
    results.points[1] = results[1].model_copy(update={"converged": False, "estimates": unsure})
    mk.plots.curve(results, ax=ax)
    np.testing.assert_array_equal([line.get_ydata()[-1] for line in ax.lines], [1, 2, np.nan])
    np.testing.assert_allclose([band_of(ax, line, 1.0) for line in (0, 1)], [0.1, 0.3])
    assert labels_of(ax) == ["a = 1", "a = 2: not converged", "a = 3: diverged"]


def test_of_many_curves_all_are_drawn_and_some_named(ax):
    mk.plots.curve(results_of(lambda a: [a], [2.0], a=list(range(23))), ax=ax)
    assert len(ax.lines) == 23 and labels_of(ax) == [f"a = {a}" for a in range(0, 23, 2)]
    np.testing.assert_allclose(ax.collections[1].get_segments(), [[[2, 0.804], [2, 1.196]]])


@pytest.mark.long
def test_a_sensitivity_shows_its_derivative_or_its_average(ax):
    run = {"parameters": "sigma", "times": TIMES, "x0": [1.0], "key": jax.random.key(3)}
    result = mk.sensitivity(MODEL, MOMENTS, METHOD, **run)
    mk.plots.curve(result, ax=ax)
    mk.plots.curve(result, "mean", ax=ax)
    drawn = [result.value["sigma"]["mean"][:, 0], result.average.value["mean"][:, 0]]
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], drawn)


def test_for_the_pictures_of_a_sweep_time_is_one_more_key(ax):
    results = results_of(lambda a: [[0, a + time] for time in TIMES], TIMES, a=[20, 10])
    mk.plots.sweep(results, index=1, x="a", ax=ax)
    assert labels_of(ax) == [f"time = {time}" for time in TIMES]
    np.testing.assert_array_equal(ax.containers[1][0].get_xydata(), [[10, 10.25], [20, 20.25]])
    ax = Figure().subplots()
    mk.plots.phase(results, index=1, ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), np.add.outer([10, 20], TIMES))
    mk.plots.sweep(results_of(lambda a: [a], [2.0], a=[1, 2]), ax=ax)
    assert ax.get_ylabel().startswith("f at time 2 ")


def test_stored_densities_are_drawn_at_as_many_times_as_fit(ax):
    results = results_of(lambda a: 0, list(range(11)), a=[1, 2])
    results.header.config["density"] = {"coordinate": 0}
    heights = np.arange(22).reshape(11, 2)
    for point in results:
        point.estimates["density"] = Estimate(value=heights, stderr=0 * heights, positions=[0, 1])
    mk.plots.density(results, ax=ax)
    assert labels_of(ax) == [f"a = {a}, time = {t}" for a in (1, 2) for t in range(0, 11, 2)]
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[6:]], heights[::2])


def test_a_picture_refuses_a_result_of_the_other_kind(ax):
    stationary = mk.estimate(MODEL, MOMENTS, METHOD, x0=[1.0], key=jax.random.key(3))
    for result in (stationary, results_of(abs, a=[1, 2])):
        with pytest.raises(ValueError, match="stationary, and has no times"):
            mk.plots.curve(result, ax=ax)
    with pytest.raises(ValueError, match="several runs, from vmap"):
        mk.plots.curve(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), evolved()), ax=ax)
    with pytest.raises(ValueError, match="Draw it with `curve`"):
        mk.plots.running(evolved(), ax=ax)
    for picture in (mk.plots.density, mk.plots.sweep, mk.plots.phase, mk.plots.branches):
        with pytest.raises(TypeError, match="This draws"):
            picture(evolved(), ax=ax)
    assert not ax.lines
