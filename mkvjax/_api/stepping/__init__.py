"""The time loop, opened for the user's own."""

from .interface import init, step

__all__ = ["init", "step"]
