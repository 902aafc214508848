"""However a run is carried out, it gives the same: transformed, on devices, or resumed."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from reference import KEY, assert_within, model_of

import mkvjax as mk
from mkvjax._api.estimate import solve
from mkvjax._base.monitor import Monitor
from mkvjax._loop import driver
from mkvjax._loop.devices import Placement
from mkvjax._problem.problem import prepare

DT = 0.125
QUICKLY = {"xla_backend_optimization_level": 0}
KINDS = mk.MCA, mk.EA, mk.CAEA, mk.ESAEA, mk.CSAEA, mk.Richardson, mk.Multilevel


class Both(mk.AbstractModel):
    pull: float = 0.9

    def features(self, y):
        return jnp.sin(y)

    def kernel(self, x, y):
        return jnp.tanh(y - x)

    def drift(self, x, law):
        return self.pull * law.features + law.kernel / 2 - x

    def diffusion(self, x, law):
        return 0.3


@st.composite
def methods(draw, kind):
    # No count fills its blocks, or the segments of a transformed run.
    steps, is_short = draw(st.sampled_from([7, 23, 131, 331])), False
    options = {
        "particles": draw(st.sampled_from([2, 4, 10])),
        "clouds": draw(st.integers(2, 5)),
        "scheme": draw(st.sampled_from(["tamed-euler", "leimkuhler-matthews", "euler"])),
    }
    if kind is not mk.Richardson:
        options["increments"] = draw(st.sampled_from(["two-point", "gaussian"]))
    if kind in (mk.ESAEA, mk.CSAEA):
        options["memory"] = draw(st.sampled_from(["window", "exponential", "full"]))
        options["memory_time"] = None if options["memory"] == "full" else 5 * DT
        is_short = options["shrink"] = kind is mk.ESAEA
    else:
        options["batch_size"] = draw(st.sampled_from([None, 2]))
    if kind is mk.Multilevel:
        options |= {"clouds": (options["clouds"], 2), "extrapolate": draw(st.booleans())}
    if kind is not mk.MCA:
        options["burn_in"] = draw(st.integers(0, 3)) * DT
    if is_short:
        options["particles"] = 1
    return kind(horizon=(steps + 22 * is_short) * DT, dt=DT, **options)


class Stopper(Monitor):
    """Keeps every snapshot, and stops the run at one of them."""

    def __init__(self, offers):
        self.saved, self.offers = {}, offers

    def restore(self, name):
        return self.saved.get(name)

    def offer(self, name, snapshot, finished):
        self.saved[name], self.offers = snapshot(), self.offers - 1
        if self.offers == 0:
            raise KeyboardInterrupt


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3, phases=[Phase.generate])
@given(data=st.data())
@pytest.mark.long
def test_plain_transformed_spread_and_resumed_runs_agree(kind, data):
    method, dim = data.draw(methods(kind)), data.draw(st.integers(1, 2))
    dtype = data.draw(st.sampled_from([np.float64, np.float32]))
    make = Both if data.draw(st.booleans()) else lambda pull: mk.models.Linear(beta=pull)
    x0 = np.arange(1, dim + 1, dtype=dtype)

    def run(pull, **options):
        return mk.estimate(make(pull), jnp.square, method, x0=x0, key=KEY, **options)

    with jax.enable_x64(True), pytest.MonkeyPatch.context() as patch:
        plain = run(0.9)
        others = [jax.jit(run, compiler_options=QUICKLY)(0.9)]
        can_split = kind in (mk.MCA, mk.EA, mk.CAEA) and method.batch_size is None
        others.append(run(0.9, devices=3, split="particles" if can_split else "clouds"))
        for other in others:
            close = {"rtol": 1e3 * np.finfo(dtype).eps, "atol": 100 * np.finfo(dtype).eps}
            chex.assert_trees_all_close(
                *((each.value, each.stderr, each.running.value) for each in (other, plain)), **close
            )
            assert other.cost == plain.cost

        patch.setattr(driver, "_SHORTEST_CALL", 1)
        patch.setattr(driver, "_PIECE_SECONDS", 0)
        arguments = prepare(make(0.9), jnp.square, x0), method, KEY, Placement()
        stopper = Stopper(data.draw(st.integers(1, 2)))
        with pytest.raises(KeyboardInterrupt):
            solve(*arguments, stopper)
        chex.assert_trees_all_equal(solve(*arguments, stopper), plain)


@pytest.mark.long
def test_steps_that_only_pad_a_block_enter_no_memory():
    method = mk.CSAEA(horizon=20, dt=0.1, particles=1, clouds=64, shrink=True)

    def mean(beta, sigma):
        model = mk.models.Linear(alpha=1.0, beta=beta, sigma=sigma)
        return mk.estimate(model, lambda x: x[0], method, x0=[1.0], key=KEY).value

    def exact(beta):
        path = [1.0]
        for _ in range(199):
            path.append(path[-1] + 0.1 * (beta * np.mean(path) - path[-1]))
        return np.mean(path)

    value, slope = jax.jit(jax.value_and_grad(mean), compiler_options=QUICKLY)(0.9, 0.0)
    assert value == pytest.approx(exact(0.9), rel=1e-5)
    assert slope == pytest.approx(exact(0.9 + 1e-20j).imag / 1e-20, rel=1e-4)


@pytest.mark.parametrize("x0", [0.0, 25.0, 100.0])
def test_a_window_forgets_the_rounding_of_its_start(x0):
    method = mk.CSAEA(
        horizon=200, dt=0.01, particles=8, clouds=64, burn_in=50, memory="window", memory_time=1
    )
    model = model_of(features=jnp.exp)
    result = mk.estimate(model, lambda x, law: law.features, method, x0=[x0], key=KEY)
    assert_within(result, np.exp(0.5 / (2 - 0.01)))
    assert result.stderr < 0.006


SMALL = mk.CAEA(horizon=1, dt=DT, particles=8, clouds=3)


def small(pull=0.9, method=SMALL, key=KEY, **options):
    return mk.estimate(Both(pull), jnp.sum, method, x0=[1.0], key=key, **options).value


@pytest.mark.long
@pytest.mark.parametrize("setting", [jax.disable_jit, jax.debug_nans, jax.debug_infs])
def test_debugging_settings_change_nothing(setting):
    def everything():
        single = small(method=mk.MCA(horizon=1, dt=DT, particles=8))
        assert jax.grad(small)(0.9, mk.MCA(horizon=1, dt=DT, particles=8)) > 0
        return [single, *jax.value_and_grad(small)(0.9), small(method=mk.Adaptive(tol=0.1))]

    with setting(True):
        found = everything()
    np.testing.assert_allclose(found, everything(), rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_users_own_mesh_changes_nothing(kind):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (kind, kind))
    pull, key = jax.device_put((np.float32(0.9), KEY), NamedSharding(mesh, PartitionSpec()))
    value, slope = jax.value_and_grad(small)(0.9)
    for devices in (None, 2, "all"):
        assert float(small(pull, key=key, devices=devices)) == pytest.approx(float(value), rel=1e-5)
        with jax.set_mesh(mesh):
            assert float(small(pull, devices=devices)) == pytest.approx(float(value), rel=1e-5)
    # Outside an explicit mesh, JAX itself cannot differentiate what lives on it.
    for context in [mesh, None][: 1 + (kind == AxisType.Auto)]:
        with jax.set_mesh(context):
            for devices in (None, "all"):
                gradient = jax.grad(lambda pull, devices=devices: small(pull, devices=devices))
                for version in (gradient, jax.jit(gradient)):
                    assert float(version(pull)) == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.parametrize(
    "name", ["threefry2x32", "rbg", "unsafe_rbg", "philox2x32", "philox4x32", "threefry4x32"]
)
def test_every_kind_of_key_is_taken(name):
    first, second = (jax.random.key(seed, impl=name) for seed in (1, 2))
    assert small(key=first) == small(key=jax.random.key_data(first)) != small(key=second)
    with jax.default_prng_impl(name):
        assert small(key=jax.random.key(1)) == small(key=first)


@pytest.mark.long
def test_a_hessian_passes_through_a_distance(x64):
    method = dataclasses.replace(SMALL, horizon=3 * DT, clouds=1)

    class Near(Both):
        def kernel(self, x, y):
            return (y - x) * jnp.exp(-self.pull * jnp.linalg.norm(x - y))

    def value(pull):
        return mk.estimate(Near(pull), lambda x: x @ x, method, x0=np.ones(2), key=KEY).value

    curvature = jax.jit(jax.hessian(value), compiler_options=QUICKLY)(0.9)
    expected = (value(0.901) - 2 * value(0.9) + value(0.899)) / 1e-6
    assert curvature == pytest.approx(float(expected), rel=1e-4)
