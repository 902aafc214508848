"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the figure."""

from ._branches import branches
from ._curves import curve
from ._runs import density, running
from ._sweeps import phase, sweep

__all__ = ["branches", "curve", "density", "phase", "running", "sweep"]
