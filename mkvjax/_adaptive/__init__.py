"""Chooses a method's parameters from a tolerance."""

from .interface import Adaptive, AdaptiveResult

__all__ = ["Adaptive", "AdaptiveResult"]
