import dataclasses
import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import KEY, Mixed, cloud_key, mixed_step, model_of, normals

import mkvjax as mk
from mkvjax._loop.devices import Placement

SHAPE = {"horizon": 1.3, "dt": 0.1, "particles": 6, "clouds": 2}
METHOD = mk.CAEA(**SHAPE)
LINEAR = mk.models.Linear()


def spread(key):
    return jax.random.normal(key, (2,), np.float32)


def scanned(model, state, calls, **options):
    return jax.lax.scan(lambda s, _: (mk.step(model, s, **options), None), state, length=calls)[0]


def test_a_schedule_of_steps_is_the_numpy_loop(dtype):
    lengths, x0 = np.array([0.1, 0.02, 0.0, 0.3, 0.05], dtype), np.array([0.5, -1.0], dtype)
    state = mk.init(Mixed(), METHOD, x0=x0, key=KEY)
    state, _ = jax.lax.scan(lambda s, dt: (mk.step(Mixed(), s, dt=dt), None), state, lengths)
    for cloud in range(2):
        x = np.tile(x0, (6, 1)).astype(float)
        for dt, noise in zip(lengths, normals(cloud_key(cloud), 5, 6, 3), strict=True):
            x = mixed_step(x, x, np.full(6, 1 / 6), noise, float(dt))
        np.testing.assert_allclose(state.x[cloud], x, atol=200 * np.finfo(dtype).eps)
    assert state.x.dtype == state.time.dtype == dtype
    np.testing.assert_allclose(state.time, 0.47, rtol=4 * np.finfo(dtype).eps)


WELL = mk.models.KineticLangevin(lambda q: jnp.sum(q**4))
VARYING = model_of(lambda x, law: jnp.array([x[1], -x[0] - (1 + x[0] ** 2) * x[1]]))
BATCHED = model_of(lambda x, law: law.batch - x, batch=lambda key: jax.random.normal(key, (2,)))
RUNS = {
    "two-point": (LINEAR, mk.MCA(**SHAPE | {"horizon": 3.7}, increments="two-point")),
    "leimkuhler-matthews": (LINEAR, mk.CAEA(**SHAPE, scheme="leimkuhler-matthews")),
    "baoab": (VARYING, mk.CAEA(**SHAPE, scheme="baoab")),
    "exponential": (VARYING, mk.CAEA(**SHAPE, scheme="exponential")),
    "random partners": (mk.models.GaussianAggregation(), mk.CAEA(**SHAPE, batch_size=2)),
    "batches": (BATCHED, METHOD),
    "controls": (LINEAR, mk.CAEA(**SHAPE, controls=True)),
    "a window": (Mixed(), mk.CSAEA(**SHAPE, memory="window", memory_time=0.4)),
}


SLOW = ("exponential", "controls", "random partners", "a window")


@pytest.mark.parametrize(
    ("model", "method"),
    [pytest.param(*run, id=n, marks=[pytest.mark.long] * (n in SLOW)) for n, run in RUNS.items()],
)
def test_steps_give_what_simulate_gives(model, method):
    state = mk.step(model, mk.init(model, method, x0=spread, key=KEY))
    state = mk.step(model, mk.step(model, state, steps=method._steps - 2))
    whole = mk.simulate(model, method, x0=spread, key=KEY)
    np.testing.assert_allclose(state.x, whole, atol=1e-5)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=5))
def test_the_cuts_do_not_matter(cuts):
    first = state = mk.init(LINEAR, METHOD, x0=spread, key=KEY)
    for count in cuts:
        state = TRACED_STEPS(state, count)
    noise = normals(cloud_key(1), sum(cuts), 6, 2) if sum(cuts) else []
    x = np.asarray(first.x[1], float)
    for each in noise:
        x = x + 0.1 * (0.5 * x.mean(0) - x) + 0.1**0.5 * each
    np.testing.assert_allclose(state.x[1], x, atol=1e-5)
    np.testing.assert_allclose(state.time, 0.1 * sum(cuts), rtol=1e-6)


TRACED_STEPS = jax.jit(lambda state, steps: mk.step(LINEAR, state, steps=steps))


@pytest.mark.parametrize("increments", ["gaussian", "two-point"])
def test_single_steps_share_a_draw_and_never_take_a_stale_one(increments):
    one_motion = model_of(lambda x, law: 0 * x, lambda x, law: jnp.zeros((2, 1)))
    first = state = mk.init(
        LINEAR, mk.CAEA(**SHAPE | {"particles": 128}, increments=increments), x0=spread, key=KEY
    )
    for model, steps in [
        (LINEAR, 1),
        (LINEAR, 1),
        (one_motion, 1),
        (LINEAR, 1),
        (LINEAR, 30),
        (LINEAR, 1),
    ]:
        state = mk.step(model, state, steps=steps)
    expected = TRACED_STEPS(mk.step(one_motion, TRACED_STEPS(first, 2)), 32)
    np.testing.assert_allclose(state.x, expected.x, atol=1e-5)


def test_many_steps_from_an_odd_place_span_several_blocks():
    method = mk.MCA(horizon=30.2, dt=0.1, particles=4)
    state = mk.step(LINEAR, mk.step(LINEAR, mk.init(LINEAR, method, x0=[1.0], key=KEY)), steps=301)
    np.testing.assert_allclose(state.x, mk.simulate(LINEAR, method, x0=[1.0], key=KEY), atol=1e-5)


def test_under_while_loop_and_vmap():
    def until(sigma, key):
        model = mk.models.Linear(sigma=sigma)
        state = mk.init(model, METHOD, x0=[1.0], key=key)
        return jax.lax.while_loop(
            lambda s: s.time < sigma - 0.05, lambda s: mk.step(model, s), state
        )

    keys, sigmas = jax.random.split(KEY), [0.3, 0.8]
    states = jax.vmap(until)(jnp.array(sigmas), keys)
    for x, sigma, key in zip(states.x, sigmas, keys, strict=True):
        method = dataclasses.replace(METHOD, horizon=sigma)
        expected = mk.simulate(mk.models.Linear(sigma=sigma), method, x0=[1.0], key=key)
        np.testing.assert_allclose(x, expected, atol=1e-6)
    with pytest.raises(ValueError, match="stack of states"):
        mk.step(LINEAR, states)


@pytest.mark.parametrize("steps", [1, 3])
def test_gradients_in_the_step_the_model_and_the_start(x64, steps):
    def end(values):
        dt, strength, x0 = values
        state = mk.init(Mixed(strength), METHOD, x0=x0 * jnp.ones(2), key=KEY)
        state = scanned(Mixed(strength), state, 6 // steps, dt=dt, steps=steps)
        return jnp.sum(state.x[0] ** 2) + state.time

    def plain(dt, strength, x0):
        x = np.full((6, 2), x0)
        for noise in normals(cloud_key(0), 6, 6, 3):
            gaps = x[:, None] - x[None]
            pull = (gaps * np.exp(-(gaps**2).sum(-1, keepdims=True))).mean(1)
            x = mixed_step(x, x, np.full(6, 1 / 6), noise, dt) - (strength - 0.7) * pull * dt
        return np.sum(x**2) + 6 * dt

    at = np.array([0.07, 0.9, 0.4])
    expected = [(plain(*at + h) - plain(*at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(end))(at), expected, rtol=1e-6)


def test_time_does_not_stall_in_float32():
    still = model_of(lambda x, law: 0 * x, lambda x, law: 0.0)
    state = mk.init(still, mk.MCA(horizon=1, dt=1, particles=1), x0=[0.0], key=KEY)
    state = scanned(still, mk.step(still, state, dt=2.0**20), 100_000, dt=0.01)
    assert state.time == 2**20 + 1000


def test_replaced_particles_go_on_with_the_same_noise():
    state = mk.step(LINEAR, mk.init(LINEAR, METHOD, x0=spread, key=KEY), steps=3)
    x = np.asarray(state.x)[:, [0, 0, 1, 4, 4, 4]]
    after = mk.step(LINEAR, state.replace(x=x))
    expected = (
        x[1] + 0.1 * (0.5 * x[1].mean(0) - x[1]) + 0.1**0.5 * normals(cloud_key(1), 4, 6, 2)[3]
    )
    np.testing.assert_allclose(after.x[1], expected, atol=1e-6)
    assert after.time == np.float32(0.4)


def test_baoab_starts_afresh_with_those_particles_that_were_moved():
    model = mk.models.KineticLangevin(lambda q: jnp.sum(q**4), theta=0.0, temperature=0.0)
    method = mk.CAEA(**SHAPE, scheme="baoab")
    state = mk.step(model, mk.init(model, method, x0=spread, key=KEY), steps=3)
    moved = state.x.at[:, 0].set(jnp.array([0.7, -0.2]))
    after = mk.step(model, state.replace(x=moved))
    np.testing.assert_array_equal(after.x[:, 1:], mk.step(model, state).x[:, 1:])
    fresh = mk.step(model, mk.init(model, method, x0=[0.7, -0.2], key=KEY))
    np.testing.assert_allclose(after.x[:, 0], fresh.x[:, 0], rtol=1e-6)


def test_a_saved_state_goes_on_as_if_it_had_never_stopped():
    model, method = RUNS["baoab"]
    state, file = mk.step(model, mk.init(model, method, x0=spread, key=KEY), 0.07, 3), io.BytesIO()
    eqx.tree_serialise_leaves(file, state)
    like = mk.init(model, method, x0=np.zeros(2, np.float32), key=jax.random.key(99))
    read = eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), like)
    for name in ("x", "time"):
        np.testing.assert_array_equal(*(getattr(mk.step(model, s), name) for s in (read, state)))
    newer = io.BytesIO()
    eqx.tree_serialise_leaves(newer, dataclasses.replace(state, _format=jnp.zeros(2, np.uint8)))
    with pytest.raises(RuntimeError, match="_format"):
        eqx.tree_deserialise_leaves(io.BytesIO(newer.getvalue()), like)


def test_the_stored_format_is_the_documented_one():
    """Written leaf by leaf, as a state that has taken 3 steps, one of them of length 0.25."""
    x, carried = np.ones((2, 1, 256), np.float32), np.full((2, 1, 256), 0.5, np.float32)
    keys, file = np.array([cloud_key(0), cloud_key(1)], np.uint32), io.BytesIO()
    counts = np.int32(3), np.int32(1), np.float32(0.25), np.float32(0)
    drawn = np.int32(0), np.ones((2, 256), np.complex64)
    for leaf in (np.zeros(1, np.uint8), keys, *counts, x, carried, *drawn):
        np.save(file, leaf)
    method = mk.CAEA(**SHAPE | {"particles": 256}, scheme="leimkuhler-matthews")
    like = mk.init(LINEAR, method, x0=[0.0], key=jax.random.key(1))
    state = mk.step(LINEAR, eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), like))
    expected = 0.95 + 0.1**0.5 * (0.5 + normals(cloud_key(1), 4, 256, 1)[3]) / 2
    np.testing.assert_allclose(state.x[1], expected, atol=1e-6)
    np.testing.assert_allclose(state.time, 0.55, rtol=1e-6)


def test_a_state_can_be_donated_and_reuses_no_key_and_no_trace():
    traces = []

    @jax.jit(donate_argnums=0)
    def advance(state, sigma):
        traces.append(sigma)
        return mk.step(mk.models.Linear(sigma=sigma), state, dt=sigma / 10)

    with jax.debug_key_reuse(True):
        for seed in (0, 1):
            state = mk.init(LINEAR, METHOD, x0=spread, key=jax.random.key(seed))
            state = advance(advance(state, 1.0), 2.0)
    assert len(traces) == 1 and state.time == pytest.approx(0.3)


STILL = model_of(lambda x, law: 0 * x, lambda x, law: 0.0)
CLOUDS = np.arange(12, dtype=np.float32).reshape(2, 6, 1)


@pytest.mark.parametrize(
    ("sizes", "options", "expected"),
    [
        ({}, {}, CLOUDS),
        ({}, {"devices": 4, "split": "particles"}, CLOUDS),
        ({"clouds": 5}, {"devices": 2}, CLOUDS[[0, 1, 0, 1, 0]]),
        ({"particles": 3}, {}, CLOUDS[:, ::2]),
        ({"particles": 8}, {}, CLOUDS[:, [0, 1, 2, 3, 4, 5, 0, 1]]),
    ],
)
def test_a_run_goes_on_from_each_cloud_of_a_state(sizes, options, expected):
    state = mk.init(STILL, METHOD, x0=CLOUDS, key=KEY)
    found = mk.simulate(STILL, mk.CAEA(**SHAPE | sizes), x0=state, key=KEY, **options)
    np.testing.assert_array_equal(found, expected)


def test_a_state_gives_new_noise_also_with_its_own_key():
    model = mk.models.Linear(beta=0.0, sigma=2**0.5)
    method = mk.MCA(horizon=1.0, dt=0.02, particles=2048, clouds=4)
    state = mk.init(model, method, x0=[0.0], key=KEY)
    for _ in range(2):
        state = mk.init(model, method, x0=mk.step(model, state, steps=50), key=KEY)
    assert state.time == pytest.approx(2.0)
    exact = (1 - 0.98**300) / 0.99
    found = mk.estimate(model, lambda x: x[0] ** 2, method, x0=state, key=KEY).value
    assert abs(found - exact) < 4 * exact * (2 / 8192) ** 0.5


@pytest.mark.long
def test_adaptive_and_calibrate_keep_to_the_phase_of_a_state():
    model, method = (
        mk.models.Dawson(sigma=0.6),
        mk.CAEA(horizon=2, dt=0.05, particles=256, clouds=4),
    )
    state = mk.step(model, mk.init(model, method, x0=[-1.0], key=KEY), steps=100)
    result = mk.estimate(model, lambda x: x[0], mk.Adaptive(tol=0.02), x0=state, key=KEY)
    grid = np.linspace(-3, 3, 2001)
    mean = -1.0
    for _ in range(200):
        density = np.exp((mean * grid - grid**4 / 4) * 2 / 0.36)
        mean = density @ grid / density.sum()
    assert result.converged and abs(result.value - mean) < 0.04
    fit = mk.calibrate(
        model, lambda x: x[0], method, parameters="sigma", optimiser=optax.sgd(0.1), steps=1,
        targets=-0.5, x0=state, key=KEY,
    )  # fmt: skip
    assert abs(fit.history.averages[0] - mean) < 0.04


STATE = {"x0": [1.0, 0.0], "key": KEY}


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda s: mk.init(LINEAR, mk.Adaptive(tol=0.1), **STATE), "fixed sizes"),
        (lambda s: mk.init(LINEAR, mk.Richardson(**SHAPE), **STATE), "one system"),
        (lambda s: mk.init(LINEAR, mk.CSAEA(**SHAPE, shrink=True), **STATE), "cannot shrink"),
        (lambda s: mk.step(LINEAR, s.x), "must come from mkvjax.init"),
        (lambda s: mk.step(s, LINEAR), "model must be"),
        (lambda s: mk.step(LINEAR, s, dt=-0.1), "not be negative"),
        (lambda s: mk.step(LINEAR, s, dt=np.nan), "finite"),
        (lambda s: mk.step(LINEAR, s, dt=np.ones(3)), "scan over it"),
        (lambda s: mk.step(LINEAR, s, steps=1.5), "whole number"),
        (lambda s: mk.step(LINEAR, s, steps=-1), "whole number"),
        (lambda s: s.replace(x=s.x[0]), r"shape \(2, 6, 2\), got \(6, 2\)"),
        (lambda s: s.replace(x=s.x * np.nan), "finite"),
        (lambda s: mk.step(mk.models.Feller(), s.replace(x=-s.x)), "state.x must lie"),
        (lambda s: mk.step(LINEAR, mk.init(WELL, RUNS["baoab"][1], **STATE)), "kinetic model"),
    ],
)
def test_bad_input(attempt, words):
    with pytest.raises((TypeError, ValueError), match=words):
        attempt(mk.init(LINEAR, METHOD, **STATE))


def test_a_memory_that_is_full_does_not_forget_in_silence():
    model, method = mk.models.GaussianAggregation(), mk.ESAEA(horizon=0.2, dt=0.1)
    state = mk.step(model, mk.init(model, method, **STATE), steps=2)
    with pytest.raises(ValueError, match="room for the 2 steps"):
        mk.step(model, state)
    assert np.isnan(jax.jit(lambda s: mk.step(model, s))(state).x).all()
    with pytest.raises(ValueError, match="views of the law"):
        mk.step(LINEAR, state)
    assert np.isfinite(mk.step(LINEAR, mk.init(LINEAR, method, **STATE), steps=5).x).all()


def test_a_plain_call_names_the_cause_of_a_nan():
    model = model_of(lambda x, law: 0 * jnp.sqrt(x) - 1, lambda x, law: 0.0)
    state = mk.init(model, METHOD, x0=[0.45], key=KEY)
    with pytest.raises(mk.DivergenceError, match=r"time 0.6: drift returned NaN at x = \[-0.0[45]"):
        mk.step(model, state, steps=9)


def test_states_of_their_own_on_each_device():
    def last(keys):
        return scanned(LINEAR, mk.init(LINEAR, METHOD, x0=[1.0], key=keys[0]), 13).x

    keys, mesh = jax.random.split(KEY), jax.sharding.Mesh(jax.devices()[:2], "runs")
    spread = jax.shard_map(
        last, mesh=mesh, in_specs=jax.P("runs"), out_specs=jax.P("runs"), check_vma=False
    )
    expected = [mk.simulate(LINEAR, METHOD, x0=[1.0], key=key) for key in keys]
    np.testing.assert_allclose(jax.jit(spread)(keys), np.concatenate(expected), atol=1e-6)


@pytest.mark.parametrize("particles", [1, 2, 9])
def test_a_gpus_forms_of_a_single_step_give_the_same(monkeypatch, particles):
    method = mk.MCA(horizon=1, dt=0.1, particles=particles, clouds=2)

    def end(strength):
        model = mk.models.GaussianAggregation(strength)
        return jnp.sum(scanned(model, mk.init(model, method, x0=spread, key=KEY), 3).x ** 2)

    monkeypatch.setattr(Placement, "platform", "gpu")
    found = jax.jit(jax.value_and_grad(end))(0.7)
    first = np.asarray(mk.init(LINEAR, method, x0=spread, key=KEY).x, float)

    def plain(strength):
        x = first
        for noise in np.stack([normals(cloud_key(n), 3, particles, 2) for n in (0, 1)], 1):
            gaps = x[:, :, None] - x[:, None]
            pull = (gaps * np.exp(-(gaps**2).sum(-1, keepdims=True) / 2)).mean(2)
            x = x - 0.1 * (x + strength * pull) + 0.1**0.5 * noise
        return np.sum(x**2)

    expected = plain(0.7), (plain(0.701) - plain(0.699)) / 0.002
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
