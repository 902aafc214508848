"""Keeps compiled programs between runs of the command."""

import hashlib
import os
import platform
import re
from pathlib import Path

import jax

from mkvjax._trace.cache_hook import use_for_local_caches

from .program_folder import ProgramFolder

_MOST_BYTES = 2**29


def keep_programs() -> None:
    """In the user's cache folder, unless JAX's own settings name another or turn it off."""
    use_for_local_caches(ProgramFolder)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        _set_unless_given("jax_persistent_cache_min_compile_time_secs", 0)
        return
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = folder / "mkvjax" / _processor()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _set_unless_given("jax_persistent_cache_min_compile_time_secs", 0)
        _set_unless_given("jax_compilation_cache_max_size", _MOST_BYTES)


def _set_unless_given(name: str, value: int) -> None:
    if name.upper() not in os.environ:
        jax.config.update(name, value)


def _processor() -> str:
    """Unlike nodes of a cluster share a home folder, but cannot run each other's programs."""
    info = Path("/proc/cpuinfo")
    flags = re.findall(r"(?m)^(?:flags|Features).*", info.read_text())[:1] if info.exists() else []
    return hashlib.sha256(repr([platform.machine(), flags]).encode()).hexdigest()[:12]
