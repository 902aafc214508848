"""The exact mean and variance of each estimator of f(x) = x on the linear example.

The estimator is linear in the start and in the noise. One backward pass (the adjoint of the
Euler scheme) gives every coefficient, in time that does not depend on particles or clouds.
"""

import math

import numpy as np

import mkvjax as mk


def steps_before(time, dt):
    return math.ceil(time / dt - 1e-9)


def mean_and_variance(method, alpha=1.0, beta=0.5, sigma=1.0, x0=1.0):
    if isinstance(method, mk.ESAEA | mk.CSAEA):
        start, squares = _self_interacting(method, alpha, beta)
    else:
        start, squares = _ornstein_uhlenbeck(method, alpha - beta)
        squares /= method.particles
        if isinstance(method, mk.EA):
            # One particle is the cloud's mean plus an independent deviation.
            squares += (1 - 1 / method.particles) * _ornstein_uhlenbeck(method, alpha)[1]
    return start * x0, sigma**2 * method.dt * squares / method.clouds


def _ornstein_uhlenbeck(method, rate):
    """The start's coefficient, and the sum of the squared coefficients of the noise."""
    steps, q = steps_before(method.horizon, method.dt), 1 - rate * method.dt

    def powers(ratio, count):
        return (1 - ratio**count) / (1 - ratio)

    if isinstance(method, mk.MCA):
        return q**steps, powers(q * q, steps)
    first = steps_before(method.burn_in, method.dt)
    count = steps - first
    at_first = powers(q, count) / count
    inside = (count - 2 * powers(q, count) + powers(q * q, count)) / (count * (1 - q)) ** 2
    return q**first * at_first, inside + at_first**2 * powers(q * q, first)


def _self_interacting(method, alpha, beta):
    dt = method.dt
    steps, first = steps_before(method.horizon, dt), steps_before(method.burn_in, dt)
    alive = np.full(steps, method.particles)
    if method.shrink:
        alive = -(-steps_before(method.particles, dt) // np.arange(1, steps + 1))
    # Particles that die together have the same coefficients, and form one class.
    ranks = np.unique(alive)
    sizes = np.diff(ranks, prepend=0).astype(float)
    total = (lambda each: float(sizes @ each)) if method.shrink else (lambda each: size * each)
    size, ranks, alive = float(sizes[0]), ranks if method.shrink else 0, alive.tolist()

    window = round(method.memory_time / dt) if method.memory == "window" else steps
    fade = math.exp(-dt / method.memory_time) if method.memory == "exponential" else 1.0
    adjoint = pull = 0.0 * ranks
    squares, shares = 0.0, [0.0] * steps
    for k in reversed(range(steps)):
        squares += total(adjoint * adjoint)
        mass = min(k + 1, window) if fade == 1 else (1 - fade ** (k + 1)) / (1 - fade)
        shares[k] = beta * dt * total(adjoint) / (alive[k] * mass)
        pull = fade * pull + (ranks <= alive[k]) * shares[k]
        if k + window < steps:
            pull = pull - (ranks <= alive[k + window]) * shares[k + window]
        observed = (ranks <= alive[k]) * (k >= first) / (alive[k] * (steps - first))
        adjoint = observed + (1 - alpha * dt) * adjoint + pull
    return total(adjoint), squares
