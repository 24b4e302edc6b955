"""Compile the image path's code, or load it from the cache, while the images are being read."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context

import numpy as np

from ..graph.neighbours import Neighbours, absorb_tile, merge
from ..kernels.minimum import RotationMetric
from ..runtime.threads import thread_count


@contextmanager
def compiling_meanwhile() -> Iterator[None]:
    """Whoever needs a function before it is ready waits for it, as Numba compiles under a lock."""
    if thread_count() == 1:
        yield
        return
    thread = threading.Thread(target=copy_context().run, args=(_rehearse,))
    thread.start()
    try:
        yield
    finally:
        thread.join()


def _rehearse() -> None:
    """The smallest search, with the types of a real one."""
    metric, rows = RotationMetric(np.eye(2, dtype=np.complex64), np.arange(2), mirrors=True), np.arange(2)
    distances = np.ascontiguousarray(metric.tile(metric))
    metric.correlate(metric, rows, rows)
    found, kept = (Neighbours.empty(np.full(2, np.inf), 1) for _ in range(2))
    absorb_tile(distances, rows, rows, found, found, np.full(2, -1.0))
    merge(kept, rows, found)
