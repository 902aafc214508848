"""Averages under the invariant measure of a McKean-Vlasov SDE."""

import importlib
import typing

from . import models
from ._adaptive import Adaptive, AdaptiveResult
from ._calibrate import CalibrationResult, calibrate
from ._errors import DivergenceError
from ._estimate import estimate
from ._law import Law
from ._methods import AEA, CAEA, CSAEA, EA, ESAEA, MCA, Multilevel, Richardson
from ._model import AbstractModel
from ._paper import paper_choice
from ._result import Result
from ._sensitivity import SensitivityResult, sensitivity
from ._simulate import simulate

if typing.TYPE_CHECKING:
    from . import plots
    from ._store import load
    from ._sweep import sweep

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
    "CalibrationResult",
    "DivergenceError",
    "Law",
    "Multilevel",
    "Result",
    "Richardson",
    "SensitivityResult",
    "calibrate",
    "estimate",
    "load",
    "models",
    "paper_choice",
    "plots",
    "sensitivity",
    "simulate",
    "sweep",
]


def __getattr__(name: str) -> typing.Any:
    """These wait until they are used, because Matplotlib and pydantic are slow to import."""
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    if module := {"load": "._store", "sweep": "._sweep"}.get(name):
        return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
