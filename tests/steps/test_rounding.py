"""Times and positions that float32 cannot hold exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.field import Features, fixed
from hypothesis import given
from hypothesis import strategies as st

import mkvjax as mk
from mkvjax._loop.schedule import steps_in

KEY = jax.random.key(0)


@given(st.floats(1e-6, 10), st.integers(1, 10**5))
def test_a_float32_step_divides_its_multiples(dt, count):
    single = np.float32(dt)
    assert steps_in(float(count * single), float(single)) == count
    assert steps_in(count * dt, float(single)) == count
    assert steps_in((count + 0.25) * dt, float(single)) == count + 1


def test_a_step_that_is_exact_forgives_nothing():
    assert steps_in(5000.0002, 2.0**-10) == 5_120_001


class Slow(mk.AbstractModel):
    """The second coordinate has a speed, is drawn to a place, and has some noise."""

    speed: float = 0.0
    rate: float = 0.0
    place: float = 0.0
    noise: float = 0.0

    def drift(self, x, law):
        return jnp.stack([-x[0], self.speed + self.rate * (self.place - x[1])])

    def diffusion(self, x, law):
        return jnp.stack([1.0, self.noise])


def loses_steps(model, start, dt, steps, transform=lambda run: run):
    method = mk.MCA(horizon=steps * dt, dt=dt, particles=4, clouds=2)
    result = transform(lambda x0: mk.estimate(model, jnp.sum, method, x0=x0, key=KEY))(
        np.float32([0, start])
    )
    return any("rounding takes" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("model", "start", "dt", "is_lost"),
    [
        (Slow(speed=1.0), 1000.0, 1e-4, True),
        (Slow(speed=-1.0), 2048.0, 1e-5, True),
        (Slow(rate=1e-6, place=2.0), 1.0, 1e-2, True),
        (Slow(rate=1.0, place=1e6, noise=1.0), 1e6, 1e-3, True),
        (Slow(speed=1.0), 0.0, 2.0**-10, False),
        (Slow(speed=1.0, noise=1.0), 1000.0, 1e-4, False),
        (Slow(rate=1.0, place=2.0), 1.0, 1e-2, False),
        (Slow(), 1000.0, 1e-4, False),
    ],
    ids=["clock", "stopped", "slow", "offset", "exact", "dithered", "at-rest", "frozen"],
)
def test_steps_lost_to_rounding_are_named(model, start, dt, is_lost):
    assert loses_steps(model, start, dt, 2**15) == is_lost


def test_they_are_named_under_jit_too():
    assert loses_steps(Slow(speed=1.0), 1000.0, 1e-4, 2**15, jax.jit)


def test_a_position_that_its_velocity_cannot_move():
    model = Features(lambda x, m: [x[1], 1 - x[1]], fixed(0, 1))
    method = mk.MCA(horizon=200, dt=0.01, particles=4, clouds=2, scheme="baoab")
    (warning,) = mk.estimate(model, lambda x: x[0], method, x0=[1e7, 0.0], key=KEY).warnings
    assert "rounding takes" in warning
