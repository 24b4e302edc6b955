"""Compiled code on disk, in a folder that may be full, or shared by machines of several kinds."""

from __future__ import annotations

import hashlib
import pickle
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.runtime import rtsys

from .cache import RELEASE_PREFIX, code_folder
from .progress import notify

_UNREADABLE = (OSError, EOFError, pickle.UnpicklingError)
_CHECKED_NUMBA = 0, 68  # the last that is known to load code with no compiler. A missing symbol would crash.
_OPTIONS_CRC = zlib.crc32(Path(__file__).with_name("jit.py").read_bytes())


def code_cache(dispatcher: Any) -> Any:
    """What Numba's `enable_caching` would give `dispatcher`, but no failure of it stops a run."""
    config: Any = numba.config
    if not (top := code_folder()):
        return _NoCache()
    target = dispatcher.targetctx.codegen().magic_tuple()
    folder = top / f"{RELEASE_PREFIX}{target[1]}-{_short_digest(target)}"
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(folder)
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


def _sources(module: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    """Add the text and constants of a module, and of those whose compiled functions it imports.

    Numba looks at a function's own file alone, and so misses a change in one that it calls.
    """
    if (name := module["__name__"]) not in found:
        constants = [value for value in module.values() if isinstance(value, int | float)]
        found[name] = zlib.crc32(Path(module["__file__"]).read_bytes()), constants
        for value in module.values():
            if isinstance(value, Dispatcher | _Intrinsic):
                _sources(value.__wrapped__.__globals__, found)  # type: ignore[union-attr]
    return found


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
        stamp = _short_digest((_sources(function.__globals__, {}), _OPTIONS_CRC))
        self._cache_file = _CodeFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba would take a fifth of a second to set up its compiler. Our code needs its runtime alone."""
        if tuple(numba.version_info[:2]) > _CHECKED_NUMBA:
            return super().load_overload(sig, target_context)
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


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
