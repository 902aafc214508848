"""What can befall a particle. A model's `events()` returns a list of these."""

from ._kinds import Barrier, Jump

__all__ = ["Barrier", "Jump"]
