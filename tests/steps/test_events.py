"""Jumps and barriers, against closed forms."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.in_time import (
    ORDERS,
    Absorbed,
    Firing,
    FlemingViot,
    Jumping,
    bias_at,
    passed,
    without_the_bridge,
)
from reference import KEY, assert_within, model_of
from scipy.stats import norm

import mkvjax as mk
from mkvjax.domains import Free, Periodic, Reflecting, Sphere
from mkvjax.events import Barrier, Jump

long = pytest.mark.long
MANY = mk.MCA(horizon=1, dt=1 / 16, particles=4096, clouds=32)


def curve(model, f, x0, times=(1.0,), **changes):
    return mk.evolve(model, f, dataclasses.replace(MANY, **changes), times=times, x0=x0, key=KEY)


def still(*events, **methods):
    """Nothing but its events moves it."""
    return model_of(lambda x, law: 0 * x, lambda x, law: 0.0, events=lambda: events, **methods)


def stopped(level, drift=lambda x: 0 * x, noise=lambda x: jnp.ones_like(x), **methods):
    """Its last coordinate is 1 until it is absorbed."""

    def living(function):
        return lambda x, law: jnp.pad(function(x[:-1]) * x[-1], (0, 1))

    barrier = Barrier(level, lambda x, law, key: x.at[-1].set(0))
    return model_of(living(drift), living(noise), events=lambda: [barrier], **methods)


def dead(x):
    return 1 - x[-1]


def order_of(name, clouds):
    steps = 2.0 ** -np.arange(4, 7)
    biases = [bias_at(ORDERS[name], dt, clouds) for dt in steps]
    return np.polyfit(np.log(steps), np.log(np.abs(biases)), 1)[0]


def test_a_brownian_motion_is_absorbed_on_the_barrier_at_any_step(dtype):
    times = np.array([0.3, 1.0])
    x0 = np.array([0.5, 1], dtype)
    result = curve(Absorbed(), lambda x: jnp.stack([dead(x), x[0]]), x0, times, dt=0.5)
    assert result.value.dtype == dtype and not result.warnings
    assert_within(result, np.stack([2 * norm.cdf(-0.5 / times**0.5), [0.5, 0.5]], 1))


def test_jumps_count_as_poissons_and_draw_apart(dtype):
    def counted(x, law, key):
        return x + jnp.stack([jnp.ones((), dtype), jax.random.normal(key, dtype=dtype)])

    def moments(x):
        return jnp.stack([x[0], (x[0] == 0).astype(dtype), x[1], x[1] ** 2])

    result = curve(still(Jump(lambda x, law: 2.0, counted)), moments, np.zeros(2, dtype), dt=1 / 32)
    # The last step's second jumps are still to come.
    assert_within(result, [2, math.exp(-2), 0, 2], bias=np.array([1, 0, 0, 1]) * (2 / 32) ** 2)
    assert result.stderr[0, 2] == pytest.approx((2 / 32 / 4096) ** 0.5, rel=0.4)


@long
def test_the_weak_order_at_a_barrier_is_one_and_not_without_the_bridge():
    assert abs(order_of("barrier", 512) - 1) < 0.12
    with without_the_bridge():
        assert order_of("barrier", 512) < 0.7


@long
def test_the_weak_order_with_jumps_is_one():
    assert abs(order_of("jumps", 1024) - 1) < 0.15


@long
@pytest.mark.parametrize("scheme", ["euler", "tamed-euler", "runge-kutta"])
def test_a_barrier_that_moves_in_time(scheme):
    model = stopped(lambda x, law: x[0] - 0.7 * law.time)
    assert_within(curve(model, dead, [1.0, 1.0], scheme=scheme), passed(1, -0.7))


@long
def test_a_slanted_barrier_in_correlated_and_common_noise():
    def living(matrix):
        return lambda x, law: jnp.array([*matrix, [0, 0]]) * x[2]

    barrier = Barrier(lambda x, law: x[0] + 2 * x[1], lambda x, law, key: x.at[2].set(0))
    methods = {"events": lambda: [barrier], "common_diffusion": living([[0, 0.2], [0.1, 0]])}
    model = model_of(lambda x, law: 0 * x, living([[1, 0], [-0.3, 0.4]]), **methods)
    result = curve(model, lambda x: [dead(x), x[0]], [1.0, 0, 1], particles=64, clouds=4096)
    exact = passed(1, 0, 0.4**2 + 0.8**2 + 2 * 0.2**2), 1
    for value, stderr, truth in zip(result.value, result.stderr, exact, strict=True):
        assert abs(value[0] - truth) < 4 * stderr[0]


@long
def test_a_level_that_follows_the_cloud_does_not_see_the_common_noise():
    """The dead go on moving here, so that the mean is the common noise alone."""
    barrier = Barrier(
        lambda x, law: jnp.where(x[1] > 0, 0.5 + x[0] - law.features, 1),
        lambda x, law, key: x.at[1].set(0),
    )
    model = model_of(
        lambda x, law: 0 * x,
        lambda x, law: jnp.array([0.5, 0]),
        common_diffusion=lambda x, law: jnp.array([2.0, 0]),
        features=lambda y: y[0],
        events=lambda: [barrier],
    )
    assert_within(curve(model, dead, [0.0, 1.0]), passed(0.5, 0, 0.25))


@long
@pytest.mark.parametrize("domain", [Reflecting(0.0), Periodic(0.0, 20.0)])
def test_a_barrier_on_a_wall_or_a_seam_is_not_hidden_by_it(domain):
    model = stopped(lambda x, law: x[0], domain=lambda: [domain, Free()])
    assert_within(curve(model, dead, [0.5, 1.0], dt=0.25), passed(0.5))


@long
def test_a_barrier_on_a_circle():
    """Its angle is a Brownian motion, which stops at a right angle on either side."""
    model = stopped(lambda x, law: x[0], domain=lambda: [Sphere(size=2), Free()])
    odd = np.arange(1, 20, 2)
    exact = 1 - np.sum(4 / np.pi / odd * (-1) ** (odd // 2) * np.exp(-(odd**2) / 2))
    assert_within(curve(model, dead, [1.0, 0.0, 1.0], dt=1 / 256), exact, bias=2e-3)


@long
def test_a_period_without_noise_is_not_rounded_to_whole_steps():
    reset = Barrier(lambda x, law: 1 - x[0], lambda x, law, key: jnp.stack([0, x[1] + 1]))
    model = model_of(
        lambda x, law: jnp.array([1 / 0.7, 0]), lambda x, law: 0.0, events=lambda: [reset]
    )
    result = curve(model, lambda x: x, [0.0, 0.0], [7.35], particles=2, clouds=2)
    np.testing.assert_allclose(result.value, [[0.5, 10]], rtol=1e-4)


@long
def test_a_ball_bounces_off_a_barrier_without_noise():
    floor = Barrier(lambda x, law: x[0], lambda x, law, key: x * jnp.array([1, -0.5]))
    model = model_of(
        lambda x, law: jnp.stack([x[1], -2.0]), lambda x, law: 0.0, events=lambda: [floor]
    )
    for scheme in ("euler", "baoab"):
        sizes = {"dt": 1e-3, "particles": 1, "clouds": 2, "scheme": scheme}
        result = curve(model, lambda x: x, [1.0, 0.0], [1.5, 2.25], **sizes)
        np.testing.assert_allclose(result.value, [[0.25, 0], [0.0625, 0]], atol=0.02)


def test_a_barrier_acts_once_on_the_absorbed_and_catches_a_jump_at_once():
    fall = Jump(lambda x, law: 1.0 * (x[1] == 0), lambda x, law, key: x.at[0].add(-2))
    ruin = Barrier(lambda x, law: x[0], lambda x, law, key: x.at[1].add(1))
    result = curve(still(ruin, fall), lambda x: x, [1.0, 0.0], [0.5, 1.0])
    ruined = -np.expm1(-np.array([0.5, 1.0]))
    assert_within(result, np.stack([1 - 2 * ruined, ruined], 1))


@long
def test_a_cascade_of_particles_at_rest():
    """Each that acts lowers the others' levels, up to the first gap in the thresholds."""
    act = Barrier(
        lambda x, law: x[0] - law.features - 0.015 * jnp.minimum(law.time, 1),
        lambda x, law, key: x.at[1].add(1),
    )
    thresholds = np.append(np.arange(1, 41), np.arange(71, 131)) / 100
    x0 = np.stack([thresholds, np.zeros(100)], 1)
    model = still(act, features=lambda y: y[1])
    result = curve(model, lambda x: x[1], x0, [0.5, 8], particles=100, clouds=2)
    np.testing.assert_allclose(result.value, [0, 0.4], atol=1e-6)


@long
def test_a_barrier_in_time_fires_on_schedule():
    tick = Barrier(lambda x, law: x[0] - law.time, lambda x, law, key: x + jnp.array([0.3, 1]))
    result = curve(still(tick), lambda x: x[1], [0.2, 0.0], [0.1, 1.0, 1.9], particles=2, clouds=2)
    np.testing.assert_array_equal(result.value, [0, 3, 6])


@long
def test_competing_jumps_of_a_particle_that_is_a_dict():
    def to(name):
        return lambda x, law, key: x | {"waits": 0.0, name: x[name] + 1}

    jumps = [Jump(lambda x, law, r=r: r * x["waits"], to(n)) for n, r in [("a", 1.0), ("b", 3.0)]]
    zeros = {"waits": 0.0, "a": 0.0, "b": 0.0}
    model = model_of(lambda x, law: zeros, lambda x, law: 0.0, events=lambda: jumps)
    result = curve(
        model, lambda x: jnp.stack([x["a"], x["a"] + x["b"]]), zeros | {"waits": 1.0}, dt=1 / 256
    )
    assert_within(result, -math.expm1(-4) * np.array([1 / 4, 1]), bias=np.array([2e-3, 0]))


@long
@pytest.mark.parametrize(
    "model", [Jumping(), Firing(), FlemingViot()], ids=lambda m: type(m).__name__
)
def test_steps_devices_and_pieces_draw_the_same_events(model):
    x0 = [0.5] * (1 + isinstance(model, Firing))
    method = mk.MCA(horizon=75 / 64, dt=1 / 64, particles=30, clouds=4)
    whole = mk.simulate(model, method, x0=x0, key=KEY)
    state = mk.init(model, method, x0=x0, key=KEY)
    for steps in (1, 37, 37):
        state = mk.step(model, state, steps=steps)
    others = [
        mk.simulate(model, method, x0=x0, key=KEY, devices=4, split=s)
        for s in ("clouds", "particles")
    ]
    for other in (state.x, *others):
        np.testing.assert_allclose(other, whole, atol=1e-4)


@long
def test_coupled_clouds_keep_their_laws_and_stay_close():
    """The corrections telescope, and are far less noisy than a cloud."""
    run = {"times": [1.0], "x0": [0.0], "key": KEY}
    sizes = {"horizon": 1, "particles": 64, "clouds": 4096}

    def square(method):
        return mk.evolve(Jumping(), lambda x: x[0] ** 2, method, **run)

    fine, coarse = (square(mk.MCA(dt=dt, **sizes)) for dt in (1 / 16, 1 / 8))
    both = square(mk.Richardson(dt=1 / 16, in_particles=False, **sizes))
    assert abs(both.value - (2 * fine.value - coarse.value)) < 4 * 6**0.5 * fine.stderr
    assert both.stderr < 1.2 * fine.stderr


def test_a_rate_that_is_too_high_is_told_also_if_it_is_over():
    burst = Jump(lambda x, law: 40.0 * (law.time < 0.5), lambda x, law, key: x + 1)
    (warning,) = curve(still(burst), jnp.sum, [0.0], particles=64).warnings
    assert "rate is too high" in warning


def test_a_start_beyond_a_barrier_is_refused_and_one_that_straddles_it_is_told():
    for method in (MANY, mk.Adaptive(tol=0.1)):
        with pytest.raises(ValueError, match=r"beyond a barrier: events\[0\].level"):
            mk.evolve(Absorbed(), dead, method, times=[1], x0=[-0.1, 1.0], key=KEY)
    (warning,) = curve(Absorbed(), dead, [[0.5, 1.0], [-0.5, 1.0]], particles=64).warnings
    assert "start on or beyond a barrier" in warning


@long
def test_given_clouds_may_hold_the_absorbed_but_no_living_particle_beyond():
    clouds = np.tile([[0.5, 1.0], [-0.1, 0.0]], (2, 32, 1))
    assert not curve(Absorbed(), dead, clouds, particles=64, clouds=2).warnings
    clouds[..., 1] = 1
    warnings = curve(Absorbed(), dead, clouds, particles=64, clouds=2).warnings
    assert any("start on or beyond a barrier" in warning for warning in warnings)


@long
def test_what_is_amiss_is_told_under_jit_and_by_steps():
    def run(x0):
        return curve(Absorbed(), dead, x0, particles=64)

    assert "beyond a barrier" in jax.jit(run)(jnp.array([-0.1, 1.0])).warnings[0]
    state = mk.init(Jumping(100.0), dataclasses.replace(MANY, particles=8), x0=[0.0], key=KEY)
    with pytest.warns(UserWarning, match="rate is too high"):
        mk.step(Jumping(100.0), state)


@long
def test_a_cloud_in_which_all_die_is_told():
    doomed = stopped(lambda x, law: x[0], lambda x: 0 * x - 20)
    (warning,) = curve(doomed, dead, [0.5, 1.0], particles=16).warnings
    assert "Every particle of a cloud has died" in warning
    killed = still(Jump(lambda x, law: 4 * x[0], lambda x, law, key: 0 * x))
    assert "has died" in curve(killed, dead, [1.0], [5.0], particles=16).warnings[0]
    respawning = curve(FlemingViot(), jnp.sum, [0.5], [20.0], dt=4.0, horizon=4.0, particles=16)
    assert "every particle dies in one" in respawning.warnings[0]

    class Herding(Absorbed):
        def features(self, y):
            return y

        def drift(self, x, law):
            return jnp.stack([x[1] * (law.features[0] / law.features[1] - 20), 0])

    with pytest.raises(mk.DivergenceError, match="every particle of a cloud has died"):
        curve(Herding(), dead, [0.5, 1.0], particles=16)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (Jump(lambda x, law: -1.0, lambda x, law, key: x), r"events\[0\].rate returned -1"),
        pytest.param(
            Jump(lambda x, law: 3.0, lambda x, law, key: jnp.log(-x)),
            r"events\[0\].to returned",
            marks=long,
        ),
        pytest.param(
            Barrier(lambda x, law: jnp.log(-x), lambda x, law, key: x),
            r"events\[0\].level returned NaN",
            marks=long,
        ),
    ],
)
def test_an_event_that_makes_no_sense_is_named(event, message):
    with pytest.raises(mk.DivergenceError, match=message):
        curve(still(event), jnp.sum, [1.0], particles=8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Jump(lambda x, law: 1.0, lambda x, law, key: x[0]), r"to returned shape \(\)"),
        (lambda: Jump(lambda x, law: x, lambda x, law, key: x), "rate must return one number"),
        (lambda: Jump(2.0, lambda x, law, key: x), "rate of a Jump must be a function"),
        (lambda: Jump(lambda x, law: 1.0, lambda x, law: x), "lambda x, law, key"),
        (lambda: Barrier(lambda x, law: x[0] > 0, lambda x, law, key: x), "true or false"),
        (lambda: Barrier(lambda x, law: law.kernel[0], lambda x, law, key: x), "reads law.kernel"),
    ],
)
def test_a_malformed_event_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curve(model_of(events=lambda: [make()], kernel=jnp.add), jnp.sum, [1.0, 1.0])


@pytest.mark.parametrize(
    "changes",
    [{"scheme": "leimkuhler-matthews"}, {"scheme": "exponential"}, {"increments": "two-point"}],
)
def test_what_cannot_serve_a_barrier_says_so(changes):
    with pytest.raises(ValueError, match="cannot serve"):
        curve(FlemingViot(), jnp.sum, [0.5], **changes)


@long
def test_a_pathwise_derivative_says_that_it_misses_events():
    method = dataclasses.replace(MANY, particles=256)
    run = {"times": [1.0], "x0": [0.0], "key": KEY}
    slopes = mk.sensitivity(Jumping(), jnp.sum, method, parameters="size", **run)
    assert any("has events" in warning for warning in slopes.warnings)
    # This parameter changes no event's time, so the derivative is right.
    assert abs(slopes.value["size"][0] + 4 * math.expm1(-0.5)) < 4 * slopes.stderr["size"][0] + 0.03

    def mean(size):
        return mk.evolve(Jumping(size=size), jnp.sum, method, **run).value[0]

    for gradient in (jax.grad(mean), jax.jit(jax.grad(mean))):
        with pytest.warns(UserWarning, match="has events"):
            assert gradient(0.25) == pytest.approx(float(slopes.value["size"][0]), rel=1e-3)

    def spread(sigma):
        return mk.step(Absorbed(sigma), state, steps=16).x[..., 0].var()

    state = mk.init(Absorbed(), method, x0=[0.5, 1.0], key=KEY)
    with pytest.warns(UserWarning, match="has events"):
        assert np.isfinite(jax.grad(spread)(1.0))


@long
def test_controls_stand_aside_and_the_likelihood_refuses():
    method = mk.CAEA(horizon=4, dt=1 / 16, particles=32)
    plain, asked = (
        mk.estimate(Jumping(), jnp.sum, dataclasses.replace(method, controls=c), x0=[0.0], key=KEY)
        for c in (None, True)
    )
    assert asked.value == plain.value
    with pytest.raises(ValueError, match="with events or common noise"):
        mk.log_likelihood(Jumping(), np.zeros((2, 3, 1)), [0, 1])


@long
def test_absorbed_particles_go_on_from_a_stored_state(tmp_path):
    begun = mk.init(Absorbed(), MANY, x0=[0.5, 1.0], key=KEY)
    state = mk.step(Absorbed(), begun, steps=8)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    read = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", begun)
    np.testing.assert_array_equal(*(mk.step(Absorbed(), s, steps=8).x for s in (state, read)))
    later = curve(Absorbed(), dead, read, [0.5])
    assert not later.warnings
    assert_within(later, passed(0.5))
