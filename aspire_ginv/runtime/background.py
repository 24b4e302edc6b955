"""Jobs that nothing waits for until the end, such as writing large files."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from .threads import serial_pool, thread_count

Later = Callable[[Callable[[], object]], object]


def at_once(job: Callable[[], object]) -> None:
    job()


@contextmanager
def in_background(most: int) -> Iterator[Later]:
    """Yields a way to have jobs run in turn on another thread, with at most `most` of them unfinished.

    None runs on after the block. A job's error is raised by a later call, or at the end.
    """
    if thread_count() == 1:
        yield at_once
        return
    pending: deque[Future[object]] = deque()
    pool = serial_pool(1)

    def later(job: Callable[[], object]) -> None:
        while pending and (len(pending) >= most or pending[0].done()):
            pending.popleft().result()
        pending.append(pool.submit(job))

    try:
        yield later
        for future in pending:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
