"""The threads and progress bars of one call from Python."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ..runtime.progress import reporting
from ..runtime.threads import thread_limit
from ..settings import check_whole


@contextmanager
def running(n_jobs: int | None, verbose: bool) -> Iterator[None]:
    """As in scikit-learn, an `n_jobs` of -1 takes every CPU."""
    threads = None if n_jobs == -1 else n_jobs
    check_whole("n_jobs", threads, 1)
    with thread_limit(threads and int(threads)), reporting(verbose):
        yield
