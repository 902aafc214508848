"""A state that is a dict of arrays gives what the same equation gives on one vector."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import KEY

import mkvjax as mk
from mkvjax.domains import Free, Periodic

METHOD = mk.CAEA(horizon=1, dt=0.05, particles=8, clouds=2)


class Named(mk.AbstractModel):
    sigma: float = 0.5

    def domain(self):
        return {"angle": Periodic(0.0, 1.0)}

    def features(self, y):
        return y["place"]

    def kernel(self, x, y):
        return y["angle"] - x["angle"]

    def drift(self, x, law):
        spread = law.weights @ law.particles["place"][:, 1] ** 2
        return {"place": law.features / 2 - x["place"] * (1 + spread), "angle": law.kernel}

    def diffusion(self, x, law):
        return {"place": self.sigma, "angle": 2 * self.sigma}


class Flat(mk.AbstractModel):
    sigma: float = 0.5

    def domain(self):
        return [Periodic(0.0, 1.0), Free(size=2)]

    def features(self, y):
        return y[1:]

    def kernel(self, x, y):
        return y[:1] - x[:1]

    def drift(self, x, law):
        spread = law.weights @ law.particles[:, 2] ** 2
        return jnp.concatenate([law.kernel, law.features / 2 - x[1:] * (1 + spread)])

    def diffusion(self, x, law):
        return self.sigma * np.array([2, 1, 1], x.dtype)


X0 = {"place": [1.0, 2.0], "angle": 0.25}


def test_paths_are_those_of_the_vector(dtype):
    run = {"key": KEY, "every": 0.5}
    named = mk.simulate(Named(), METHOD, x0=X0 | {"place": np.array([1, 2], dtype)}, **run)
    flat = mk.simulate(Flat(), METHOD, x0=np.array([0.25, 1, 2], dtype), **run)
    assert named["angle"].shape == (2, 3, 8) and named["place"].dtype == dtype
    np.testing.assert_allclose(named["angle"], flat[..., 0], atol=1e-5)
    np.testing.assert_allclose(named["place"], flat[..., 1:], atol=1e-5)


@pytest.mark.long
def test_parameters_keep_their_names_and_a_start_may_be_random():
    def named(key):
        return {"place": jax.random.normal(key, (2,)), "angle": 0.25}

    def flat(key):
        return jnp.append(0.25, jax.random.normal(key, (2,)))

    run = {"parameters": "sigma", "key": KEY}
    ours = mk.sensitivity(Named(), lambda x: x["place"] ** 2, METHOD, x0=named, **run)
    plain = mk.sensitivity(Flat(), lambda x: x[1:] ** 2, METHOD, x0=flat, **run)
    np.testing.assert_allclose(ours.value["sigma"], plain.value["sigma"], rtol=1e-3)

    def total(sigma):
        return mk.estimate(Named(sigma), lambda x: x["place"] ** 2, METHOD, x0=named, key=KEY).value

    assert jax.grad(lambda s: total(s)[0])(0.5) == pytest.approx(
        float(plain.value["sigma"][0]), rel=1e-3
    )


class Pair(mk.AbstractModel):
    """Each entry has the variance `sigma^2 / 2`, and the mean 0."""

    sigma: float = 1.0
    change: object = eqx.field(static=True, default=lambda drift: drift)
    noise: object = eqx.field(static=True, default=lambda sigma: sigma)

    def features(self, y):
        return y

    def drift(self, x, law):
        return self.change(jax.tree.map(lambda own, mean: mean / 2 - own, x, law.features))

    def diffusion(self, x, law):
        return self.noise(self.sigma)


NESTED = {"u": 1.0, "v": {"w": np.ones((1, 2))}}


def square(x):
    return x["v"]["w"][0, 1] ** 2


@pytest.mark.long
def test_every_entry_point_takes_a_dict(tmp_path):
    run = {"x0": NESTED, "key": KEY}
    result = mk.estimate(Pair(), square, mk.Adaptive(tol=1e-2), **run)
    assert result.converged and abs(result.value - 0.5) < 0.03
    (state,) = mk.stationary_states(Pair(), square, tol=1e-2, solver="particles", **run)
    assert state.stable and abs(state.value - 0.5) < 0.03 and abs(state.features["u"]) < 0.03
    method = mk.CAEA(horizon=40, dt=0.02, particles=64, burn_in=10)
    (point,) = mk.sweep(Pair(), square, method, {"model.sigma": [2.0]}, x0=NESTED, out=tmp_path)
    assert abs(point.estimates["f"].value - 2) < 0.1
    aim = {"loss": lambda _, model: (model.sigma - 3) ** 2, "optimiser": optax.sgd(0.25)}
    fit = mk.calibrate(Pair(), square, METHOD, parameters="sigma", steps=20, **aim, **run)
    assert fit.model.sigma == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "x0", "words"),
    [
        (Pair(change=lambda drift: {"u": drift["u"]}), NESTED, "drift must return a dict"),
        (Pair(change=lambda drift: drift | {"u": jnp.ones(2)}), NESTED, r"got .'u': \(2,\)"),
        (Pair(noise=lambda sigma: jnp.ones(3)), NESTED, "diffusion must return one number, or"),
        (Pair(), {"u": np.nan}, "x0 must be finite"),
        (Pair(), {}, "x0 as a dict"),
        (Pair(), {"u": "one"}, "x0 "),
        (Named(), {"place": 1.0, "turn": 0.0}, "domain has an entry 'angle'"),
        (Flat(), X0, "give the domain as a dict"),
    ],
)
def test_what_does_not_have_the_structure_is_refused(model, x0, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mk.estimate(model, lambda x: x, METHOD, x0=x0, key=KEY)
