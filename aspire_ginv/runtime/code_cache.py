"""Compiled code on disk, in a folder that may be full, or shared by machines of several kinds."""

from __future__ import annotations

import hashlib
import pickle
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

from .. import __version__
from .cache import code_folder
from .progress import notify

_UNREADABLE = (OSError, EOFError, pickle.UnpicklingError)


def code_cache(dispatcher: Any) -> Any:
    """What Numba's `enable_caching` would give `dispatcher`, but no failure of it stops a run."""
    config: Any = numba.config
    if not (top := (theirs := config.CACHE_DIR) or code_folder()):
        return _NoCache()
    folder = Path(top, _machine_kind(dispatcher))
    config.CACHE_DIR = str(folder)
    try:
        found = _ForgivingCache(dispatcher.py_func)
    except (OSError, RuntimeError):  # no writable place at all
        return _NoCache()
    finally:
        config.CACHE_DIR = theirs
    # Numba falls back on the package's own folder, which every kind of machine shares.
    return found if Path(found.cache_path).is_relative_to(folder) else _NoCache()


def is_yet_to_be_cached(dispatcher: Any) -> bool:
    """Whether there is a cache for this function, and none of its code there or in this process."""
    found = getattr(dispatcher, "_cache", None)
    return (
        isinstance(found, _ForgivingCache)
        and not dispatcher.signatures
        and not found._cache_file._load_index()
    )


def _machine_kind(dispatcher: Any) -> str:
    """A folder's name for this CPU and release. Numba misses a change in a function that another calls."""
    target = dispatcher.targetctx.codegen().magic_tuple()
    return f"{__version__}-{target[1]}-{_short_digest(target)}"


def _short_digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@cache
def _warn_once() -> None:
    notify(
        "Warning: compiled code cannot be saved, as the cache folder is full or read-only, so every run "
        "compiles it again. Set ASPIRE_GINV_CACHE (or NUMBA_CACHE_DIR, if you use it) to a folder with room."
    )


class _NoCache(caching.NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        _warn_once()


class _ForgivingCache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CodeFiles(self.cache_path, self._impl.filename_base, stamp)


class _CodeFiles(caching.IndexDataCacheFile):
    """Numba numbers its files and writes the index first, so after a race or a failed write the index
    can point at other code. Here a file is named for what it holds, and listed once it is whole."""

    def save(self, key: Any, data: Any) -> None:
        name = f"{Path(self._index_name).stem}.{_short_digest((self._version, self._source_stamp, key))}.nbc"
        try:
            self._save_data(name, data)
            self._save_index(self._load_index() | {key: name})
        except OSError:
            _warn_once()

    def load(self, key: Any) -> Any:
        try:
            return super().load(key)
        except _UNREADABLE:
            return None

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except _UNREADABLE:
            return {}
