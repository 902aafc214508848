"""What a release is held to. scripts/freeze_release.py records it, and the tests compare."""

import importlib
import inspect
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import typer.main

import mkvjax as mk


def interface(app):
    """Every public name with its parameters and members, the command's flags, the config's keys."""
    owners = {"mk": mk, "mk.models": mk.models, "mk.plots": mk.plots, "mk.domains": mk.domains}
    owners |= {"mk.events": mk.events} if hasattr(mk, "events") else {}
    names = {
        f"{prefix}.{name}": _described(getattr(owner, name))
        for prefix, owner in owners.items()
        for name in owner.__all__
    }
    group = typer.main.get_command(app)
    commands = {
        name: {
            option: {"required": each.required, "default": str(each.default)}
            for each in command.params
            for option in each.opts
        }
        for name, command in {"": group, **group.commands}.items()
    }
    return {"names": names, "commands": commands, "config": _config_keys()}


def _config_keys():
    catalog, observables, overrides, shipped, starts = (
        importlib.import_module(f"mkvjax._studies.config.{name}")
        for name in ("catalog", "observables", "overrides", "shipped", "starts")
    )
    return {
        "keys": list(overrides.KEYS),
        "models": list(catalog.MODELS),
        "methods": list(catalog.METHODS),
        "observables": list(observables.BUILT_IN),
        "density": list(observables.Density.__dataclass_fields__),
        "distributions": list(starts.DISTRIBUTIONS),
        "shipped": list(shipped.shipped_configs()),
    }


def _described(thing):
    if inspect.ismodule(thing) or thing is mk.DivergenceError:
        return {"parameters": {}, "members": []}
    parameters = {
        name: {
            "kind": each.kind.name,
            "place": None if each.kind == each.KEYWORD_ONLY else place,
            "default": None if each.default is each.empty else _text(each.default),
        }
        for place, (name, each) in enumerate(inspect.signature(thing).parameters.items())
    }
    # Only the library builds a result or a law, so their constructors are no promise.
    if thing in (mk.Law, mk.Diagram, mk.StationaryStates) or thing.__name__.endswith("Result"):
        parameters = {}
    members = (
        {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} if inspect.isclass(thing) else ()
    )
    return {"parameters": parameters, "members": sorted(m for m in members if m[0] != "_")}


def _text(default):
    return getattr(default, "__name__", repr(default))


class Everything(mk.AbstractModel):
    """All three views of the law, and constant noise so that every scheme takes it."""

    strength: float = 0.7

    def features(self, y):
        return jnp.sin(y)

    def kernel(self, x, y):
        return (x - y) * jnp.exp(-jnp.sum((x - y) ** 2))

    def drift(self, x, law):
        centre = jnp.sum(law.weights[:, None] * law.particles, axis=0)
        return -x - self.strength * law.kernel + law.features**2 / 2 + centre / 5

    def diffusion(self, x, law):
        return jnp.array([[1.0, 0.5, 0.0], [0.2, 0.0, -0.7]], x.dtype)


def _bowl(x):
    return -jnp.sum((x - 0.5) ** 2) / 2


SHAPE = {"horizon": 4.3, "dt": 0.1, "particles": 10, "clouds": 3}
TIMED = SHAPE | {"burn_in": 0.7}
WINDOW = {"memory": "window", "memory_time": 0.6}
METHODS = {
    "mca": mk.MCA(**SHAPE),
    "ea, tamed": mk.EA(**TIMED, scheme="tamed-euler"),
    "aea, batches, two-point": mk.AEA(**TIMED, batch_size=3, increments="two-point"),
    "c-aea, leimkuhler-matthews": mk.CAEA(**TIMED, scheme="leimkuhler-matthews"),
    "es-aea, full": mk.ESAEA(**TIMED),
    "es-aea, shrinking": mk.ESAEA(horizon=2, dt=0.25, clouds=2, shrink=True, **WINDOW),
    "cs-aea, window": mk.CSAEA(**TIMED, **WINDOW),
    "cs-aea, exponential": mk.CSAEA(**TIMED, memory="exponential", memory_time=0.4),
    "richardson": mk.Richardson(**TIMED),
    "multilevel": mk.Multilevel(**TIMED | {"clouds": (3, 2), "particles": 2}, extrapolate=True),
}


class Confined(Everything):
    space: object = None

    def domain(self):
        return self.space


class Swinging(mk.AbstractModel):
    """A position, its velocity, and a third coordinate that is neither."""

    space: object = None

    def domain(self):
        return self.space

    def features(self, y):
        return y[0]

    def drift(self, x, law):
        return jnp.stack([2 * x[1], law.features / 2 - x[0] ** 3 - 3 * x[1], x[0] - x[2]])

    def diffusion(self, x, law):
        return jnp.array([0.0, 1.0, 0.5], x.dtype)


class Named(mk.AbstractModel):
    """A dict for a state, and Stratonovich's noise."""

    def features(self, y):
        return y["a"]

    def drift(self, x, law):
        return {"a": law.features / 3 - x["a"], "b": x["a"] - x["b"]}

    def diffusion(self, x, law):
        return mk.Stratonovich({"a": jnp.cos(x["a"]), "b": 0.3 * x["b"]})


_RING, _WALLS = mk.domains.Periodic(-1.0, 1.0), mk.domains.Reflecting(0.0, 1.5)
_FLOOR = [mk.domains.Reflecting(0.0, math.inf), mk.domains.Free(size=2)]
_PLANE, _SPACE = [0.6, 0.8], [0.3, -1.0, 0.5]
_FITTED = TIMED | {"horizon": 12.0, "controls": True}
_BY_SCHEME = {
    "euler": (Everything(), _PLANE),
    "tamed-euler": (Everything(), _PLANE),
    "leimkuhler-matthews": (Everything(), _PLANE),
    "baoab": (Swinging(), _SPACE),
    "exponential": (Everything(), _PLANE),
    "runge-kutta": (Everything(), _PLANE),
    "lognormal": (mk.models.Feller(), [0.1]),
}
_BY_DOMAIN = {"periodic": _RING, "reflecting": _WALLS, "sphere": mk.domains.Sphere()}
# A model, a start and a method. Richardson takes a scheme at two steps, and on coupled noise.
RUNS = {
    **{
        f"richardson, {scheme}": (*problem, mk.Richardson(**TIMED, scheme=scheme))
        for scheme, problem in _BY_SCHEME.items()
    },
    **{
        name: (Confined(space=space), _PLANE, mk.CAEA(**TIMED))
        for name, space in (_BY_DOMAIN | {"ring and walls": [_RING, _WALLS]}).items()
    },
    "mca, baoab": (Swinging(), _SPACE, mk.MCA(**SHAPE, scheme="baoab")),
    "bounces, baoab": (Swinging(_FLOOR), _SPACE, mk.CAEA(**TIMED, scheme="baoab")),
    "bounces, euler": (Swinging(_FLOOR), _SPACE, mk.CAEA(**TIMED)),
    "dict, stratonovich": (Named(), {"a": 0.5, "b": [1.0, 2.0]}, mk.CAEA(**TIMED)),
    "rows": (Everything(), np.linspace(-1, 1, 20).reshape(10, 2), mk.CAEA(**TIMED)),
    "uncoupled, tapered": (
        mk.models.Dawson(),
        [1.0],
        mk.Multilevel(**TIMED | {"clouds": (3, 2)}, coupled=False, taper="hann", extrapolate=True),
    ),
    "controls": (mk.models.Dawson(), [1.0], mk.CAEA(**_FITTED)),
    "controls, walls": (mk.models.Feller(), [1.0], mk.CAEA(**_FITTED, scheme="lognormal")),
    "controls, kernel": (mk.models.GaussianAggregation(), [1.0], mk.Richardson(**_FITTED)),
}
OTHERS = ["simulate", "sensitivity", "calibrate", "rbg key"]
_ARGUMENTS = {
    "ALDI": (_bowl,),
    "Stein": (_bowl,),
    "TwoLayerNetwork": (np.array([[-1.0], [0.5]]), np.array([0.3, -0.2])),
}
_STARTS = {
    "Feller": [1.0],
    "MaierSaupe": [0, 0.6, 0.8],
    "Vicsek": [0.2, 0.5, 1.0],
    "IntegrateAndFire": [0.0, 0.0],
    "SystemicRisk": [1.0, 1.0, 0.0],
}


def _squares(x):
    return jnp.concatenate([leaf.ravel() ** 2 for leaf in jax.tree.leaves(x)])


def _numbers(found):
    return {"value": found.value.tolist(), "stderr": found.stderr.tolist(), "cost": found.cost}


def rounding_of(name):
    """Controls are fitted by least squares, which magnifies it."""
    if name.startswith("controls"):
        return 1e-7
    return 1e-11 if name in METHODS or name in RUNS else 2e-5


def values_of(name):
    """The numbers of an entry of `METHODS`, `RUNS` or `OTHERS`, or of a ready model."""
    if name in RUNS:
        model, x0, method = RUNS[name]
        with jax.enable_x64(True):
            return _numbers(mk.estimate(model, _squares, method, x0=x0, key=jax.random.key(11)))
    is_wide = name in METHODS
    dim = 3 if name == "TwoLayerNetwork" else 2

    def x0(key):
        return 0.5 * jax.random.normal(key, (dim,), np.float64 if is_wide else np.float32)

    run, caea = {"x0": x0, "key": jax.random.key(11)}, mk.CAEA(**TIMED | {"dt": 0.02})
    with jax.enable_x64(is_wide):
        if name == "simulate":
            return {"value": mk.simulate(mk.models.Dawson(), caea, every=3.0, **run)[0].tolist()}
        if name == "sensitivity":
            found = mk.sensitivity(mk.models.Dawson(), jnp.square, caea, parameters="sigma", **run)
            return {"value": found.value["sigma"].tolist(), "cost": found.cost}
        if name == "calibrate":
            fit = {"parameters": "sigma", "targets": 0.5, "optimiser": optax.sgd(0.1), "steps": 4}
            found = mk.calibrate(mk.models.Dawson(), jnp.square, caea, **fit, **run)
            return {"value": found.history.parameters["sigma"].tolist(), "cost": found.cost}
        if name == "rbg key":
            name, run = "Dawson", run | {"key": jax.random.key(11, impl="rbg")}
        run["x0"] = _STARTS.get(name, x0)
        model = Everything() if is_wide else getattr(mk.models, name)(*_ARGUMENTS.get(name, ()))
        found = mk.estimate(model, jnp.square, METHODS.get(name, caea), **run)
    return _numbers(found)


def python_sweep(out, power=2):
    method = mk.CAEA(horizon=100, dt=0.01, particles=32, clouds=16, burn_in=10)
    model, grid = mk.models.Linear(beta=0.0), {"model.sigma": [0.5, 1.0]}
    return mk.sweep(model, lambda x: x[0] ** power, method, grid, x0=[1.0], out=out)


def loaded(folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* points are not finished")
        return mk.load(folder)
