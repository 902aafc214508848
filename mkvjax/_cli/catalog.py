"""Lists and describes what a config can name."""

import inspect
from pathlib import Path
from typing import Any

from mkvjax._base.errors import one_of
from mkvjax._studies.config import MODELS, UserCode, parameters_of, shipped_configs
from mkvjax._studies.config.catalog import METHODS
from mkvjax._studies.config.fields import REQUIRED
from mkvjax._studies.config.observables import BUILT_IN, Density, offered_by
from mkvjax._studies.config.user_code import is_reference

from .display import show_table


def show_catalog() -> None:
    for name, cls in MODELS.items():
        summary = (inspect.getdoc(cls) or "").partition("\n")[0].replace("`", "")
        print(f"{name}\n    {summary}\n    {_parameters(cls)}")
    print()
    show_table(["method", "parameters"], ([name, _parameters(c)] for name, c in METHODS.items()))
    print(f"\nObservables: {', '.join(BUILT_IN)}, density.")
    print(f"Shipped configs: {', '.join(shipped_configs())}.")
    print('A parameter marked * takes a Python object, named as "my_file.py:name".')


def describe(name: str) -> None:
    """A model, a method, an observable, or anything that a config names in the user's code."""
    known = MODELS | METHODS | BUILT_IN | {"density": Density}
    if is_reference(name):
        found = UserCode(Path()).find(name)
    else:
        known |= {
            n: f for cls in MODELS.values() for n, f in offered_by(cls).items() if n not in known
        }
        found = known[one_of("model, method or observable", name, known)]
    # Without a text of its own, a class would show that of its base.
    print(inspect.cleandoc(found.__doc__ or f"{name} has no docstring."))
    if isinstance(found, type):
        print(f"\nParameters: {_parameters(found) or 'none'}")
        if offered := offered_by(found):
            print(f"Its own observables: {', '.join(offered)}")


def _parameters(cls: type) -> str:
    def default(value: Any) -> str:
        text = str(value).lower() if isinstance(value, bool) else getattr(value, "__name__", value)
        return "" if value is REQUIRED else f"={'none' if value is None else text}"

    parameters = parameters_of(cls).items()
    return ", ".join(name + "*" * each.is_code + default(each.default) for name, each in parameters)
