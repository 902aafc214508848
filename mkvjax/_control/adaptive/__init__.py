"""Chooses a method's parameters from a tolerance."""

from .attempt import estimate_adaptively
from .interface import Adaptive, AdaptiveResult

__all__ = ["Adaptive", "AdaptiveResult", "estimate_adaptively"]
