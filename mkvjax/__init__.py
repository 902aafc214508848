"""Averages under the invariant measure of a McKean-Vlasov SDE."""

import importlib
import typing

from . import models
from ._averages.result import Result
from ._base.errors import DivergenceError
from ._control.adaptive import Adaptive, AdaptiveResult
from ._control.calibrate import CalibrationResult, calibrate
from ._control.estimate import estimate
from ._control.sensitivity import SensitivityResult, sensitivity
from ._control.simulate import simulate
from ._estimators import AEA, CAEA, CSAEA, EA, ESAEA, MCA, Multilevel, Richardson
from ._estimators.paper import paper_choice
from ._problem.law import Law
from ._problem.model import AbstractModel

if typing.TYPE_CHECKING:
    from . import plots
    from ._studies.store import load
    from ._studies.sweep import sweep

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
    if module := {"load": "._studies.store", "sweep": "._studies.sweep"}.get(name):
        return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
