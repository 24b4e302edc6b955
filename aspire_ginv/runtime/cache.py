"""The per-user cache, which holds compiled code and basis tables."""

from __future__ import annotations

import os
import tempfile
from functools import cache
from pathlib import Path

import platformdirs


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
