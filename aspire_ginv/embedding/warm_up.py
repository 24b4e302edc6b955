"""Compile the hot loops, or load them from the cache, while the images are being read.

A rehearsal is the smallest call with the types of a real one.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ..compiled import pairs
from ..runtime.code_cache import is_yet_to_be_cached
from ..runtime.compiling import SEARCH_REHEARSAL, compiling_elsewhere
from ..runtime.threads import thread_count
from .graph.neighbours import Neighbours, absorb_tile, merge
from .kernels.minimum import RotationMetric
from .kernels.steerable import as_real, turned_means


@contextmanager
def compiling_the_search() -> Iterator[None]:
    """Whoever needs a function before it is ready waits for it, as Numba compiles under a lock."""
    if thread_count() == 1:
        yield
        return
    with compiling_elsewhere(SEARCH_REHEARSAL, is_yet_to_be_cached(pairs.fill_peak_tile)) as wait:
        thread = threading.Thread(target=copy_context().run, args=(rehearse_search, wait))
        thread.start()
        try:
            yield
        finally:
            thread.join()


def rehearse_search(wait_for_peaks: Callable[[], object] = lambda: None) -> None:
    metric, rows = RotationMetric(np.eye(2, dtype=np.complex64), np.arange(2), mirrors=True), np.arange(2)
    found, kept = (Neighbours.empty(np.full(2, np.inf), 1) for _ in range(2))
    with global_compiler_lock:  # or another thread would compile the tile a second time
        real = as_real(metric.coefficients)
        pairs.edge_spectra(real, real, rows, rows, metric.starts, metric.sides)
        turned_means(
            metric.coefficients, metric.frequencies, rows[None], np.zeros((1, 2)), np.zeros((1, 2), bool)
        )
        absorb_tile(np.ones((2, 2), np.float32), rows, rows, found, found, np.full(2, -1.0))
        merge(kept, rows, found)
        wait_for_peaks()
        pairs.rehearse_peaks()
