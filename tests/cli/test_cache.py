"""The command's folder of compiled programs."""

import os
import warnings
import zlib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax._src import compilation_cache

from mkvjax._cli.cache import keep_programs
from mkvjax._cli.program_folder import ProgramFolder


@pytest.fixture
def as_the_command(tmp_path, monkeypatch):
    names = ["compilation_cache_dir", "compilation_cache_max_size"]
    names += ["persistent_cache_min_compile_time_secs"]
    before = {f"jax_{name}": jax.config.values[f"jax_{name}"] for name in names}
    for name in before:
        monkeypatch.delenv(name.upper(), raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compilation_cache, "LRUCache", compilation_cache.LRUCache)
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    keep_programs()
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_folder_heals_in_silence(tmp_path, as_the_command, kept):
    def compiles(factor):
        """Whether it wrote an entry."""
        before = {(path, path.stat().st_ino) for path in tmp_path.rglob("*-cache")}
        with warnings.catch_warnings(action="error"):
            assert float(jax.jit(lambda x: factor * x)(np.float32(2))) == 2 * factor
        return before != {(path, path.stat().st_ino) for path in tmp_path.rglob("*-cache")}

    assert compiles(3) and not compiles(3)
    (entry,), (mark,) = tmp_path.rglob("*-cache"), tmp_path.rglob("*-atime")
    os.truncate(entry, int(kept * entry.stat().st_size))
    mark.unlink()
    assert compiles(5) and compiles(3)
    assert not compiles(5) and not compiles(3)


def entry(size):
    return zlib.compress(bytes(size), level=0)


@given(st.lists(st.tuples(st.sampled_from("abcdefgh"), st.integers(1, 400)), max_size=20))
def test_the_limit_holds_and_the_last_used_are_kept(tmp_path_factory, uses):
    path, order = tmp_path_factory.mktemp("programs"), []
    folder = ProgramFolder(str(path), 1000, zlib.decompress)
    for key, size in uses:
        if folder.get(key) is None:
            folder.put(key, entry(size))
        order = [key, *(other for other in order if other != key)]
        kept = {file.name[0]: file.stat().st_size for file in path.glob("*-cache")}
        assert sum(kept.values()) <= 1000 and kept and kept.keys() == set(order[: len(kept)])
        assert len(list(path.iterdir())) == 2 * len(kept)


def test_many_writes_list_the_folder_once(tmp_path, monkeypatch):
    (tmp_path / "killed.partial").write_bytes(bytes(10**5))
    listings, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listings.append(path) or scandir(path))
    folder = ProgramFolder(str(tmp_path), 10**5, zlib.decompress)
    for number in range(50):
        folder.put(str(number), entry(10))
    assert len(listings) == 1 and not (tmp_path / "killed.partial").exists()
    assert all(folder.get(str(number)) == entry(10) for number in range(50))
