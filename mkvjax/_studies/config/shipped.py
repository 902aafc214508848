"""The example configs that come with the package."""

from pathlib import Path

from mkvjax._base.errors import spelling, suggestion

_PACKAGE = Path(__file__).parents[2]


def shipped_directory() -> Path:
    """Within the package in a wheel, and beside it in a checkout."""
    inside = _PACKAGE / "configs"
    return inside if inside.is_dir() else _PACKAGE.parent / "configs"


def shipped_configs() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in shipped_directory().glob("*.toml")))


def locate(name: Path) -> Path:
    """The file of this name or, if there is none, the shipped config."""
    name = name.expanduser()
    if name.exists() and not name.is_dir():
        return name
    shipped = shipped_configs()
    if name.parent in (Path(), Path("configs")):
        # A bare "dawson.toml" that is absent is more likely the user's own, in another folder.
        stem = name.name if name.parent == Path() else name.name.removesuffix(".toml")
        for known, path in shipped.items():
            if spelling(known) == spelling(stem):
                return path
    raise ValueError(
        f"There is no file {name}, and no shipped config of that name. "
        f"{suggestion(name.stem, shipped)}"
    )
