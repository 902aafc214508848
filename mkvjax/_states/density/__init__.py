"""The map that a grid gives, where the density can be solved for."""

from .map import DensityMap

__all__ = ["DensityMap"]
