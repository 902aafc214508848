"""The objects that a config names as "my_models.py:MyModel", and its files of data."""

import importlib.util
import itertools
import re
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mkvjax._base.errors import suggestion

from .particles import ParticleFile

_REFERENCE = re.compile(r"\s*(.+\.py)\s*:\s*([^\W\d][\w.]*)\s*", re.IGNORECASE)
_module_numbers = itertools.count()


def is_reference(value: Any) -> bool:
    return isinstance(value, str) and _REFERENCE.fullmatch(value) is not None


class UserCode:
    """Runs or reads each file once. One in `sources`, as from a record, is not read again."""

    def __init__(self, directory: Path, sources: Mapping[str, str] | None = None):
        self.directory = directory.absolute()
        self.sources = dict(sources or {})
        self._modules: dict[str, types.ModuleType] = {}
        self.data: dict[ParticleFile, np.ndarray] = {}

    def particles(self, file: ParticleFile) -> np.ndarray:
        if file not in self.data:
            self.data[file] = file.read(self.directory)
        return self.data[file]

    def find(self, reference: str) -> Any:
        match = _REFERENCE.fullmatch(reference)
        assert match is not None
        file = match[1].replace("\\", "/")
        if file not in self._modules:
            self._modules[file] = self._run(file)
        found = self._modules[file]
        for name in match[2].split("."):
            if not hasattr(found, name):
                public = [key for key, v in vars(found).items() if key[0] != "_" and callable(v)]
                raise ValueError(f"{file} has no {name!r}. {suggestion(name, public)}")
            found = getattr(found, name)
        return found

    def _run(self, file: str) -> types.ModuleType:
        path = self.directory / Path(file).expanduser()
        if file not in self.sources:
            if not path.is_file():
                raise ValueError(f"There is no file {path}. A path is relative to its config.")
            self.sources[file] = _text_of(path)
        module = types.ModuleType(f"mkvjax_user_code_{next(_module_numbers)}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module  # Dataclasses look their module up.
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # The file may import its neighbours.
        exec(compile(self.sources[file], path, "exec", dont_inherit=True), vars(module))
        return module


def _text_of(path: Path) -> str:
    try:
        return importlib.util.decode_source(path.read_bytes())
    except (SyntaxError, UnicodeDecodeError):
        raise ValueError(f"{path} is not UTF-8. Save it as UTF-8.") from None
