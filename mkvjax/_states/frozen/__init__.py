"""The map that simulation measures: hold the features, and average them."""

from .map import FrozenMap

__all__ = ["FrozenMap"]
