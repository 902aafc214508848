"""Problems drawn from a seed, with answers that no particle had a part in.

Those of one and two dimensions are answered by the density, and linear ones by closed forms. Each
model is written in a coordinate z of order 1, and is then given its units. The draws lean toward
what `Adaptive` has to guess: how fast coefficients vary, how slowly the law relaxes, in which order
biases fall, and over what range a parameter acts. Every fourth draw is extreme in all of those.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import mkvjax as mk
from cases.traps import Trap
from mkvjax.domains import Periodic, Reflecting

KEY = jax.random.key(0)


class InUnits(mk.AbstractModel):
    """The parameter `h` is `usual + reach * tilt`, of which only the tilt acts."""

    unit: float
    origin: float
    time: float
    h: float
    usual: float
    reach: float

    @property
    def tilt(self):
        return (self.h - self.usual) / self.reach

    def z(self, x):
        return (x - self.origin) / self.unit

    def features(self, y):
        return self.z(y)

    def drift(self, x, law):
        return self.unit / self.time * self.force(self.z(x), law)

    def diffusion(self, x, law):
        return self.unit / jnp.sqrt(self.time) * self.noise(self.z(x))


class Line(InUnits):
    """Ripples of the potential, and of the noise, are a height and a number of waves."""

    space: str = eqx.field(static=True)
    coupling: str = eqx.field(static=True)
    wells: float
    strength: float
    ripple: np.ndarray
    flutter: np.ndarray | None

    def domain(self):
        low, high = self.origin - math.pi * self.unit, self.origin + math.pi * self.unit
        if self.space == "ring":
            return Periodic(low, high)
        return {"box": Reflecting(low, high), "half": Reflecting(self.origin, math.inf)}.get(
            self.space
        )

    def features(self, y):
        return jnp.sin(self.z(y)) if self.space == "ring" else self.z(y)

    def kernel(self, x, y):
        gap = self.z(y) - self.z(x)
        return jnp.sin(gap) if self.space == "ring" else gap * jnp.exp(-(gap**2))

    def force(self, z, law):
        if self.space in ("ring", "box"):
            force = self.wells * jnp.sin(2 * z) / 2 + self.tilt * jnp.cos(z)
        else:
            force = -z + self.wells * jnp.tanh(2 * z) + self.tilt
        force += self.ripple[0] * self.ripple[1] * jnp.sin(self.ripple[1] * z)
        if self.coupling == "mean":
            return force + self.strength * law.features * (
                jnp.cos(z) if self.space == "ring" else 1
            )
        return force + (self.strength * law.kernel if self.coupling == "kernel" else 0)

    def noise(self, z):
        if self.flutter is None:
            return 1.0
        return 1 + self.flutter[0] * jnp.cos(self.flutter[1] * z)


class Plane(InUnits):
    """The second coordinate is `speed` times faster, or is a velocity with that friction."""

    link: str = eqx.field(static=True)
    speed: float
    gain: float
    wells: float
    strength: float

    def force(self, z, law):
        slow, fast = z
        force = (
            -slow + self.wells * jnp.tanh(2 * slow) + self.tilt + self.strength * law.features[0]
        )
        if self.link == "velocity":
            return jnp.stack([fast, force - self.speed * fast])
        if self.link == "rotation":
            return jnp.stack([force + self.speed * fast, -fast - self.speed * slow])
        felt = {"linear": fast, "square": fast**2 - 1, "wave": jnp.cos(2 * fast)}[self.link]
        return jnp.stack([force + self.gain * felt, -self.speed * fast])

    def noise(self, z):
        if self.link == "rotation":
            return 1.0
        return jnp.stack([0.0 if self.link == "velocity" else 0.5, jnp.sqrt(2 * self.speed)])


class Linear(InUnits):
    own: np.ndarray
    mean: np.ndarray
    push: np.ndarray
    spread: np.ndarray

    def force(self, z, law):
        return -self.own @ z + self.mean @ law.features + self.tilt * self.push

    def noise(self, z):
        return self.spread


class Phases(InUnits):
    """Several states, from two wells, a steep rate, or a saturating feedback far from its noise."""

    form: str = eqx.field(static=True)
    gain: float
    steepness: float
    sigma: float

    @property
    def range(self):
        """Of the features, which holds every state."""
        ends = {"wells": (-2, 2), "steps": (-5, 5), "rate": (0, 1), "saturating": (-0.1, self.gain)}
        return ends[self.form]

    def features(self, y):
        z = self.z(y)[:1]
        # As people write it, so that its slope can overflow.
        return 1 / (1 + jnp.exp(-self.steepness * z)) if self.form == "rate" else z

    def force(self, z, law):
        m = law.features
        if self.form == "wells":
            return z - z**3 + self.gain * (m - z) + self.tilt
        if self.form == "rate":
            return -z + self.gain * (2 * m - 1) + self.tilt
        if self.form == "steps":
            return (
                -z
                + m
                + self.gain * jnp.sin(self.steepness * m) * jnp.exp(-(m**2) / 8)
                - m / 8
                + self.tilt
            )
        return -z + self.gain * m**2 / (1 + m**2) + self.tilt

    def noise(self, z):
        return self.sigma


class Seen(eqx.Module):
    """An observable of z along a direction, with a feature of this width at this place."""

    kind: str = eqx.field(static=True)
    unit: float
    origin: float
    along: np.ndarray
    at: float = 0.0
    width: float = 1.0

    def __call__(self, x, law):
        z = (x - self.origin) / self.unit @ self.along
        if self.kind == "norm":
            return jnp.abs(law.features @ self.along - self.at)
        u = (z - self.at) / self.width
        kinds = {"jump": u > 0, "bump": jnp.exp(-(u**2)), "wave": jnp.cos(u), "square": u**2}
        return kinds.get(self.kind, u)


class Draw(NamedTuple):
    words: str
    trap: Trap


def between(random, low, high, is_extreme=False):
    """Evenly in its logarithm, or else about `high`."""
    low, high = (0.7 * high, 1.3 * high) if is_extreme else (low, high)
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def units(random, tilt, is_extreme=False):
    unit, reach = between(random, 1e-3, 1e3), between(random, 1e-4, 10)
    origin, usual = (size * random.choice([0, 0, 3, 100]) for size in (unit, reach))
    usual = 1000 * reach if is_extreme else usual
    numbers = unit, origin, between(random, 1e-2, 1e2), usual + reach * tilt, usual, reach
    return [float(np.float32(each)) for each in numbers]


def line(random, is_extreme):
    space = str(random.choice(["free", "free", "ring", "box", "half"]))
    coupling = str(random.choice(["none", "mean", "mean", "kernel"], p=[0.3, 0.3, 0.3, 0.1]))
    waves = np.round([between(random, 2, 24), between(random, 1, 30, is_extreme)])
    ripple = np.array([random.choice([0, 1]) * between(random, 0.03, 0.5), waves[0]])
    flutter = np.array([random.uniform(0.1, 0.6), waves[1]]) if random.random() < 0.6 else None
    wells = random.choice([0, 1]) * random.uniform(0, 2)
    # Beyond this, attraction could make a second state.
    strength = random.uniform(-1, 0.1 if wells or space == "box" else 0.5)
    tilt = random.choice([0, 1]) * random.uniform(-0.3, 0.3)
    return Line(*units(random, tilt, is_extreme), space, coupling, wells, strength, ripple, flutter)


def plane(random, is_extreme):
    link = str(random.choice(["linear", "square", "wave", "velocity", "rotation"]))
    speeds = {"velocity": (0.2, 30), "rotation": (0.3, 20)}.get(link, (1, 500))
    speed = between(random, *speeds, is_extreme)
    gain = between(random, 0.2, 1, is_extreme) * (1 if link == "wave" else speed**0.5 / 2)
    wells, strength = random.choice([0, 1]) * random.uniform(0, 0.8), random.uniform(-1, 0.1)
    numbers = units(random, random.uniform(-0.3, 0.3), is_extreme)
    return Plane(*numbers, link, speed, gain, wells, strength)


def linear(random, is_extreme):
    """Rates over up to three decades, in directions that are turned, with some rotation."""
    dim = int(random.choice([3, 10, 50], p=[0.5, 0.3, 0.2]))
    axes, skew = np.linalg.qr(random.normal(size=(dim, dim)))[0], random.normal(size=(dim, dim))
    rates = np.geomspace(1, between(random, 1, 1e3 if dim < 50 else 30, is_extreme), dim)
    own = axes * rates @ axes.T + random.choice([0, 1]) * (skew - skew.T) / dim**0.5
    mean = random.uniform(-2, 0.8) * np.outer(axes[:, 0], axes[:, 0])
    spread = axes * np.sqrt(rates) ** random.choice([0, 1])
    return Linear(*units(random, random.uniform(-1, 1), is_extreme), own, mean, axes[:, 0], spread)


def moments(model, along, start, time):
    """The mean along a direction, its slope in the tilt, and the variance, of a linear model."""
    whole, covariance = model.own - model.mean, model.spread @ model.spread.T
    covariance = scipy.linalg.solve_continuous_lyapunov(model.own, covariance)
    fades = [0 * m if time is None else scipy.linalg.expm(-m * time) for m in (whole, model.own)]
    slope = (np.eye(len(whole)) - fades[0]) @ np.linalg.solve(whole, model.push)
    covariance = covariance - fades[1] @ covariance @ fades[1].T
    return (
        along @ (fades[0] @ start + model.tilt * slope),
        along @ slope,
        along @ covariance @ along,
    )


def of_a_normal(f, mean, variance):
    m, v = (mean - f.at) / f.width, variance / f.width**2
    return {
        "norm": abs(mean - f.at),
        "jump": (1 + math.erf(m / (2 * v) ** 0.5)) / 2,
        "bump": math.exp(-(m**2) / (1 + 2 * v)) / (1 + 2 * v) ** 0.5,
        "wave": math.cos(m) * math.exp(-v / 2),
        "square": m**2 + v,
    }.get(f.kind, m)


def answer(model, f, x0, tol, question, times):
    """None if the density does not reach a twentieth of `tol`."""
    if isinstance(model, Linear):
        start, found = model.z(np.array(x0)), []
        for time in times or [None]:
            mean, slope, variance = moments(model, f.along, start, time and time / model.time)
            low, value, high = (
                of_a_normal(f, mean + n * 1e-6 * slope, variance) for n in (-1, 0, 1)
            )
            found.append((high - low) / 2e-6 / model.reach if question == "slope" else value)
        return np.array(found if times else found[0])
    trap = Trap(model, f, x0, math.nan, tol / 20, "h" if question == "slope" else None, times)
    try:
        result, value = trap.solved(KEY, mk.FokkerPlanck, max_seconds=60)
    except ValueError:
        return None
    return value if result.converged else None


def drawn(question, seed, number):
    """An "average", a "slope" or a "curve". A draw that has no known answer is drawn again."""
    random = np.random.default_rng([seed, number, len(question), ord(question[0])])
    is_extreme = number % 4 == 3
    while True:
        model = random.choice([line, plane, linear], p=[0.6, 0.2, 0.2])(random, is_extreme)
        dim = len(model.push) if isinstance(model, Linear) else 1 + isinstance(model, Plane)
        along = np.eye(dim)[0] if dim < 3 else model.push + random.normal(size=dim) / dim**0.5
        kinds = ["jump", "bump", "wave", "square", "mean"] + ["norm"] * (question != "slope")
        kind, at = str(random.choice(kinds)), random.uniform(-0.5, 1)
        width = {"bump": between(random, 0.03, 1), "wave": 1 / round(between(random, 1, 8))}
        if kind == "wave" and getattr(model, "flutter", None) is not None:
            width, at = {kind: 1 / model.flutter[1]}, 0.0
        f = Seen(kind, model.unit, model.origin, along, at, width.get(kind, 1.0))
        start = random.uniform(0.1, 3, dim)
        x0 = [float(np.float32(each)) for each in model.origin + model.unit * start]
        times = None
        if question == "curve":
            times = sorted(
                float(np.float32(model.time * between(random, 0.05, 5))) for _ in range(4)
            )
        size = {"jump": 0.5, "bump": 0.5 * width["bump"] ** 0.5 if kind == "bump" else 0}.get(
            kind, 1
        )
        # An extreme draw needs very short steps, and shows a wrong guess at the loosest tolerance.
        tol = size * between(random, 4e-3, 4e-2, is_extreme)
        tol *= max(1, (question == "slope") * 2 / model.reach)  # It binds the average too.
        if kind == "norm" and question == "average" and random.random() < 0.7:
            # At its kink, where the bias falls only as the root of the particles' number.
            centre = answer(model, dataclasses.replace(f, at=-10.0), x0, tol / 10, question, None)
            f = dataclasses.replace(f, at=0.0 if centre is None else float(centre) - 10)
        if (exact := answer(model, f, x0, tol, question, times)) is not None:
            trap = Trap(model, f, x0, exact, tol, "h" if question == "slope" else None, times)
            return Draw(f"{in_words(model)}; f is a {kind} of width {f.width:.2g}", trap)


def drawn_search(seed, number):
    """The model, f, x0 and tol."""
    random = np.random.default_rng([seed, number])
    form = str(random.choice(["wells", "rate", "steps", "saturating"]))
    gain, steepness, sigma, tilt = {
        "wells": (between(random, 0.7, 3), 1.0, random.uniform(0.45, 1.2), 0.1),
        "rate": (between(random, 0.5, 3), between(random, 2, 60), between(random, 0.2, 1.5), 0.3),
        "steps": (between(random, 0.2, 1), between(random, 1, 3), between(random, 0.05, 1), 0.1),
        "saturating": (between(random, 1.5, 8), 1.0, between(random, 0.01, 0.5), 0.03),
    }[form]
    model = Phases(*units(random, tilt * random.uniform(-1, 1)), form, gain, steepness, sigma)
    f = Seen("mean", model.unit, model.origin, np.ones(1))
    return (
        model,
        f,
        [model.origin + model.unit * random.choice([0, 1]) * random.uniform(-2, 2)],
        1e-2,
    )


def in_words(model):
    def shown(value):
        if isinstance(value, np.ndarray) and value.size > 2:
            return f"<{len(value)}>"
        return (
            value
            if value is None or isinstance(value, str)
            else np.array2string(np.asarray(value), precision=3)
        )

    fields = (
        f"{each.name} {shown(getattr(model, each.name))}" for each in dataclasses.fields(model)
    )
    return f"{type(model).__name__}: {', '.join(fields)}"
