"""How many clouds each level needs."""

import numpy as np
from jaxtyping import Float


def giles_counts(
    variances: Float[np.ndarray, "levels outputs"],
    efforts: Float[np.ndarray, " levels"],
    room: Float[np.ndarray, " outputs"] | float,
) -> Float[np.ndarray, " levels"]:
    """The cheapest counts at which each output's variance is within its `room` (Giles, 2008).

    `variances` and `efforts` are those of one cloud.
    """
    scale = np.sqrt(variances * efforts[:, None]).sum(0) / room
    return (np.sqrt(variances / efforts[:, None]) * scale).max(1)
