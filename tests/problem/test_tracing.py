"""A run computes what the user's functions compute at the time of the call, or refuses them."""

import gc
import random
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY, model_of

import mkvjax as mk
from mkvjax._base import compile
from mkvjax._problem.problem import prepare
from mkvjax._trace.program import Trace

STEP = mk.MCA(horizon=0.125, dt=0.125, particles=2, clouds=2)
PULL = 1.0


def quiet(x, law):
    return 0.0


def moved(model, f=lambda x: x[0], x0=(0.0,)):
    """Eight times the move in one step, which without noise is the drift."""
    return 8 * float(mk.estimate(model, f, STEP, x0=x0, key=KEY).value)


def test_a_changed_global_attribute_or_array_is_read_anew(monkeypatch):
    settings, table = types.SimpleNamespace(pull=0.0), np.zeros(5000, np.float32)
    model = model_of(lambda x, law: PULL + settings.pull + jnp.sum(x[0] + table)[None], quiet)
    assert moved(model) == 1
    monkeypatch.setitem(globals(), "PULL", 2.0)
    assert moved(model) == 2
    settings.pull = 4.0
    assert moved(model) == 6
    table[2501] = 8
    assert moved(model) == 14


def test_a_changed_derivative_rule_is_read_anew():
    slope = [1.0]
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: slope[0] * tangent)

    def gradient():
        model = model_of(lambda x, law: same(x), quiet)
        return jax.grad(lambda x0: mk.estimate(model, jnp.sum, STEP, x0=x0, key=KEY).value)(0.0)

    assert gradient() == 1 + 1 / 8
    slope[0] = 3.0
    assert gradient() == 1 + 3 / 8


def test_callbacks_are_told_apart():
    def through(function):
        def drift(x, law):
            return jax.pure_callback(function, x, x, vmap_method="expand_dims")

        return model_of(drift, quiet)

    assert [moved(through(f)) for f in (np.cos, np.sin, lambda x: x + 2)] == [1, 0, 2]


def test_an_equal_closure_compiles_nothing(programs_made):
    def scaled(weights):
        return moved(model_of(lambda x, law: 1 - x, quiet), lambda x: jnp.sum(weights * x))

    assert scaled(np.ones(3)) == 3
    made = programs_made()
    assert scaled(np.ones(3)) == 3 and scaled(np.full(3, 2.0)) == 6
    assert programs_made() == made


def test_old_programs_are_let_go():
    class Marker:
        pass

    def identity(marker, x):
        return x

    marker = Marker()
    compile.call(identity, marker, np.zeros(1))
    alive = weakref.ref(marker)
    del marker
    for number in range(compile._MOST_PROGRAMS):
        assert alive() is not None
        compile._entry(identity, (), number)
    gc.collect()
    assert alive() is None


PIECES = [
    lambda x: x + 1,
    lambda x: x + 1.0000001,
    lambda x: x**2,
    lambda x: x**3,
    lambda x: x[::-1],
    lambda x: x * np.array([1.0, 2.0]),
    lambda x: x * np.array([1.0, 3.0]),
    lambda x: jax.jit(lambda y: y * np.array([1.0, 2.0]) - y)(x),
    lambda x: jax.jit(lambda y: y * np.array([1.0, 3.0]) - y)(x),
    lambda x: jax.jit(lambda y: y - y * np.array([1.0, 3.0]))(x),
    lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jnp.sin(y), x),
    lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y), x),
    jax.nn.relu,
]
chains = st.lists(st.sampled_from(PIECES), max_size=3)


@given(chains, st.data())
def test_fingerprints_are_equal_just_for_the_same_operations(first, data):
    def fingerprint(chain):
        def function(_, x):
            for piece in chain:
                x = piece(x)
            return x

        return Trace.of(function, None, np.zeros(2, np.float32)).program().fingerprint

    second = first[:-1] + data.draw(chains)[:1]
    assert fingerprint(first) == fingerprint(list(first))
    assert (fingerprint(first) == fingerprint(second)) == (first == second)


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("drift", {"model": model_of(lambda x, law: np.random.randn(1) - x)}),
        ("drift", {"model": model_of(lambda x, law: x * (random.random() < 1e-9))}),
        ("diffusion", {"model": model_of(diffusion=lambda x, law: GENERATOR.random())}),
        ("features", {"model": model_of(features=lambda y: y + random.gauss())}),
        ("kernel", {"model": model_of(kernel=lambda x, y: y * GENERATOR.normal(size=5000))}),
        ("f", {"f": lambda x: x + np.random.default_rng().normal()}),
        ("x0", {"x0": lambda key: np.random.randn(1)}),
    ],
)
def test_a_draw_from_python_is_refused_every_time(name, arguments):
    for _ in range(2):
        with pytest.raises(ValueError, match=rf"^{name} computes something else.*random start"):
            moved(**{"model": model_of()} | arguments)


def test_a_seeded_draw_is_a_constant():
    def drift(x, law):
        np.random.seed(1)
        return np.random.rand(1) + np.random.default_rng(2).random() - x

    expected = np.random.RandomState(1).rand() + np.random.default_rng(2).random()
    assert moved(model_of(drift, quiet)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("function", "index"),
    [
        (lambda x: x[1], 1),
        (lambda x: x[-2], -2),
        (lambda x: x[np.array([0, 3])].sum(), 3),
        (lambda x: jnp.outer(x, x)[0, 2], 2),
        (lambda x: x.at[1].add(1.0)[0], 1),
        (lambda x: jax.jit(lambda y, i: y[i + 1])(x, 1), 2),
        (lambda x: jax.grad(lambda y: y[0] * y[1])(x)[0], 1),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x[1], lambda: x[0]), 1),
    ],
)
def test_an_index_past_the_end_is_refused(function, index):
    with pytest.raises(ValueError, match=f"^f uses index {index} on an axis of size 1"):
        moved(model_of(), function)
    with pytest.raises(ValueError, match=f"^drift uses index {index} "):
        jax.jit(lambda: moved(model_of(lambda x, law: function(x)[None])))()


def test_an_index_that_is_meant_or_computed_is_taken():
    def f(x):
        return x.at[5].get(mode="clip") + x[jnp.argmax(x)] + x[-1] + jnp.roll(x, 3)[0]

    assert moved(model_of(lambda x, law: 1 - x, quiet), f) == 4


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] + jnp.outer(x, x)[jnp.triu_indices(1, 1)].sum(),
        lambda x: jnp.diag(x)[jnp.triu_indices(1)][0],
        lambda x: x.at[3].set(9.0, mode="drop")[0],
        lambda x: jax.jit(lambda y, mode="drop": y.at[np.array([1, 2])].add(9.0, mode=mode))(x)[0],
        lambda x: x[jnp.nonzero(np.ones(1), size=1)][0],
        lambda x: jax.lax.cond(len(x) > 1, lambda: x[1], lambda: x[0]),
    ],
)
def test_an_index_past_the_end_is_taken_if_it_was_asked_for_or_is_jaxs_own(function):
    assert moved(model_of(lambda x, law: 1 - x, quiet), function) == 1


def test_one_mode_excuses_no_other_index():
    with pytest.raises(ValueError, match="uses index 2 "):
        moved(model_of(), lambda x: x.at[3].set(9.0, mode="drop").at[2].set(9.0)[0])


def test_a_sine_never_exceeds_one_and_keeps_its_curvature_there(dtype):
    offsets = np.linspace(-30, 30, 20001) * np.finfo(dtype).eps ** 0.5
    angles = (np.pi / 2 * np.arange(-4, 5)[:, None] + offsets).astype(dtype).ravel()
    equation = prepare(model_of(), lambda x: jnp.sin(x[0]), np.ones(1, dtype)).equation(2)

    def sine(angle):
        return equation.programs["f"](angle[None])

    values, bends = (jax.jit(jax.vmap(each))(angles) for each in (sine, jax.hessian(sine)))
    assert abs(values).max() == 1
    np.testing.assert_allclose(bends, -np.sin(angles), atol=1000 * np.finfo(dtype).eps)
