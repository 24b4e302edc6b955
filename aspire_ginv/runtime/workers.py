"""Where tasks run: on this machine's threads, or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import starmap
from typing import Any, TypeVar

from ..errors import InputError
from .roster import Roster
from .threads import thread_map

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

_CONNECT_SECONDS = 10  # a mistyped address fails sooner than by Dask's 30
_roster: ContextVar[Roster | None] = ContextVar("dask_workers", default=None)


def spread(function: Callable[[S, T], R], shared: S, items: Iterable[T]) -> Iterator[R]:
    """Yield `function(shared, item)` in order. A cluster's workers get `shared` once, not with each item.

    On a cluster an item may be worked more than once, so `function` must change nothing.
    """
    roster = _roster.get()
    if roster is None:
        return thread_map(partial(function, shared), items)
    from .dispatch import Dispatch  # imports Dask

    return Dispatch(roster, function, shared).results(items)


def spread_into(
    keep: Callable[[int, R], None], function: Callable[[S, T], R], shared: S, items: Iterable[T]
) -> Iterator[None]:
    """As `spread`, but `keep` takes each item's number and result, and must be safe on threads.

    It runs on the thread that made the result, so that no one thread has to copy all of a stack.
    """
    if _roster.get() is None:
        return thread_map(lambda task: keep(task[0], function(shared, task[1])), enumerate(items))
    return starmap(keep, enumerate(spread(function, shared, items)))


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Send `spread` to the Dask scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    client = _connect(address)
    roster = Roster(client, address)
    token = _roster.set(roster)
    try:
        roster.check_installations()
        yield
    except Exception as error:
        # Without its scheduler, a client fails in many ways.
        if client.status != "running" and not isinstance(error, InputError):
            raise roster.lost_scheduler() from None
        raise
    finally:
        _roster.reset(token)
        client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install aspire-ginv with its extra: [cluster].") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the one that `dask scheduler` printed."
        ) from None
