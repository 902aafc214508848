"""From a config file, as people type and save it, to a study that can be run."""

from .branches import branch_study_of
from .catalog import MODELS
from .fields import parameters_of
from .overrides import apply_settings
from .reading import read_table
from .shipped import locate, shipped_configs
from .study import study_of
from .user_code import UserCode

__all__ = [
    "MODELS",
    "UserCode",
    "apply_settings",
    "branch_study_of",
    "locate",
    "parameters_of",
    "read_table",
    "shipped_configs",
    "study_of",
]
