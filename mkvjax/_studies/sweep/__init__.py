"""Runs the points of a grid, each on its own, and keeps what they give."""

from .branches import run_branches
from .interface import sweep
from .runner import CHECKPOINT_SECONDS, run_study
from .study import Job, Study

__all__ = ["CHECKPOINT_SECONDS", "Job", "Study", "run_branches", "run_study", "sweep"]
