"""One thread count for compiled kernels, BLAS and the FFT."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from .cgroups import cpu_limits

T = TypeVar("T")
R = TypeVar("R")

_PRIMING_SIDE = 512  # fills OpenBLAS's blocks, in about 10 ms
_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def available_cpus() -> int:
    """The CPUs that this job was given: the least of its affinity, its cgroup and its scheduler's grant."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for name in ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NP", "LSB_DJOB_NUMPROC", "OMP_NUM_THREADS"):
        with suppress(KeyError, ValueError):
            counts.append(int(os.environ[name]))
    counts += _granted_cpus()
    return min(count for count in counts if count > 0)


_granted_cpus = cache(cpu_limits)  # the count is asked for often, and this reads a dozen files


def thread_count() -> int:
    """The number of threads that the caller may use."""
    return _limit.get() or available_cpus()


@cache
def _native_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads both BLAS libraries, so that the controller sees them)

    return ThreadpoolController()


@cache
def _prime_blas(count: int) -> None:
    """One large product on each of `count` threads at once, as each then takes a buffer of OpenBLAS's own.

    Until a buffer has served a large one, small products in it take three times as long on an AMD EPYC.
    """
    import numpy as np

    square = np.ones((_PRIMING_SIDE,) * 2, np.float32)
    with serial_blas(), ThreadPoolExecutor(count) as pool:
        list(pool.map(np.matmul, [square] * count, [square] * count))


@contextmanager
def thread_limit(count: int | None) -> Iterator[None]:
    """Hold everything inside to `count` threads; None keeps the limit in force."""
    count = count or thread_count()
    _prime_blas(count)
    token = _limit.set(count)
    try:
        with _native_pools().limit(limits=count):
            yield
    finally:
        _limit.reset(token)


def serial_blas() -> AbstractContextManager[object]:
    """For work on small matrices: BLAS threads would only spin, on cores that `thread_map` needs."""
    return _native_pools().limit(limits=1)


def serial_pool(count: int) -> ThreadPoolExecutor:
    """Of threads that each start no more."""
    return ThreadPoolExecutor(count, initializer=_limit.set, initargs=(1,))


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on all threads, in order. Items are drawn only a little ahead of the results.

    Inside `function`, BLAS, the FFT and any nested `thread_map` run on one thread.
    """
    count = thread_count()
    if count == 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    pool = serial_pool(count)
    with serial_blas():
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def spans(n: int, length: int) -> list[slice]:
    """Cut `range(n)` into consecutive slices of at most `length`."""
    return [slice(start, min(start + length, n)) for start in range(0, n, length)]
