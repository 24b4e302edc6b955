"""One `spread` on a Dask cluster, whose workers may die, pause or arrive at any moment."""

from __future__ import annotations

import random
import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from distributed import KilledWorker, get_worker
from distributed import TimeoutError as DaskTimeout
from distributed.comm import CommClosedError

from ..errors import RunFault
from . import roster
from .threads import thread_limit

_MOST_LOSSES = 10  # in a row, with no result between them, so that a fatal task is not tried for ever
_FETCH_POLLS = 10  # to wait for a finished task's result, whose worker may have gone silent


@dataclass
class _Errand:
    """An item, each attempt at it, and the worker of the last one."""

    item: Any
    attempts: list[Any] = field(default_factory=list)
    worker: str = ""

    def done(self) -> bool:
        return any(attempt.done() for attempt in self.attempts)


class _Parcel:
    """Hides a value from Dask, which would otherwise take tuples and lists apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


class Dispatch:
    """Tasks go only to workers that the roster has passed, so no result is of another release."""

    def __init__(self, workers: roster.Roster, function: Callable[[Any, Any], Any], shared: Any) -> None:
        self._roster, self._client = workers, workers.client
        self._function, self._shared = function, shared
        self._handle: Any = None
        self._pending: deque[_Errand] = deque()
        self._losses = 0

    def results(self, items: Iterable[Any]) -> Iterator[Any]:
        self._send_shared()
        for item in items:
            self._roster.wait_for_one()
            self._pending.append(_Errand(item))
            self._attempt(self._pending[-1])
            while len(self._pending) > 3 * sum(self._roster.threads.values()):
                yield self._collect()
        while self._pending:
            yield self._collect()

    def _send_shared(self) -> None:
        """To one worker, from which the others fetch it."""
        while True:
            self._roster.wait_for_one()
            worker = random.SystemRandom().choice(list(self._roster.threads))  # leaves users' seeds alone
            try:
                self._handle = self._client.scatter(
                    _Parcel(self._shared), workers=[worker], hash=False, timeout=roster.POLL_SECONDS
                )
                return
            except (OSError, KeyError, DaskTimeout):  # it has died or paused since it was listed
                time.sleep(roster.POLL_SECONDS)  # for the scheduler to notice
                self._count_loss()

    def _attempt(self, errand: _Errand) -> None:
        """On the least busy worker. Dask would send all short tasks to the one that has the shared data."""
        threads = self._roster.threads
        busy = Counter(other.worker for other in self._pending if not other.done())
        errand.worker = min(threads, key=lambda worker: (busy[worker] + 1) / threads[worker])
        arguments = (self._function, self._handle, _Parcel(errand.item))
        errand.attempts.append(
            self._client.submit(_run_task, *arguments, workers=[errand.worker], pure=False)
        )

    def _collect(self) -> Any:
        """The oldest errand's result, however long it takes."""
        errand, fetch_seconds = self._pending[0], _FETCH_POLLS * roster.POLL_SECONDS
        while True:
            attempt = next((attempt for attempt in errand.attempts if attempt.done()), errand.attempts[-1])
            finished = attempt.done()
            try:
                if not finished:
                    attempt.exception(timeout=roster.POLL_SECONDS)  # waits, and fetches nothing
                    continue
                result = attempt.result(timeout=fetch_seconds)
            except (CancelledError, KilledWorker, CommClosedError):
                self._start_again()
            except DaskTimeout:
                if finished and attempt.status == "error":  # the task's own, and not that of the wait
                    raise
                fetch_seconds *= 2 if finished else 1  # a large result, or one whose worker has gone
                self._relieve_absent_workers()
            else:
                self._pending.popleft()
                self._losses = 0
                return result

    def _start_again(self) -> None:
        """Dask reruns a dead worker's tasks, but it cannot remake data that only that worker held."""
        self._count_loss()
        self._send_shared()
        for errand in self._pending:
            errand.attempts.clear()
            self._attempt(errand)

    def _relieve_absent_workers(self) -> None:
        """Offer what a paused, silent or dead worker may hold to the others too. The first result counts."""
        self._roster.refresh()
        if not self._roster.threads:
            return
        out_of_reach = self._roster.threads.keys().isdisjoint(self._holders())
        if out_of_reach:
            self._send_shared()
        for errand in self._pending:
            if (out_of_reach or errand.worker not in self._roster.threads) and not errand.done():
                self._attempt(errand)

    def _holders(self) -> Iterable[str]:
        """The workers that have the shared data."""
        try:
            return self._client.who_has([self._handle]).get(self._handle.key, ())
        except CancelledError:  # Dask knows that it is lost
            return ()
        except OSError:
            raise self._roster.lost_scheduler() from None

    def _count_loss(self) -> None:
        self._roster.refresh(at_once=True)
        self._losses += 1
        if self._losses >= _MOST_LOSSES:
            raise RunFault(
                f"The workers of {self._roster.address} were lost {_MOST_LOSSES} times with no result in "
                "between. They may be short of memory: see their logs, then repeat the command to go on."
            )


def _run_task(function: Callable[[Any, Any], Any], shared: _Parcel, item: _Parcel) -> Any:
    try:
        with thread_limit(1):  # a worker runs one task on each of its threads
            return function(shared.value, item.value)
    except RunFault as fault:
        raise RunFault(f"On the worker {get_worker().address} on {socket.gethostname()}: {fault}") from None
