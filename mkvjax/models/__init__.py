"""Ready models. Each docstring gives the equation, in which Y is an independent copy of X."""

from ._aggregation import Aggregation, GaussianAggregation
from ._aldi import ALDI
from ._cucker_smale import CuckerSmale
from ._double_well import CurieWeiss, Dawson, DesaiZwanzig
from ._kinetic_langevin import KineticLangevin
from ._kuramoto import Kuramoto
from ._linear import Linear
from ._stein import Stein
from ._two_layer_network import TwoLayerNetwork

__all__ = [
    "ALDI",
    "Aggregation",
    "CuckerSmale",
    "CurieWeiss",
    "Dawson",
    "DesaiZwanzig",
    "GaussianAggregation",
    "KineticLangevin",
    "Kuramoto",
    "Linear",
    "Stein",
    "TwoLayerNetwork",
]
