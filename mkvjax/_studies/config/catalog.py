"""The models and methods that a config can name."""

import re
from typing import Any

from mkvjax import models
from mkvjax._adaptive import Adaptive
from mkvjax._base.errors import one_of
from mkvjax._density import FokkerPlanck
from mkvjax._estimators import AEA, CAEA, CSAEA, EA, ESAEA, MCA, Multilevel, Richardson
from mkvjax._problem.model import AbstractModel

from .user_code import UserCode, is_reference

MODELS: dict[str, type[AbstractModel]] = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): cls
    for name in models.__all__
    if isinstance(cls := getattr(models, name), type) and issubclass(cls, AbstractModel)
}

METHODS: dict[str, type] = {
    "mca": MCA,
    "ea": EA,
    "aea": AEA,
    "c-aea": CAEA,
    "es-aea": ESAEA,
    "cs-aea": CSAEA,
    "multilevel": Multilevel,
    "richardson": Richardson,
    "adaptive": Adaptive,
    "fokker-planck": FokkerPlanck,
}


def class_named(table: str, name: Any, code: UserCode) -> tuple[str, type]:
    """The proper form of the name in `[model]` or `[method]`, and its class."""
    if table == "model" and is_reference(name):
        cls = code.find(name)
        if not (isinstance(cls, type) and issubclass(cls, AbstractModel)):
            raise TypeError(f"{name} must be a subclass of mkvjax.AbstractModel, got {cls!r:.80}.")
        return name.strip(), cls
    if table == "model" and re.search(r"\.py|:", str(name)):
        raise ValueError(
            f'A model of your own is named as "my_models.py:MyModel", or as '
            f'"package.module:MyModel" if that package is installed, got {name!r}.'
        )
    known = MODELS if table == "model" else METHODS
    name = one_of(table, name, known)
    return name, known[name]
