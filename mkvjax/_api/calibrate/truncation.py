"""Measures what reverse mode loses of a gradient by seeing one step at a time."""

from collections.abc import Sequence

import jax
import numpy as np

from mkvjax._base.compile import call
from mkvjax._base.threefry import Words

from .descent import Calibration, State, descend

# The clouds of this many steps are kept. If they remember even more, these show enough of it.
STEPS_KEPT = 4


def lost_share(calibration: Calibration, last: Sequence[tuple[int, State]], key: Words) -> float:
    """Of the derivative through the runs, the share that would reach only later steps' losses.

    It takes the last steps again, backwards: each alone, and then with the later ones' losses.
    The parameter that loses most counts.
    """
    later, alone, whole = None, [], []
    for step, state in reversed(last):
        pulled = call(descend, calibration, state, key, np.uint32(step))[2]
        if later is not None:
            alone.append(jax.device_get(pulled.free))
            pulled = call(descend, calibration, state._replace(later=later), key, np.uint32(step))[
                2
            ]
            whole.append(jax.device_get(pulled.free))
        later = pulled.clouds

    def share(name: str) -> float:
        seen, full = (np.ravel([row[name] for row in rows]) for rows in (alone, whole))
        return float(np.linalg.norm(full - seen) / (np.linalg.norm(full) or 1))

    return max(map(share, last[0][1].free))
