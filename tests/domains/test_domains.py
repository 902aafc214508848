"""Domains: their geometry, their averages, and what they refuse."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from cases.field import FIELD, VARIANTS, Features, fixed
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY, assert_within, cloud_key, model_of, normals

import mkvjax as mk
from mkvjax.domains import Free, Periodic, Reflecting, Sphere
from mkvjax.domains._space import Space

SHORT = mk.CAEA(horizon=1.6, dt=0.1, particles=8, clouds=2)
PARTS = [Periodic(-1, 2), Reflecting([0.5, -math.inf, 0], [1, 3, math.inf]), Sphere(size=2), Free()]


@jax.jit
def folded(x, y):
    space = Space.of(PARTS, 7, x.dtype)
    return space.fold(x), space.nearest(x, y)


@pytest.mark.parametrize("real", [np.float32, np.float64])
@given(st.lists(st.floats(-40, 40).filter(lambda x: abs(x) > 1e-6), min_size=14, max_size=14))
def test_folding_and_nearest_images(real, numbers):
    x, y = np.array(numbers, real).reshape(2, 7)
    with jax.enable_x64(True):
        found, image = map(np.asarray, folded(x, y))
    assert found.dtype == real and -1 <= found[0] < 2 and 0.5 <= found[1] <= 1
    mirrored = x[1]
    while not 0.5 <= mirrored <= 1:
        mirrored = 1 - mirrored if mirrored < 0.5 else 2 - mirrored
    expected = [mirrored, 3 - abs(x[2] - 3), abs(x[3]), *x[4:6] / np.hypot(*x[4:6]), x[6]]
    slack = 200 * np.finfo(real).eps
    np.testing.assert_allclose(found[1:], expected, atol=slack)
    turns = np.array([found[0] - x[0], image[0] - y[0]]) / 3
    assert np.all(abs(turns - turns.round()) < slack) and abs(image[0] - x[0]) <= 1.5 + slack
    np.testing.assert_array_equal(image[1:], y[1:])


def test_a_path_on_a_product_follows_a_plain_loop(dtype):
    model = model_of(
        drift=lambda x, law: law.kernel + jnp.array([3, -1, 0.5, 0], x.dtype),
        kernel=lambda x, y: (y - x) * jnp.sqrt(y[1]),
        diffusion=lambda x, law: 0.7,
        domain=lambda: [Periodic(0, 1), Reflecting(0), Sphere(size=2)],
    )
    rows = np.random.default_rng(0).uniform(0, 1, (8, 4))
    rows[:, 2:] /= np.linalg.norm(rows[:, 2:], axis=1, keepdims=True)
    x = rows
    for noise in normals(cloud_key(0), 16, 8, 4):
        gaps = x[None] - x[:, None]
        gaps[..., 0] -= gaps[..., 0].round()
        drift = (gaps * np.sqrt(x[None, :, 1:2])).mean(1) + np.array([3, -1, 0.5, 0])
        step, heading = 0.1 * drift + 0.7 * 0.1**0.5 * noise, x[:, 2:]
        heading = heading + step[:, 2:] - heading * (heading * step[:, 2:]).sum(1, keepdims=True)
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        x = np.column_stack([(x + step)[:, 0] % 1, abs(x + step)[:, 1], heading])
    found = mk.simulate(model, SHORT, x0=rows.astype(dtype), key=KEY)[0]
    np.testing.assert_allclose(found, x, atol=1e4 * np.finfo(dtype).eps)


def richardson(case, **changes):
    shape = {"horizon": 60, "dt": 0.02, "particles": 128, "clouds": 16, "burn_in": 10} | changes
    result = mk.estimate(case.model, case.f, mk.Richardson(**shape), x0=case.x0, key=KEY)
    assert np.max(result.stderr) < 0.015 * np.max(case.exact)
    return result


@pytest.mark.parametrize("name", ["wall", "sphere", "stratonovich"])
def test_against_quadrature(name):
    assert_within(richardson(FIELD[name]), FIELD[name].exact)


@pytest.mark.long
@pytest.mark.parametrize("kind", [mk.models.ALDI, mk.models.Stein])
def test_a_sampler_keeps_its_density_on_a_support(kind):
    """A wall between correlated coordinates, a circle and a sphere."""
    cut = VARIANTS["cut-normal-aldi"]

    def log_density(x):
        return cut.model.log_density(x[:2]) + jnp.cos(x[2]) + 2 * x[3]

    model = kind(
        log_density, support=[Reflecting(0), Free(), Periodic(0, 2 * math.pi), Sphere(size=2)]
    )
    angles, heights = np.linspace(0.1, 6, 24), np.random.default_rng(0).uniform(0, 2, (2, 24))
    rows = np.column_stack([*heights, angles, np.cos(3 * angles), np.sin(3 * angles)])
    method = mk.CAEA(horizon=70, dt=0.02, particles=24, clouds=16, burn_in=10)
    f = lambda x: jnp.array([x[0], x[1], jnp.cos(x[2]), x[3]])  # noqa: E731
    result = mk.estimate(model, f, method, x0=rows, key=KEY)
    means = scipy.special.i1([1, 2]) / scipy.special.i0([1, 2])
    assert np.max(result.stderr) < 0.02
    assert_within(result, [*cut.exact, *means], bias=0.015)


def test_uneven_noise_on_a_sphere_is_projected_in_stratonovichs_sense():
    """On the circle, `dA = -sin A o dW1 + 2 cos A o dW2`, whose density is 1 / its noise."""
    model = Features(lambda x, m: 0 * x, fixed(1, 2), space=Sphere())
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    exact = np.average(
        np.cos(angles) ** 2, weights=1 / np.hypot(np.sin(angles), 2 * np.cos(angles))
    )
    case = FIELD["sphere"]._replace(model=model, f=lambda x: x[0] ** 2, x0=[1.0, 0.0], exact=exact)
    assert_within(richardson(case, dt=0.005, horizon=20, burn_in=4), exact)


@pytest.mark.long
@pytest.mark.parametrize("shape", [(), (2,), (2, 5)], ids=str)
def test_stratonovich_noise_is_itos_with_its_correction(shape, dtype):
    """It varies with x directly, and through the kernel."""
    pattern = np.arange(1, 1 + math.prod(shape), dtype=dtype).reshape(shape) / 10
    matrix = pattern if len(shape) == 2 else pattern * np.eye(2, dtype=dtype)

    def scale(x, law):
        return jnp.sin(x[0]) + law.kernel[0]

    def ito_drift(x, law):
        slope = jnp.stack([jnp.cos(x[0]), law.kernel[1]])
        return -x + scale(x, law) * (matrix @ matrix.T) @ slope / 2

    def kernel(x, y):
        return jnp.cos(x[1] - y[1]), -jnp.sin(x[1] - y[1])

    marked = model_of(
        diffusion=lambda x, law: mk.Stratonovich(scale(x, law) * pattern), kernel=kernel
    )
    by_hand = model_of(ito_drift, lambda x, law: scale(x, law) * pattern, kernel=kernel)
    paths = [mk.simulate(m, SHORT, x0=np.ones(2, dtype), key=KEY) for m in (marked, by_hand)]
    np.testing.assert_allclose(*paths, atol=300 * np.finfo(dtype).eps)


class Walled(mk.AbstractModel):
    """Its law is uniform."""

    high: float

    def domain(self):
        return Reflecting(0.0, self.high)

    def drift(self, x, law):
        return 0 * x

    def diffusion(self, x, law):
        return 1.0


@pytest.mark.long
def test_a_bound_is_differentiated_and_swept():
    method = mk.CAEA(horizon=30, dt=0.02, particles=512, clouds=16, burn_in=10)
    found = mk.sensitivity(Walled(2), jnp.square, method, parameters="high", x0=[1.0], key=KEY)
    assert abs(found.value["high"][0] - 4 / 3) < 4 * found.stderr["high"][0] < 0.1
    assert found.warnings == ()
    table = mk.sweep(Walled(2), jnp.square, method, {"model.high": [1, 3]}, x0=[1.0]).table()
    assert np.all(abs(table["value"] - [1 / 3, 3]) < 4 * table["stderr"])


@pytest.mark.long
def test_what_is_not_periodic_jumps_for_a_derivative():
    model = mk.models.DisorderedKuramoto()
    run = {"parameters": "sigma", "x0": [3.0, 0.0], "key": KEY}
    found = mk.sensitivity(model, lambda x: {"x": x[0], "cos": jnp.cos(x[0])}, SHORT, **run)
    assert any("observable jumps (in sigma.x)" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (mk.CSAEA(horizon=1.6, dt=0.1, particles=8, clouds=2), {}),
        (SHORT, {"devices": 3, "split": "particles"}),
    ],
    ids=["self-interacting", "split"],
)
def test_the_model_never_sees_the_outside(method, options):
    model = model_of(
        drift=lambda x, law: law.kernel - 5 * jnp.sqrt(x),
        kernel=lambda x, y: jnp.sqrt(x * y),
        domain=lambda: Reflecting(0, 0.3),
    )
    result = mk.estimate(model, jnp.sqrt, method, x0=[0.0], key=KEY, **options)
    assert 0 < result.value[0] < 0.3**0.5


@pytest.mark.parametrize(
    ("domain", "x0", "message"),
    [
        (lambda: Reflecting(0), [1.0, -1.0], r"coordinate 1 is not in Reflecting\(\[0. 0.\]"),
        (lambda: Reflecting(0), lambda key: jax.random.normal(key, (1,)), "must lie in"),
        (lambda: Sphere(), [[1.0, 0.0], [1.0, 1.0]], r"\[1. 1.\].*not in Sphere"),
        (lambda: [Sphere(), Free()], [1.0, 0.0], "size="),
        (lambda: [Periodic(0, 1)], [1.0, 0.0], "covers 1 coordinates, but x0 has 2"),
        (lambda: Periodic(1, 0), [1.0], "low < high"),
        (lambda: Periodic(0, math.inf), [1.0], "finite bounds"),
        (lambda: Reflecting([0, 0], [1, 1, 1]), [1.0], "must agree"),
        (lambda: [Free(), (0, 1)], [1.0, 0.0], "A domain is an object"),
        (lambda: Sphere, [1.0, 0.0], "A domain is an object"),
    ],
)
def test_bad_domains_and_starts(domain, x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mk.estimate(model_of(domain=domain), jnp.sum, SHORT, x0=x0, key=KEY)


def test_an_older_models_own_domain_is_ignored_with_a_warning():
    class Older(mk.models.Linear):
        domain: tuple = eqx.field(static=True, default=(0.0, 1.0))

    class WithMethod(mk.models.Linear):
        def domain(self, x):
            return x > 0

    plain = mk.estimate(mk.models.Linear(), jnp.sum, SHORT, x0=[5.0], key=KEY)
    for model in (Older(), WithMethod()):
        result = mk.estimate(model, jnp.sum, SHORT, x0=[5.0], key=KEY)
        assert result.value == plain.value and "`domain` is ignored" in result.warnings[0]
