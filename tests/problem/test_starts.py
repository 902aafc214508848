"""Starts from an array of particles, and what is frozen at its start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, model_of

import mkvjax as mk

STILL = model_of(lambda x, law: 0 * x, lambda x, law: 0.0, features=lambda y: y)
ROWS = np.arange(12.0, dtype=np.float32).reshape(6, 2)
SHAPE = {"horizon": 0.2, "dt": 0.1}


@pytest.mark.parametrize("options", [{}, {"devices": 4, "split": "particles"}], ids=str)
def test_as_many_rows_as_particles_are_taken_as_they_are(options):
    found = mk.simulate(STILL, mk.CAEA(**SHAPE, particles=6, clouds=2), x0=ROWS, key=KEY, **options)
    np.testing.assert_array_equal(found, [ROWS, ROWS])


def test_other_clouds_draw_among_the_rows():
    found = np.asarray(mk.simulate(STILL, mk.CAEA(**SHAPE, particles=600), x0=ROWS, key=KEY))
    rows, counts = np.unique(found.reshape(-1, 2), axis=0, return_counts=True)
    np.testing.assert_array_equal(rows, ROWS)
    assert np.all(abs(counts - 1600) < 4 * (9600 * 5 / 36) ** 0.5) and (found[0] != found[1]).any()


@pytest.mark.long
def test_levels_telescope_and_rows_are_differentiated():
    def value(rows):
        method = mk.Multilevel(**SHAPE, particles=6, clouds=(2, 2))
        return mk.estimate(
            STILL, lambda x, law: law.features[0] ** 2, method, x0=rows, key=KEY
        ).value

    found, slope = jax.value_and_grad(value)(ROWS)
    np.testing.assert_allclose(found, 25, rtol=1e-6)
    np.testing.assert_allclose(slope, [[10 / 6, 0]] * 6, atol=1e-5)


@pytest.mark.parametrize(
    ("x0", "message"), [(np.ones((2, 3, 1)), "one cloud"), (ROWS * np.nan, "finite")]
)
def test_bad_arrays(x0, message):
    with pytest.raises(ValueError, match=message):
        mk.simulate(STILL, mk.CAEA(**SHAPE, particles=6), x0=x0, key=KEY)


def test_disorder_is_no_second_phase_but_one_cloud_cannot_measure_it():
    model = model_of(lambda x, law: jnp.array([x[1] - x[0], 0]), lambda x, law: jnp.array([0.1, 0]))
    run = {"x0": lambda key: jax.random.normal(key, (2,)), "key": KEY}
    shape = {"horizon": 60, "dt": 0.1, "particles": 32, "burn_in": 20}
    many, one = (mk.estimate(model, jnp.sum, mk.CAEA(**shape, clouds=n), **run) for n in (32, 1))
    assert many.warnings == () and 0.6 < many.stderr / (2 / 32) < 1.5
    assert any("frozen" in warning for warning in one.warnings)
