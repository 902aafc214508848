"""Chooses the class of JAX's persistent cache, for which JAX has no public way."""

import contextlib
from collections.abc import Callable
from typing import Any


def use_for_local_caches(make: Callable[[str, int, Callable[[bytes], bytes]], Any]) -> None:
    """`make` takes a folder, its limit in bytes, and the function that decompresses an entry.

    Should JAX's inner names change, its own cache is used.
    """
    with contextlib.suppress(ImportError):
        from jax._src import compilation_cache
        from jax._src.compilation_cache import decompress_executable
        from jax._src.lru_cache import LRUCache

        def cache_at(path: str, *, max_size: int = -1, **options: Any) -> Any:
            if "://" in path:
                return LRUCache(path, max_size=max_size, **options)
            return make(path, max_size, decompress_executable)

        module: Any = compilation_cache
        module.LRUCache = cache_at
