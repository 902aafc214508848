"""Fits a model's parameters to averages, or to curves, by stochastic gradient descent."""

from .interface import CalibrationResult, calibrate

__all__ = ["CalibrationResult", "calibrate"]
