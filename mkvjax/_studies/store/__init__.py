"""What is kept on disk: results, their table, and the checkpoints on the way to them."""

from . import diagrams
from .checkpoints import Checkpointer
from .comparison import compare
from .files import StoreError
from .folder import Folder, header_in
from .loading import load, merge
from .records import Estimate, GridDensity, Header, Point, Running
from .results import SweepResult

__all__ = [
    "Checkpointer",
    "Estimate",
    "Folder",
    "GridDensity",
    "Header",
    "Point",
    "Running",
    "StoreError",
    "SweepResult",
    "compare",
    "diagrams",
    "header_in",
    "load",
    "merge",
]
