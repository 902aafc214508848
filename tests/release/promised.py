"""What a release is held to. scripts/freeze_release.py records it, and the tests compare."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import typer.main

import mkvjax as mk


def interface(app, config_keys):
    """Every public name with its parameters and members, the command's flags, the config's keys."""
    owners = {"mk": mk, "mk.models": mk.models, "mk.plots": mk.plots}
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
    return {"names": names, "commands": commands, "config": config_keys}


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
    if thing is mk.Law or thing.__name__.endswith("Result"):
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
_ARGUMENTS = {
    "ALDI": (_bowl,),
    "Stein": (_bowl,),
    "TwoLayerNetwork": (np.array([[-1.0], [0.5]]), np.array([0.3, -0.2])),
}


def values_of(name):
    """The numbers of a method of `METHODS`, of a ready model, or of another entry point."""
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
        if name == "rbg key":
            name, run = "Dawson", run | {"key": jax.random.key(11, impl="rbg")}
        model = Everything() if is_wide else getattr(mk.models, name)(*_ARGUMENTS.get(name, ()))
        found = mk.estimate(model, jnp.square, METHODS.get(name, caea), **run)
    return {"value": found.value.tolist(), "stderr": found.stderr.tolist(), "cost": found.cost}


def python_sweep(out, power=2):
    method = mk.CAEA(horizon=100, dt=0.01, particles=32, clouds=16, burn_in=10)
    model, grid = mk.models.Linear(beta=0.0), {"model.sigma": [0.5, 1.0]}
    return mk.sweep(model, lambda x: x[0] ** power, method, grid, x0=[1.0], out=out)


def loaded(folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* points are not finished")
        return mk.load(folder)
