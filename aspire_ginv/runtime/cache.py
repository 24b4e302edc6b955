"""The per-user cache, which holds compiled code and basis tables."""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from .. import __version__

RELEASE_PREFIX = f"{__version__}-"


@cache
def cache_folder() -> Path | None:
    """The cache folder, or None where it cannot be written, as on many clusters."""
    folder = Path(os.environ.get("ASPIRE_GINV_CACHE") or platformdirs.user_cache_dir("aspire-ginv"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def code_folder() -> Path | None:
    """For compiled code. It has a folder for each release and kind of CPU, named `RELEASE_PREFIX`…."""
    if theirs := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(theirs)
    return (ours := cache_folder()) and ours / "numba"


def is_first_run() -> bool:
    """Whether compiled code can be kept, and this release has none yet. It needs no import of Numba."""
    with suppress(OSError):
        return (folder := code_folder()) is not None and not any(folder.glob(f"{RELEASE_PREFIX}*"))
    return False
