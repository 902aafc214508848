"""What is kept on disk: results, their table, and the checkpoints on the way to them."""

from .checkpoints import Checkpointer
from .comparison import compare
from .files import StoreError
from .folder import Folder
from .loading import load, merge
from .records import Estimate, Header, Point, Running
from .results import Results

__all__ = [
    "Checkpointer",
    "Estimate",
    "Folder",
    "Header",
    "Point",
    "Results",
    "Running",
    "StoreError",
    "compare",
    "load",
    "merge",
]
