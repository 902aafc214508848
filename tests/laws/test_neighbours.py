"""Lists of neighbours lose no pair, and give the values of all pairs."""

import equinox as eqx
import h100
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pair_ways import (
    Bell,
    Near,
    as_arrays,
    assert_close,
    kernel_means,
    means_by,
    method_for,
    pushed,
    slopes_by,
    uniform,
)
from reference import KEY

import mkvjax as mk
from mkvjax._base.monitor import Monitor, Snapshot
from mkvjax._base.threefry import words_of
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._problem.problem import prepare

COUNT = 384
long = pytest.mark.long


def cloud(kind, random, dim, side):
    """On a grid of 2^-10, so that no distance is rounded."""
    shape = COUNT, dim
    x = {
        "even": lambda: random.uniform(0, side, shape),
        "point": lambda: np.zeros(shape) + random.uniform(0, side, (1, dim)),
        "edges": lambda: random.integers(0, 8, shape) * side / 8,
        "corner": lambda: random.normal(0, 0.03, shape) % side,
        "clumps": lambda: (random.integers(0, 3, shape) / 3 + random.normal(0, 0.01, shape)) % side,
    }[kind]()
    return np.floor(x * 1024) / 1024


@pytest.mark.parametrize(
    ("dim", "wraps", "platform"),
    [
        (2, 2, "cpu"),
        pytest.param(1, 1, "cpu", marks=long),
        pytest.param(3, 1, "cpu", marks=long),
        pytest.param(4, 0, "cpu", marks=long),
        pytest.param(2, 1, "gpu", marks=long),
        pytest.param(3, 3, "tpu", marks=long),
    ],
)
@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32 - 1),
    kind=st.sampled_from(["even", "point", "edges", "corner", "clumps"]),
    radius=st.sampled_from([2**-9, 2**-5, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 4]),
    side=st.sampled_from([1 / 2, 1, 3]),
)
def test_no_pair_is_lost(dim, wraps, platform, seed, kind, radius, side):
    """The box and the radius are traced. Many pairs are just a radius apart."""
    random, model = np.random.default_rng(seed), Near(radius, side, wraps, dim)
    x = cloud(kind, random, dim, side)
    x[:2, wraps:] += 1000 * (seed % 2)
    found, exact = means_by(model, np.float32(x), "neighbours", platform)[0], model.exact(x)
    np.testing.assert_array_equal(
        np.round(COUNT * found["count"]), np.round(COUNT * exact["count"])
    )
    if radius < side / 2:  # Else a pair at just half the box has two nearest images.
        np.testing.assert_allclose(found["push"], exact["push"], rtol=0, atol=1e-5 * radius)


@long
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("count", [1, 2])
def test_the_smallest_clouds(count, platform):
    model, x = Near(0.25), np.array([[0.05, 0.5], [0.95, 0.5]], np.float32)[:count]
    assert_close(means_by(model, x, "neighbours", platform)[0], model.exact(x), 1e-5)


@long
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_slopes_are_those_of_all_pairs(x64, platform):
    model, x = Near(0.1), np.random.default_rng(0).uniform(size=(COUNT, 2))
    x[1] = x[0]
    found = slopes_by(model, x, "neighbours", platform)
    assert_close(found, slopes_by(model, x, "all"), 1e-10)
    weights = np.random.default_rng(1).normal(size=x.shape)
    ends = [np.sum(weights * Near(0.1 + h).exact(x)["push"]) for h in (1e-8, -1e-8)]
    np.testing.assert_allclose(found[0].width, (ends[0] - ends[1]) / 2e-8, rtol=1e-5)


@long
def test_second_derivatives_in_reverse_mode(x64):
    x = np.random.default_rng(0).uniform(size=(64, 2))

    def total(width, pairs):
        return jnp.sum(kernel_means(Near(width), x * width / 0.25, pairs)[0]["push"] ** 2)

    found, exact = (
        jax.jit(jax.grad(jax.grad(total)), static_argnums=1)(0.2, pairs)
        for pairs in ("neighbours", "all")
    )
    np.testing.assert_allclose(found, exact, rtol=1e-9)


class Learnt(Near):
    """Too large to be split by coordinate."""

    net: eqx.nn.MLP = eqx.field(default_factory=lambda: eqx.nn.MLP(2, 2, 48, 1, jnp.tanh, key=KEY))

    def kernel(self, x, y):
        return {"push": self.net(x - y)}


@long
def test_a_kernel_that_is_not_split():
    x = np.random.default_rng(0).uniform(size=(COUNT, 2)).astype(np.float32)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def total(model, pairs):
        return jnp.sum(kernel_means(model, x, pairs)[0]["push"] ** 2)

    with jax.numpy_rank_promotion("allow"):
        assert_close(total(Learnt(0.1), "neighbours"), total(Learnt(0.1), "all"), 1e-4)


def test_auto_takes_lists_only_while_they_pay():
    model, x = Near(0.03), np.random.default_rng(0).uniform(size=(2048, 2)).astype(np.float32)
    for points, least, most in [
        (x, 2048 * model.exact(x)["count"].sum(), 2048**2 / 20),
        (0 * x, 2048**2, 2048**2),
    ]:
        found, account = means_by(model, points, "auto")
        assert_close(found["push"], model.exact(points)["push"], 1e-4)
        assert least <= account.work <= most


def test_a_particle_that_is_not_finite_shows():
    x = np.random.default_rng(0).uniform(size=(COUNT, 2)).astype(np.float32)
    x[5, 1] = np.nan
    assert np.isnan(means_by(Near(0.1), x, "neighbours")[0]["push"][5]).all()


def estimated(model, pairs, particles=COUNT, devices=None, split="clouds", **options):
    method, run = method_for(particles, pairs, **options), {"devices": devices, "split": split}
    return mk.estimate(model, pushed, method, x0=uniform, key=KEY, **run)


@long
@pytest.mark.parametrize(
    "options",
    [
        {"kind": mk.MCA, "scheme": "runge-kutta"},
        {"kind": mk.Multilevel, "clouds": [2, 2], "particles": 2048, "pairs": "auto"},
        {"devices": 2, "split": "particles", "particles": 1001},
    ],
    ids=["stages", "levels", "particles apart"],
)
def test_a_run_has_the_value_of_all_pairs_for_less_work(options):
    found, exact = (
        estimated(Near(0.03), **{"pairs": "neighbours", "particles": 1024} | options | more)
        for more in ({}, {"pairs": "all"})
    )
    np.testing.assert_allclose(found.value, exact.value, rtol=1e-4)
    assert 0 < found.cost < exact.cost / 3


@long
def test_a_mapped_gradient_across_devices_and_its_cost():
    def of(pairs, **run):
        def value(width):
            result = estimated(Near(width), pairs, **run)
            return result.value, result

        return jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(jnp.array([0.03, 0.05]))

    (found, result), (exact, whole) = of("neighbours", devices=2, split="particles"), of("all")
    np.testing.assert_allclose(found, exact, rtol=1e-3)
    assert 0 < result.cost < whole.cost / 2


class Turning(mk.AbstractModel):
    coordinates: tuple | str | None = eqx.field(static=True, default="place")

    def domain(self):
        return {"place": mk.domains.Reflecting(0, 1)}

    def kernel_radius(self):
        return 0.2, self.coordinates

    def kernel(self, x, y):
        return y["angle"] - x["angle"]

    def drift(self, x, law):
        return {"angle": law.kernel, "place": jnp.zeros(2)}

    def diffusion(self, x, law):
        return 0.0


def test_a_step_with_a_position_that_is_one_entry():
    random = np.random.default_rng(0)
    x = {"angle": random.normal(size=(1, 64)), "place": random.uniform(size=(1, 64, 2))}
    method = mk.MCA(horizon=1, dt=1, particles=64, pairs="neighbours")
    state = mk.init(Turning(), method, x0={"angle": 0.0, "place": np.zeros(2)}, key=KEY)
    angle, place = x["angle"][0], x["place"][0]
    is_near = np.linalg.norm(place[:, None] - place[None], axis=-1) <= 0.2
    exact = angle + np.mean(is_near * (angle[None] - angle[:, None]), 1)
    found = mk.step(Turning(), state.replace(x=x)).x["angle"][0]
    np.testing.assert_allclose(found, exact, atol=1e-5)


@pytest.mark.parametrize("coordinates", ["nowhere", (3,), (1, 1), (), (0.5,), None])
def test_coordinates_that_are_no_position_are_refused(coordinates):
    with pytest.raises(ValueError, match="kernel_radius must return"):
        prepare(Turning(coordinates), len, {"angle": 0.0, "place": np.zeros(2)}).equation(4)


def test_what_lists_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="must not be negative"):
        estimated(Near(-0.1), "auto")
    with pytest.raises(ValueError, match="Give the model a method kernel_radius"):
        estimated(Bell(0.1), "neighbours")
    with pytest.raises(ValueError, match="two ways to sum pairs"):
        method_for(8, "neighbours", batch_size=2)
    with pytest.raises(ValueError, match="neighbours"):
        method_for(8, "neighbors-list")


class Wider(mk.models.HegselmannKrause):
    def kernel(self, x, y):
        return jnp.sin(2 * np.pi * (y - x))


class WithAField(Bell):
    kernel_radius: float = 0.01


class WithAHelper(Bell):
    def kernel_radius(self):
        return self.width

    def kernel(self, x, y):
        return Bell.kernel(Bell(self.kernel_radius()), x, y)


@pytest.mark.parametrize(
    ("model", "warns"), [(Wider(), False), (WithAField(0.1), True), (WithAHelper(0.1), True)]
)
def test_a_radius_that_was_not_meant_as_one_cuts_nothing(model, warns):
    equation = prepare(model, jnp.sum, np.zeros(2)).equation(4)
    assert "kernel_radius" not in equation.programs
    assert any("`kernel_radius` is ignored" in note for note in equation.notes) == warns
    far = equation.kernel_under({})(jnp.zeros(2), jnp.array([0.3, 0.1]))
    assert all(np.all(leaf != 0) for leaf in jax.tree.leaves(far))


@long
@pytest.mark.parametrize(
    ("model", "dim"),
    [
        (mk.models.HegselmannKrause(0.01), 1),
        (mk.models.Vicsek(radius=0.03), 3),
        (mk.models.ActiveDisks(2048), 3),
    ],
)
def test_ready_models_take_lists_and_keep_their_values(model, dim):
    x = np.random.default_rng(0).uniform(size=(2048, dim)).astype(np.float32)
    found, account = means_by(model, x, "auto")
    assert account.work < 2048**2 / 8
    gaps = x[None, :] - x[:, None]
    gaps[..., :2] -= np.round(gaps[..., :2])
    each = jax.vmap(jax.vmap(model.kernel, (None, 0)), (None, 0))(jnp.zeros(dim), gaps)
    assert_close(found, jax.tree.map(lambda a: a.mean(1), each), 1e-4)


@long
def test_a_checkpoint_without_an_account_goes_on():
    """As one of format 2 is, which summed all pairs."""

    class Kept(Monitor):
        snapshot = None

        def offer(self, name, snapshot, finished):
            self.name, self.snapshot = name, snapshot()

        def restore(self, name):
            assert self.snapshot is None or name == self.name
            return self.snapshot

    def run(pairs, monitor):
        problem = prepare(mk.models.HegselmannKrause(0.02), jnp.sum, lambda key: uniform(key)[:1])
        (term,) = method_for(2048, pairs)._terms(problem, 1)
        return term, Run(term, Placement(), words_of(KEY)).finish(monitor)

    term, first = run("all", kept := Kept())
    again = run("auto", kept)[1]
    np.testing.assert_array_equal(again.means, first.means)
    assert again.account.work.sum() == term.cost
    kept.snapshot = Snapshot(kept.snapshot.step, kept.snapshot.arrays[:2])
    with pytest.raises(ValueError, match="does not fit"):
        run("auto", kept)


class Ring(mk.AbstractModel):
    function: object = eqx.field(static=True)

    def domain(self):
        return mk.domains.Periodic(0.0, 1.0)

    def kernel(self, x, y):
        return self.function(y - x)

    def drift(self, x, law):
        return law.kernel

    def diffusion(self, x, law):
        return 1.0


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda z: z * jnp.exp(-((z / 0.25) ** 2)), True),
        (lambda z: z * jnp.exp(-((z / 0.1) ** 2)), False),
        (lambda z: jnp.sin(6 * np.pi * z), False),
        (jnp.abs, False),
    ],
)
def test_a_kernel_that_jumps_at_half_the_box_is_warned_of(function, jumps, recwarn):
    mk.init(Ring(function), method_for(4, "auto"), x0=[0.5], key=KEY)
    assert any("half the periodic box" in str(each.message) for each in recwarn) == jumps


@long
@pytest.mark.parametrize("method", [method_for(16, "auto"), mk.Adaptive(tol=0.1)])
def test_a_result_warns_of_that_jump(method):
    result = mk.estimate(Ring(jnp.sin), jnp.sum, method, x0=[0.5], key=KEY)
    assert any("half the periodic box" in each for each in result.warnings)


@long
def test_the_two_precisions(dtype):
    model, x = Near(0.1), np.random.default_rng(0).uniform(size=(COUNT, 2)).astype(dtype)
    found = means_by(as_arrays(model, dtype), x, "neighbours")[0]
    assert found["push"].dtype == dtype
    assert_close(found["push"], model.exact(x)["push"], 1e3 * np.finfo(dtype).eps)


@long
def test_on_an_h100_memory_is_linear_and_launches_are_few():
    if reason := h100.why_not():
        pytest.skip(reason)
    method = mk.CAEA(horizon=256, dt=1, particles=250_000, clouds=1, pairs="neighbours")
    found = h100.report_from_host(*method._terms(prepare(Near(0.005), jnp.sum, uniform), 1))
    assert found.launches < 30 and found.mebibytes < 400
