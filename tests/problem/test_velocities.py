"""What the trace proves of positions and velocities."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse
from reference import KEY, assert_within, model_of

import mkvjax as mk
from mkvjax._problem.problem import prepare
from mkvjax.domains import Free, Periodic, Reflecting, Sphere

FLOW = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.ones((2, 2)), -np.eye(2)]])
MASSES = np.array([1.0, 2.0])


class Flight(mk.AbstractModel):
    written: object
    mass: float = 2.0

    def features(self, y):
        return y

    def drift(self, x, law):
        return self.written(x, self.mass, law.features)

    def diffusion(self, x, law):
        return jnp.array([0, 0, 1.0, 1.0], x.dtype)


def speed(function):
    return lambda x, m, mean: jnp.concatenate([function(x[2:], m), mean[:2] - x[:2] - x[2:]])


def velocities(model, x0=(1.0, 1.0, 1.0, 1.0)):
    return prepare(model, lambda x: 1.0, x0).equation(8).velocities


@jax.custom_jvp
def twice(v):
    return 2 * v


twice.defjvps(lambda tangent, *_: 2 * tangent)

KINETIC = {
    "arithmetic": speed(lambda v, m: -(v**1 / m - 3 * v) * jnp.sqrt(m) + 0 * v[::-1] + (v - v)),
    "scalars": lambda x, m, mean: jnp.array([x[2], x[-1] / m, -x[0], -x[1]]),
    "set": lambda x, m, mean: (-x).at[:2].set(x[2:]),
    "set by index": lambda x, m, mean: (-x).at[0].set(x[2]).at[jnp.array([1])].set(x[3:]),
    "add": lambda x, m, mean: jnp.zeros(4).at[:2].add(x[2:]).at[2:].subtract(x[:2]).at[0].mul(m),
    "rows": lambda x, m, mean: (jnp.flip(x.reshape(2, 2), 0) * jnp.array([[1], [-1]])).ravel(),
    "gather": lambda x, m, mean: (
        x[np.array([2, 3, 0, 1])] * jnp.take(mean, jnp.arange(4)).at[:2].set(m)
    ),
    "roll": lambda x, m, mean: jnp.where(jnp.arange(4) < 2, jnp.roll(x, 2), jnp.sin(x)),
    "mask": lambda x, m, mean: jnp.tile(x[2:], 2) + jnp.repeat(jnp.arange(2), 2) * jnp.sin(x),
    "pad": lambda x, m, mean: jnp.pad(x[2:], (0, 2)) - jnp.pad(x[:2] ** 3, (2, 0)),
    "matrix": lambda x, m, mean: FLOW @ x + (mean @ FLOW.T).at[:2].set(0),
    "written matrix": lambda x, m, mean: (
        jnp.kron(jnp.array([[0, 1 / m], [-m, -1]]), jnp.eye(2)) @ x
    ),
    "sum": lambda x, m, mean: jnp.sum(FLOW * x[None], 1),
    "hamiltonian": lambda x, m, mean: (
        FLOW @ jax.grad(lambda x: jnp.sum(x[2:] ** 2 / m + jnp.cos(x[:2])))(x)
    ),
    "solve": speed(lambda v, m: jnp.linalg.solve(jnp.diag(m * MASSES), v)),
    "inverse": speed(
        lambda v, m: jnp.linalg.solve(np.diag(MASSES), jnp.linalg.inv(m * jnp.eye(2)) @ v)
    ),
    "calls": speed(jax.jit(jax.checkpoint(lambda v, m: twice(v) / m))),
    "either mass": speed(lambda v, m: jax.lax.cond(m > 1, lambda: v / m, lambda: v)),
    "either force": lambda x, m, mean: jax.lax.cond(
        x[0] > 0, lambda: jnp.append(x[2:] / m, -x[:2]), lambda: jnp.append(x[2:] / m, x[:2] ** 2)
    ),
    "loop": lambda x, m, mean: jax.lax.fori_loop(0, 2, lambda i, y: y.at[i].set(x[i + 2]), -x),
    "map": speed(lambda v, m: jax.lax.map(lambda each: each / m, v)),
    "while": lambda x, m, mean: jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1].at[s[0]].set(x[s[0] + 2])), (0, -x)
    )[1],
    "columns": speed(
        lambda v, m: jax.lax.reshape(jnp.stack([v, v**2]), (2, 2), (1, 0)).T[:1].max(0)
    ),
    "sparse": lambda x, m, mean: sparse.BCOO.fromdense(FLOW, nse=8) @ x,
    "guarded": speed(lambda v, m: jnp.nan_to_num(v / m)),
    "no bounds": speed(lambda v, m: jnp.clip(v, -jnp.inf, jnp.inf)),
}
NOT_KINETIC = {
    "clip": speed(lambda v, m: jnp.clip(v, -4, 4)),
    "far clip": speed(lambda v, m: jax.lax.clamp(-1e9, v, 1e9)),
    "where": speed(lambda v, m: jnp.where(abs(v) < 50, v, 0)),
    "cond": speed(lambda v, m: jax.lax.cond(v.max() < 50, lambda: v, lambda: 2 * v)),
    "tiny cube": speed(lambda v, m: v + 1e-12 * v**3),
    "offset": speed(lambda v, m: v + m),
    "applied": speed(lambda v, m: v + v.at[np.arange(2)].apply(jnp.sin)),
    "summed up": speed(lambda v, m: jnp.cumsum(jnp.append(v.sum(), v))[1:]),
    "rounded": speed(lambda v, m: v.astype(int).astype(v.dtype)),
    "two terms": speed(lambda v, m: np.array([[1, 1e-12], [1e-12, 1]]) @ v),
    "coupled masses": speed(lambda v, m: jnp.linalg.solve(m + jnp.eye(2), v)),
    "added twice": lambda x, m, mean: (
        (-x).at[:2].set(0).at[np.array([0, 0, 1, 1])].add(x[np.array([3, 2, 2, 3])])
    ),
    "far position": lambda x, m, mean: jnp.append(x[2:] * (x[:2] < 50), -x[:2]),
    "far law": lambda x, m, mean: jnp.append(x[2:] + jax.nn.relu(mean[:2] - 50), -x[:2]),
    "moving index": lambda x, m, mean: jnp.append(x[2 + (x[:2] > 50)], -x[:2]),
}


def forces_apart(drift):
    """Else the first two coordinates would be the velocities of the last two."""
    return lambda x, m, mean: drift(x, m, mean) + jnp.append(jnp.zeros(2), mean[:2])


@pytest.mark.parametrize("name", KINETIC)
def test_a_multiple_is_proved_however_it_is_written(name):
    assert velocities(Flight(KINETIC[name])) == ((0, 2), (1, 3))


@pytest.mark.parametrize("name", NOT_KINETIC)
def test_what_is_a_multiple_only_nearby_is_none(name):
    assert velocities(Flight(forces_apart(NOT_KINETIC[name]))) == ()


def test_a_mass_that_moves_far_out_is_not_frozen():
    def with_mass(growth):
        return model_of(lambda x, law: jnp.stack([x[1] / x[2], -x[0] - x[1], growth(x[0])]))

    assert velocities(with_mass(lambda q: 0 * q), np.ones(3)) == ((0, 1),)
    assert velocities(with_mass(lambda q: jax.nn.relu(q - 50)), np.ones(3)) == ()


def test_dicts_domains_and_transformations_change_no_proof(dtype):
    def drift(x, law):
        return {"n": x["n"], "q": x["v"].T, "v": -x["q"].T - x["v"]}

    model = model_of(
        drift,
        lambda x, law: mk.Stratonovich({"n": 1, "q": 0, "v": jnp.cos(x["v"])}),
        domain=lambda: {"n": Sphere(), "q": Periodic(0, 9)},
    )
    x0 = {"n": np.array([0, 1], dtype), "q": np.ones((1, 1), dtype), "v": np.ones((1, 1), dtype)}
    assert velocities(model, x0) == ((2, 3),)
    found = []

    def note(mass):
        found.append(velocities(Flight(KINETIC["scalars"], mass), np.ones(4, dtype)))
        return mass

    jax.jit(jax.vmap(jax.grad(note)))(np.ones(2, dtype))
    assert found == [((0, 2), (1, 3))]


STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a * np.array([0, 2, 1, 0.0]),
    lambda a, b: a[::-1],
    lambda a, b: a[np.array([1, 1, 3, 0])],
    lambda a, b: a.at[1:3].set(b[2:]),
    lambda a, b: a.at[np.array([3, 0, 3])].add(b[:3]),
    lambda a, b: jnp.where(np.array([True, False, False, True]), a, b),
    lambda a, b: jnp.where(a[0] > 1, a, b),
    lambda a, b: jnp.maximum(a, -1),
    lambda a, b: FLOW @ a,
    lambda a, b: jax.lax.pad(a, 0.0, [(-2, -1, 1)]),
    lambda a, b: jnp.outer(a, b)[:, 1],
]


@settings(max_examples=50)
@given(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 2)), min_size=1, max_size=5))
def test_whatever_is_proved_of_a_random_drift_holds_far_and_near(steps):
    def drift(x, law):
        values = [x]
        for step, back in steps:
            values.append(step(values[-1], values[max(0, len(values) - 1 - back)]))
        return values[-1]

    points = np.random.default_rng(0).normal(size=(12, 4)) * np.geomspace(0.1, 30, 12)[:, None]
    is_steady = ~np.any([drift(jnp.asarray(x), None) for x in points], 0)
    points[:, is_steady] = 1.5
    for position, velocity in velocities(model_of(drift)):
        ratios = [drift(jnp.asarray(x), None)[position] / x[velocity] for x in points]
        np.testing.assert_allclose(ratios, ratios[0], rtol=1e-4, atol=1e-5)


def test_the_proof_takes_memory_linear_in_the_dimension():
    dim = 20_000
    equations = [
        prepare(model, jnp.sum, np.ones(dim)).equation(8)
        for model in (mk.models.Dawson(), mk.models.KineticLangevin())
    ]
    tracemalloc.start()
    found = [equation.velocities for equation in equations]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == [(), tuple((q, q + dim // 2) for q in range(dim // 2))]
    assert peak < 1000 * dim


def flight(speed, noise=1.0, **more):
    def drift(x, law):
        return jnp.stack([speed(x[0], x[1]), -x[1]])

    return model_of(drift, lambda x, law: jnp.array([0, noise]), **more)


def test_baoab_refuses_a_clipped_velocity():
    method = mk.CAEA(horizon=1, dt=0.1, particles=2, scheme="baoab")
    with pytest.raises(ValueError, match="for a kinetic model"):
        mk.estimate(flight(lambda q, v: jnp.clip(v, -4, 4)), jnp.sum, method, x0=[0, 0], key=KEY)


def walls():
    return [Reflecting(-1, 1), Free()]


def test_a_clipped_velocity_bounces_and_fills_the_box_evenly():
    model = flight(lambda q, v: jnp.clip(v, -1, 1), 2.0, domain=walls)
    method = mk.CAEA(horizon=40, dt=0.01, particles=64, burn_in=10)
    result = mk.estimate(model, lambda x: x[0] ** 2, method, x0=[0.0, 0.0], key=KEY)
    assert_within(result, 1 / 3)
    assert not result.warnings


@pytest.mark.parametrize(
    ("speed", "is_loud"),
    [
        (lambda q, v: v / jnp.sqrt(1 + v**2), True),
        (lambda q, v: jnp.maximum(v, 0), True),
        (lambda q, v: v * (abs(q) < 50), True),
        (lambda q, v: jax.lax.while_loop(lambda v: v > 50, lambda v: v / 2, v), True),
        (lambda q, v: v - q, False),
        (lambda q, v: 1 - q**2, False),
    ],
)
def test_a_flight_that_does_not_bounce_says_so(speed, is_loud):
    equation = prepare(flight(speed, domain=walls), jnp.sum, np.zeros(2)).equation(2)
    assert equation.bounces == ()
    assert ["does not bounce" in note for note in equation.notes] == [True] * is_loud


@pytest.mark.long
def test_adaptive_integrates_the_clipped_drift_that_was_written():
    """The reference is Euler's scheme in NumPy. The mean is zero, so the interaction drops out."""
    random, dt, (q, v), squares = np.random.default_rng(0), 0.004, np.zeros((2, 4000)), 0
    for step in range(25_000):
        q, v = q + dt * v.clip(-4, 4), v - dt * (q + v) + 10 * dt**0.5 * random.normal(size=len(q))
        squares += q**2 * (step >= 5000) / 20_000
    model = model_of(
        lambda x, law: jnp.stack([jnp.clip(x[1], -4, 4), 0.1 * law.features - x[0] - x[1]]),
        lambda x, law: jnp.array([0, 10.0]),
        features=lambda y: y[0],
    )
    result = mk.estimate(model, lambda x: x[0] ** 2, mk.Adaptive(tol=0.1), x0=[0.0, 0.0], key=KEY)
    error = np.hypot(result.rmse, np.std(squares) / np.sqrt(len(q)))
    assert result.converged and abs(result.value - np.mean(squares)) < 4 * error
