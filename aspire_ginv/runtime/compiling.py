"""A first run compiles in two processes at once. Threads cannot, as Numba's compiler is Python."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .code_cache import is_yet_to_be_cached
from .threads import thread_count

_FOLDER_VARIABLES = "ASPIRE_GINV_CACHE", "NUMBA_CACHE_DIR"


@contextmanager
def compiling_elsewhere(rehearse: Callable[[], None], function: Any) -> Iterator[Callable[[], object]]:
    """If the cache lacks the compiled `function`, another process fills it by calling `rehearse`.

    Yields a way to wait for that. If it fails, or is late, this process compiles the function as usual.
    """
    helper = None
    if thread_count() > 1 and sys.executable and is_yet_to_be_cached(function):
        script = f"from {rehearse.__module__} import {rehearse.__name__} as rehearse; rehearse()"
        folders = {
            name: os.path.abspath(os.environ[name]) for name in _FOLDER_VARIABLES if os.environ.get(name)
        }
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-c", script],
                cwd=Path(__file__).parents[
                    2
                ],  # so that it imports this very package, and nothing of the user's
                env=os.environ | folders | {"OMP_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    if helper is None:
        yield lambda: None
        return
    try:
        yield helper.wait
    finally:
        helper.kill()
        helper.wait()
