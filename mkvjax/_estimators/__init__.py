"""Fixed methods: each is a choice of what the law is and of what is averaged."""

from .base import AbstractMethod
from .interacting import AEA, CAEA, EA, MCA
from .multilevel import Multilevel, Richardson
from .self_interacting import CSAEA, ESAEA

__all__ = [
    "AEA",
    "CAEA",
    "CSAEA",
    "EA",
    "ESAEA",
    "MCA",
    "AbstractMethod",
    "Multilevel",
    "Richardson",
]
