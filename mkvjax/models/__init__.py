"""Ready models. Each docstring gives the equation, in which Y is an independent copy of X."""

from ._active_disks import ActiveDisks
from ._aggregation import Aggregation, GaussianAggregation
from ._aldi import ALDI
from ._cucker_smale import CuckerSmale
from ._disordered_kuramoto import DisorderedKuramoto
from ._double_well import CurieWeiss, Dawson, DesaiZwanzig
from ._feller import Feller
from ._fitzhugh_nagumo import FitzHughNagumo
from ._hegselmann_krause import HegselmannKrause
from ._integrate_and_fire import IntegrateAndFire
from ._kinetic_aldi import KineticALDI
from ._kinetic_langevin import KineticLangevin
from ._kuramoto import Kuramoto
from ._linear import Linear
from ._maier_saupe import MaierSaupe
from ._stein import Stein
from ._systemic_risk import SystemicRisk
from ._two_layer_network import TwoLayerNetwork
from ._vicsek import Vicsek

__all__ = [
    "ALDI",
    "ActiveDisks",
    "Aggregation",
    "CuckerSmale",
    "CurieWeiss",
    "Dawson",
    "DesaiZwanzig",
    "DisorderedKuramoto",
    "Feller",
    "FitzHughNagumo",
    "GaussianAggregation",
    "HegselmannKrause",
    "IntegrateAndFire",
    "KineticALDI",
    "KineticLangevin",
    "Kuramoto",
    "Linear",
    "MaierSaupe",
    "Stein",
    "SystemicRisk",
    "TwoLayerNetwork",
    "Vicsek",
]
