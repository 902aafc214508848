"""Other ways to move a large cloud with a short kernel on the periodic unit square.

Each takes the steps of clouds.py, and returns something to call that waits for its result.
"""

import jax
import jax.numpy as jnp
import numpy as np


def numba_cells(x, radius, strength, kick, steps):
    """A cell list that is rebuilt in each step. Its noise is drawn ahead, and not timed."""
    import numba

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def run(xs, ys, noise, radius, strength):
        count, side = len(xs), int(1 / radius)
        one, half, zero = np.float32(1), np.float32(0.5), np.float32(0)
        for step in range(len(noise)):
            cells = np.minimum((xs * side).astype(np.int32), side - 1) * side
            cells += np.minimum((ys * side).astype(np.int32), side - 1)
            starts = np.zeros(side * side + 1, np.int32)
            for cell in cells:
                starts[cell + 1] += 1
            starts = np.cumsum(starts)
            free, a, b = starts.copy(), np.empty_like(xs), np.empty_like(ys)
            for i in range(count):
                a[free[cells[i]]], b[free[cells[i]]] = xs[i], ys[i]
                free[cells[i]] += 1
            for cell in numba.prange(side * side):
                row, column = np.int64(cell) // side, np.int64(cell) % side
                for i in range(starts[cell], starts[cell + 1]):
                    u = v = zero
                    for move in range(9):
                        other = (row + move // 3 - 1) % side * side + (column + move % 3 - 1) % side
                        for j in range(starts[other], starts[other + 1]):
                            p, q = a[i] - a[j], b[i] - b[j]
                            p, q = p - np.floor(p + half), q - np.floor(q + half)
                            weight = max(one - (p * p + q * q) / (radius * radius), zero) ** 2
                            u, v = u + p * weight, v + q * weight
                    p = a[i] + strength * u + noise[step, 0, i]
                    q = b[i] + strength * v + noise[step, 1, i]
                    xs[i], ys[i] = p - np.floor(p), q - np.floor(q)
        return xs

    noise = (kick * np.random.default_rng(0).normal(size=(steps, 2, len(x)))).astype(np.float32)
    numbers = np.float32(radius), np.float32(strength)
    return lambda: run(x[:, 0].copy(), x[:, 1].copy(), noise, *numbers)


def jax_md_lists(x, radius, strength, kick, steps, skin):
    """An ordered sparse list with a skin, in radii, which JAX MD rebuilds when it must."""
    from jax_md import partition, smap, space

    displacement, shift = space.periodic(1.0)
    kind = partition.OrderedSparse
    lists = partition.neighbor_list(displacement, 1.0, radius, skin * radius, format=kind)

    def potential(distance):
        return radius**2 / 6 * jnp.maximum(1 - distance**2 / radius**2, 0) ** 3

    energy = smap.pair_neighbor_list(potential, space.metric(displacement))

    def step(state, key):
        x, near = state[0], state[1].update(state[0])
        push = -strength * jax.grad(energy)(x, near)
        return (shift(x, push + kick * jax.random.normal(key, x.shape)), near), None

    run = jax.jit(lambda *state: jax.lax.scan(step, state, jax.random.split(key, steps))[0])
    key, begun = jax.random.key(0), (jnp.asarray(x), lists.allocate(jnp.asarray(x)))

    def waited():
        end, near = run(*begun)
        assert not near.did_buffer_overflow
        return end.block_until_ready()

    return waited


def numba_smooth(x, width):
    """The smooth kernel's force alone, over all pairs."""
    import numba

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def force(xs, ys, rate):
        result, half = np.empty((len(xs), 2), np.float32), np.float32(0.5)
        for i in numba.prange(len(xs)):
            u = v = np.float32(0)
            for j in range(len(xs)):
                p, q = xs[i] - xs[j], ys[i] - ys[j]
                p, q = p - np.floor(p + half), q - np.floor(q + half)
                weight = np.exp(-rate * (p * p + q * q))
                u, v = u + p * weight, v + q * weight
            result[i, 0], result[i, 1] = u, v
        return result

    columns = x[:, 0].copy(), x[:, 1].copy()
    return lambda: force(*columns, np.float32(0.5 / width**2))
