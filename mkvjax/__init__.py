"""Averages under the invariant measure of a McKean-Vlasov SDE."""

from . import models
from ._adaptive import Adaptive, AdaptiveResult
from ._errors import DivergenceError
from ._estimate import estimate
from ._law import Law
from ._methods import AEA, CAEA, CSAEA, EA, ESAEA, MCA, Multilevel, Richardson
from ._model import AbstractModel
from ._result import Result
from ._simulate import simulate

__all__ = [
    "AEA",
    "CAEA",
    "CSAEA",
    "EA",
    "ESAEA",
    "MCA",
    "AbstractModel",
    "Adaptive",
    "AdaptiveResult",
    "DivergenceError",
    "Law",
    "Multilevel",
    "Result",
    "Richardson",
    "estimate",
    "models",
    "simulate",
]
