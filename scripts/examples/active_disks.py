"""Active Brownian disks part into a dense phase and a gas, although nothing attracts them.

    python scripts/examples/active_disks.py [picture.png]

Two clouds of 10,000 disks cover 55% of their squares. Those that turn quickly stay mixed. Those
that turn slowly run into each other, and wait there until more have come. It takes about a minute.
"""

import math
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import EllipseCollection

import mkvjax as mk

DISKS, TIME, DT, SQUARES = 10_000, 500, 0.02, 16


def scattered(key):
    return jax.random.uniform(key, (3,)) * jnp.array([1, 1, 2 * math.pi])


def packings(model, x):
    """The share of each of some squares that the disks in it would cover."""
    counts = np.histogram2d(x[:, 0], x[:, 1], SQUARES, [(0, 1)] * 2)[0]
    return model.packing * counts.ravel() / counts.mean()


def main():
    method = mk.MCA(horizon=TIME, dt=DT, particles=DISKS)
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    for sigma, title, own in zip((1.0, 0.125), ("quickly", "slowly"), axes, strict=False):
        model = mk.models.ActiveDisks(disks=DISKS, packing=0.55, sigma=sigma)
        state = mk.init(model, method, x0=scattered, key=jax.random.key(0))
        x = np.asarray(mk.step(model, state, steps=round(TIME / DT)).x[0])
        shares, size = packings(model, x), float(model.diameter)
        # Independent places would give the squares this spread.
        by_chance = model.packing * SQUARES / math.sqrt(DISKS)
        low, high = np.quantile(shares, [0.1, 0.9])
        print(
            f"Turning {title}: the local packing spreads {shares.std() / by_chance:.1f} times as "
            f"far as by chance, mostly from {low:.2f} to {high:.2f}."
        )
        places = {"offsets": x[:, :2], "offset_transform": own.transData}
        colour = f"C{int(sigma < 1)}"
        own.add_collection(
            EllipseCollection(size, size, 0, units="xy", color=colour, lw=0, **places)
        )
        own.set(title=f"They turn {title}", aspect=1, xticks=[], yticks=[])
        axes[2].hist(shares, np.linspace(0, 1.3, 27), color=colour, alpha=0.7, label=title)
    axes[2].set(xlabel="local packing", ylabel="squares")
    axes[2].legend(title="They turn")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "active-disks.png", dpi=90)


if __name__ == "__main__":
    main()
