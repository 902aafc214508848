"""What the law is: the present cloud, or a memory of it."""

from .base import AbstractLawSource
from .past import Past
from .present import DEVICE_AXIS, Present

__all__ = ["DEVICE_AXIS", "AbstractLawSource", "Past", "Present"]
