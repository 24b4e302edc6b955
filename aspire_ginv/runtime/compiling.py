"""A first run compiles in two processes at once. Threads cannot, as Numba's compiler is Python.

A *rehearsal* is the dotted name of a function that fills the cache by calling compiled ones.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SEARCH_REHEARSAL = "aspire_ginv.compiled.pairs.rehearse_peaks"
_FOLDER_VARIABLES = "ASPIRE_GINV_CACHE", "NUMBA_CACHE_DIR"
_HOME = Path(__file__).parents[2]  # where the helper finds this very package, and nothing of the user's
_helpers: dict[str, subprocess.Popen[bytes]] = {}


@contextmanager
def compiling_elsewhere(rehearsal: str, wanted: bool) -> Iterator[Callable[[], object]]:
    """If `wanted`, another process runs the rehearsal, unless one does already.

    Yields a way to wait for that. If it fails, or is late, this process compiles as usual.
    """
    if running := _helpers.get(rehearsal):
        yield running.wait
    elif wanted and (helper := _start(rehearsal)):
        _helpers[rehearsal] = helper
        try:
            yield helper.wait
        finally:
            _helpers.pop(rehearsal, None)
            helper.kill()
            helper.wait()
    else:
        yield lambda: None


def _start(rehearsal: str) -> subprocess.Popen[bytes] | None:
    module, _, name = rehearsal.rpartition(".")
    # It lives for seconds, so collecting its garbage would only keep the run waiting.
    script = f"import gc, os; gc.disable(); from {module} import {name}; {name}(); os._exit(0)"
    folders = {name: os.path.abspath(os.environ[name]) for name in _FOLDER_VARIABLES if os.environ.get(name)}
    with suppress(OSError):
        return subprocess.Popen(
            [sys.executable or "", "-c", script],
            cwd=_HOME,
            env=os.environ | folders | {"OMP_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    return None
