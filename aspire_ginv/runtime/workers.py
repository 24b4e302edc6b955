"""Where tasks run: on this machine's threads, or on a Dask cluster."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from .. import __version__
from ..errors import InputError
from .threads import thread_limit, thread_map

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

_RETRIES = 3
_CONNECT_SECONDS = 10
_client: ContextVar[Any] = ContextVar("dask_client", default=None)


def spread(function: Callable[[S, T], R], shared: S, items: Iterable[T]) -> Iterator[R]:
    """Yield `function(shared, item)` in order. A cluster's workers get `shared` once, not with each item."""
    client = _client.get()
    if client is None:
        return thread_map(partial(function, shared), items)
    return _spread_on_cluster(client, function, shared, items)


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Send `spread` to the Dask scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install aspire-ginv with its extra: [cluster].") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the one that `dask scheduler` printed."
        ) from None
    token = _client.set(client)
    try:
        _check_workers(client, address)
        yield
    finally:
        _client.reset(token)
        client.close()


def _check_workers(client: Any, address: str) -> None:
    def installed() -> str:  # local, so that it travels by value to a worker that lacks the package
        try:
            return str(__import__("aspire_ginv").__version__)
        except ImportError:
            return "not installed"

    for worker, theirs in client.run(installed, on_error="ignore").items():
        if theirs != __version__:
            raise InputError(
                f"aspire-ginv is {theirs} on worker {worker} of {address}, and {__version__} here. "
                "Start the workers from this environment."
            )


class _Parcel:
    """Hides a value from Dask, which would otherwise take tuples and lists apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run_task(function: Callable[[Any, Any], Any], shared: _Parcel, item: _Parcel) -> Any:
    with thread_limit(1):  # a worker runs one task on each of its threads
        return function(shared.value, item.value)


def _spread_on_cluster(
    client: Any, function: Callable[[S, T], R], shared: S, items: Iterable[T]
) -> Iterator[R]:
    if not client.nthreads():
        client.wait_for_workers(1)  # batch queues start workers late
    handle = client.scatter(_Parcel(shared), hash=False)
    pending: deque[tuple[T, Any]] = deque()

    def submit(item: T) -> tuple[T, Any]:
        return item, client.submit(_run_task, function, handle, _Parcel(item), pure=False)

    def collect() -> R:
        nonlocal handle, pending
        for _ in range(_RETRIES):
            try:
                pending[0][1].result()
                break
            except CancelledError:
                # Dask reruns a dead worker's tasks, but it cannot remake data that only that worker held.
                client.wait_for_workers(1)
                handle = client.scatter(_Parcel(shared), hash=False)
                pending = deque(submit(item) for item, _ in pending)
        return pending.popleft()[1].result()

    window = 0
    for count, item in enumerate(items):
        if count % 64 == 0:  # workers come and go
            window = 3 * max(1, sum(client.nthreads().values()))
        pending.append(submit(item))
        while len(pending) > window:
            yield collect()
    while pending:
        yield collect()
