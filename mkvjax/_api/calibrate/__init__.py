"""Fits a model's parameters to stationary averages by stochastic gradient descent."""

from .interface import CalibrationResult, calibrate

__all__ = ["CalibrationResult", "calibrate"]
