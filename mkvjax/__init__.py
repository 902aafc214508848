"""Averages under the invariant measure of a McKean-Vlasov SDE."""

import importlib
import typing

if typing.TYPE_CHECKING:
    from . import domains, events, models, plots
    from ._adaptive import Adaptive, AdaptiveResult
    from ._api.calibrate import CalibrationResult, calibrate
    from ._api.estimate import estimate
    from ._api.evolve import evolve
    from ._api.fitting import coefficients, log_likelihood
    from ._api.sensitivity import SensitivityResult, sensitivity
    from ._api.simulate import simulate
    from ._api.states import branches, stationary_states
    from ._api.stepping import init, step
    from ._averages.result import Result
    from ._base.errors import DivergenceError
    from ._density import FokkerPlanck
    from ._estimators import AEA, CAEA, CSAEA, EA, ESAEA, MCA, Multilevel, Richardson
    from ._estimators.paper import paper_choice
    from ._problem.law import Law
    from ._problem.model import AbstractModel, Stratonovich
    from ._states import Diagram, StationaryStates
    from ._studies.store import SweepResult, load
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
    "Diagram",
    "DivergenceError",
    "FokkerPlanck",
    "Law",
    "Multilevel",
    "Result",
    "Richardson",
    "SensitivityResult",
    "StationaryStates",
    "Stratonovich",
    "SweepResult",
    "branches",
    "calibrate",
    "coefficients",
    "domains",
    "estimate",
    "events",
    "evolve",
    "init",
    "load",
    "log_likelihood",
    "models",
    "paper_choice",
    "plots",
    "sensitivity",
    "simulate",
    "stationary_states",
    "step",
    "sweep",
]


# Where each name lives. Nothing is imported until it is used: the libraries take seconds, in
# which the command must already heed Ctrl-C.
_HOMES = {
    "._base.errors": "DivergenceError",
    "._problem.law": "Law",
    "._problem.model": "AbstractModel Stratonovich",
    "._averages.result": "Result",
    "._estimators": "AEA CAEA CSAEA EA ESAEA MCA Multilevel Richardson",
    "._estimators.paper": "paper_choice",
    "._adaptive": "Adaptive AdaptiveResult",
    "._density": "FokkerPlanck",
    "._api.calibrate": "CalibrationResult calibrate",
    "._api.estimate": "estimate",
    "._api.evolve": "evolve",
    "._api.fitting": "coefficients log_likelihood",
    "._api.sensitivity": "SensitivityResult sensitivity",
    "._api.simulate": "simulate",
    "._api.states": "branches stationary_states",
    "._api.stepping": "init step",
    "._states": "Diagram StationaryStates",
    "._studies.store": "SweepResult load",
    "._studies.sweep": "sweep",
}


def __getattr__(name: str) -> typing.Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names.split()), None)
    module = importlib.import_module(home or f".{name}", __name__)
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
