"""The objects that a config names in a file or in a package, and its files of data."""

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
_IN_A_PACKAGE = re.compile(r"\s*([^\W\d]\w*(?:\.\w+)*)\s*:\s*([^\W\d][\w.]*)\s*")
_module_numbers = itertools.count()


def is_reference(value: Any) -> bool:
    """As "my_models.py:MyModel", or "package.module:MyModel" if that package is installed."""
    if not isinstance(value, str) or _REFERENCE.fullmatch(value):
        return isinstance(value, str)
    match = _IN_A_PACKAGE.fullmatch(value)
    package = match and match[1].partition(".")[0]
    return bool(package and (package in sys.modules or importlib.util.find_spec(package)))


class UserCode:
    """Runs or reads each file once. One in `sources`, as from a record, is not read again."""

    def __init__(self, directory: Path, sources: Mapping[str, str] | None = None):
        self.directory = directory.absolute()
        self.sources = dict(sources or {})
        self._modules: dict[str, types.ModuleType] = {}
        self.data: dict[ParticleFile, np.ndarray] = {}

    @property
    def is_used(self) -> bool:
        return bool(self.sources or self._modules or self.data)

    def particles(self, file: ParticleFile) -> np.ndarray:
        if file not in self.data:
            self.data[file] = file.read(self.directory)
        return self.data[file]

    def find(self, reference: str) -> Any:
        match = _REFERENCE.fullmatch(reference) or _IN_A_PACKAGE.fullmatch(reference)
        assert match is not None
        file = match[1].replace("\\", "/")
        if file not in self._modules:
            self._modules[file] = self._run(file) if match.re is _REFERENCE else _imported(file)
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


def _imported(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ValueError(f"{name} cannot be imported: {error}.") from error


def _text_of(path: Path) -> str:
    try:
        return importlib.util.decode_source(path.read_bytes())
    except (SyntaxError, UnicodeDecodeError):
        raise ValueError(f"{path} is not UTF-8. Save it as UTF-8.") from None
