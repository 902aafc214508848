"""The times of a curve."""

import itertools
from typing import Any

import numpy as np

from mkvjax._base.errors import real_number
from mkvjax._base.leaves import is_traced

Times = tuple[float, ...]


def checked_times(times: Any, name: str = "times") -> Times:
    if is_traced(times):
        raise TypeError(
            f"{name} fixes the steps of a run, so it cannot be traced. Within jit, give it as a "
            "list or a NumPy array."
        )
    listed = np.asarray(times, object if isinstance(times, list | tuple) else None)
    if listed.ndim != 1 or not len(listed):
        raise ValueError(f"{name} must list one or more times, as [1, 2, 4], got {times!r:.80}.")
    found = tuple(real_number(name, time) for time in listed)
    if min(found) < 0:
        raise ValueError(
            f"{name} count from the start, and cannot be negative, got {min(found):g}."
        )
    for earlier, later in itertools.pairwise(found):
        if later <= earlier:
            raise ValueError(f"{name} must increase, but {later:g} follows {earlier:g}.")
    return found
