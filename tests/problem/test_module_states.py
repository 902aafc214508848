"""Particles that are Equinox modules."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from reference import KEY, model_of

import mkvjax as mk

pytestmark = pytest.mark.filterwarnings("ignore:The step is too long")
METHOD = mk.CAEA(horizon=0.5, dt=0.1, particles=5, clouds=2)


def network(key):
    return eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, use_final_bias=False, key=key)


def loss(net):
    return (net(jnp.array([1.0, -2.0])) - 1) ** 2


def descent(net, law):
    slopes, own = eqx.filter_grad(loss)(net), eqx.filter(net, eqx.is_array)
    return jax.tree.map(lambda g, w, mean: mean - w - g, slopes, own, law.features)


TRAINING = model_of(descent, lambda net, law: 0.3, features=lambda net: net)
WEIGHTS, REST = eqx.partition(network(KEY), eqx.is_array)
FLAT, UNRAVEL = ravel_pytree(WEIGHTS)
BY_HAND = model_of(
    lambda x, law: law.features - x - jax.grad(lambda x: loss(eqx.combine(UNRAVEL(x), REST)))(x),
    lambda x, law: 0.3,
    features=lambda y: y,
)


def flat(nets):
    return jax.vmap(jax.vmap(lambda net: ravel_pytree(net)[0]))(eqx.filter(nets, eqx.is_array))


@pytest.mark.parametrize(
    ("x0", "as_vector"),
    [
        (network(KEY), FLAT),
        (network, lambda key: ravel_pytree(eqx.filter(network(key), eqx.is_array))[0]),
    ],
    ids=["a point", "a draw"],
)
def test_a_network_moves_as_its_weights_would(x0, as_vector):
    nets = mk.simulate(TRAINING, METHOD, x0=x0, key=KEY)
    assert isinstance(nets, eqx.nn.MLP) and nets.layers[0].weight.shape == (2, 5, 3, 2)
    np.testing.assert_allclose(
        flat(nets), mk.simulate(BY_HAND, METHOD, x0=as_vector, key=KEY), atol=1e-5
    )


def test_networks_are_stepped_replaced_and_averaged():
    state = mk.step(TRAINING, mk.init(TRAINING, METHOD, x0=network, key=KEY))
    first = jax.tree.map(lambda a: a[:, [0] * 5] if eqx.is_array(a) else a, state.x)
    state = jax.jit(lambda s: s.replace(x=first))(state)
    np.testing.assert_array_equal(flat(state.x), flat(first))
    method = mk.CAEA(horizon=0.1, dt=0.1, particles=5, clouds=2)
    result = mk.estimate(TRAINING, lambda net: net, method, x0=state, key=KEY)
    np.testing.assert_allclose(ravel_pytree(result.value)[0], flat(first).mean((0, 1)), atol=1e-6)


class Rotor(eqx.Module):
    angle: float
    spin: float


def test_plain_numbers_domains_and_modules_within_dicts():
    def drift(x, law):
        return {"rotors": [Rotor(each.spin, 0.0) for each in x["rotors"]], "clock": 1.0}

    domain = {"rotors": {1: {"angle": mk.domains.Periodic(0, 1)}}}
    model = model_of(drift, lambda x, law: 0.0, domain=lambda: domain)
    x0 = {"rotors": [Rotor(0, 3.0), Rotor(0, 3.0)], "clock": 0}
    end = mk.simulate(model, METHOD, x0=x0, key=KEY)
    found = end["rotors"][0].angle, end["rotors"][1].angle, end["clock"]
    np.testing.assert_allclose([each[1, 2] for each in found], [1.5, 0.5, 0.5], rtol=1e-5)


class Indexed(eqx.Module):
    weights: jax.Array
    order: jax.Array
    gain: float = 2.0


def test_integers_and_settings_stay_as_they_are():
    model = model_of(lambda x, law: Indexed(x.gain * x.weights[x.order], None), lambda x, law: 0.0)
    method = mk.MCA(horizon=1, dt=1, particles=1)
    end = mk.simulate(model, method, x0=Indexed(jnp.array([1.0, 5]), jnp.array([1, 0])), key=KEY)
    assert (end.weights.tolist(), end.order.tolist(), end.gain) == ([[[11, 7]]], [1, 0], 2.0)


class Activated(eqx.Module):
    weight: jax.Array
    activation: object = eqx.field(static=True)


def test_a_static_field_may_be_a_new_function_in_each_draw():
    model = model_of(lambda x, law: Activated(x.activation(x.weight), None), lambda x, law: 0.0)
    method = mk.MCA(horizon=1, dt=1, particles=1)
    end = mk.simulate(
        model, method, x0=lambda key: Activated(jnp.ones(1), lambda w: 2 * w), key=KEY
    )
    assert end.weight.item() == 3


class Broken(eqx.Module):
    scale: jax.Array

    def __call__(self, key):
        raise KeyError("of its own")


@pytest.mark.parametrize(
    ("x0", "error", "words"),
    [
        ((np.ones((3, 2)), np.ones(3)), TypeError, "use a dict, as"),
        (lambda key: (jnp.ones((3, 2)), jnp.ones(3)), TypeError, "use a dict, as"),
        ({"layers": [np.ones((3, 2)), np.ones(3)]}, TypeError, "use a dict, as"),
        (Broken(jnp.ones(2)), KeyError, "of its own"),
        (Indexed(jnp.ones(2), KEY), TypeError, "cannot be a particle's coordinates"),
        (Rotor(0.0, 1.0), ValueError, "drift must return a Rotor with the shapes of x0"),
    ],
)
def test_bad_starts(x0, error, words):
    with pytest.raises(error, match=words):
        mk.simulate(model_of(lambda x, law: jnp.zeros(2)), METHOD, x0=x0, key=KEY)
