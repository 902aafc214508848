"""Where particles live. A model's `domain()` returns one of these, or a list of them.

One alone covers all coordinates. Those of a list are laid end to end, each over `size` coordinates.
"""

from ._base import Free
from ._periodic import Periodic
from ._reflecting import Reflecting
from ._sphere import Sphere

__all__ = ["Free", "Periodic", "Reflecting", "Sphere"]
