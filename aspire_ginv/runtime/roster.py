"""Which of a Dask scheduler's workers may be given tasks now, and what to say when none may."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

from .. import __version__
from ..errors import InputError, RunFault
from .progress import notify

POLL_SECONDS = 1.0  # each poll is a request to the scheduler
NOTICE_SECONDS = 10.0  # a worker that only restarts needs no message
_REMINDER_SECONDS = 600.0  # a batch queue can take hours, and should not flood the log
_SILENT_SECONDS = 15.0  # several heartbeats
_ANSWER_SECONDS = 5.0  # so that one stuck worker does not hold up the rest

# Sent as text: our functions cannot be loaded without the package, nor their bytecode by another Python.
_PROBE_SOURCE = """
import importlib.util, socket, sys
try:
    found = "aspire-ginv " + __import__("aspire_ginv").__version__
    for name in ("numba", "scipy", "threadpoolctl", "tqdm"):
        if not importlib.util.find_spec(name):
            found += " without " + name
            break
except (ImportError, AttributeError):
    found = "no aspire-ginv"
answer = socket.gethostname(), sys.executable, found
"""
_PROBE = f"(lambda names: exec({_PROBE_SOURCE!r}, names) or names['answer'])({{}})"


class Roster:
    """Workers come and go, so each is asked what it has installed before its first task.

    Attributes:
        threads: by address, for each worker that has this release and is running.
    """

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self.threads: dict[str, int] = {}
        self._states: dict[str, str] = {}
        self._complaints: dict[str, str | None] = {}  # None for a worker that is fit
        self._refreshed, self._notice_due = float("-inf"), float("inf")

    def check_installations(self) -> None:
        """Before any work, refuse a scheduler or a worker that lacks this release."""
        found = self.client.run_on_scheduler(eval, _PROBE)
        complaint = _complaint(f"The scheduler {self.address}", *found) or next(iter(self._survey()), None)
        if complaint:
            raise InputError(complaint)

    def refresh(self, at_once: bool = False) -> None:
        """Bring `threads` up to date, and say so when it has been empty for a while."""
        if not at_once and time.monotonic() - self._refreshed < POLL_SECONDS:
            return
        news = self._survey()
        if self._states and all(map(self._complaints.get, self._states)):
            raise RunFault(f"{self._complaints[min(self._states)]} Then repeat the command to go on.")
        for complaint in news:
            notify(f"Warning: {complaint} The run goes on without it.")
        now = time.monotonic()
        if self.threads:
            self._notice_due = float("inf")
        elif now >= self._notice_due:
            notify(f"Waiting for a worker of {self.address}: {self._why_none()}")
            self._notice_due = now + _REMINDER_SECONDS
        elif self._notice_due == float("inf"):
            self._notice_due = now + NOTICE_SECONDS

    def wait_for_one(self) -> None:
        self.refresh()
        while not self.threads:
            time.sleep(POLL_SECONDS)
            self.refresh(at_once=True)

    def lost_scheduler(self) -> RunFault:
        return RunFault(
            f"The Dask scheduler at {self.address} no longer answers. Start one again, and repeat the "
            "command with its address to go on."
        )

    def _survey(self) -> list[str]:
        """Ask the scheduler for its workers, and the new ones for their release. Returns new complaints."""
        try:
            workers = self.client.run_on_scheduler(_list_workers, _SILENT_SECONDS)
        except OSError:
            raise self.lost_scheduler() from None
        self._states = {address: state for address, (state, _) in workers.items()}
        running = [address for address, state in self._states.items() if state == "running"]
        known = {address: self._complaints[address] for address in workers if address in self._complaints}
        new = self._question([address for address in running if address not in known])
        self._complaints = known | new
        fit = {address for address, complaint in self._complaints.items() if complaint is None}
        self.threads = {address: workers[address][1] for address in running if address in fit}
        self._refreshed = time.monotonic()
        return list(filter(None, new.values()))

    def _question(self, addresses: list[str]) -> dict[str, str | None]:
        """The complaint about each worker that answers. The rest are asked again next time."""
        from distributed import TimeoutError as DaskTimeout

        answers = {}
        with suppress(DaskTimeout):
            if addresses:
                answers = self.client.run(
                    eval,
                    _PROBE,
                    workers=addresses,
                    on_error="ignore",
                    callback_timeout=_ANSWER_SECONDS,
                )
        return {address: _complaint(f"The worker {address}", *found) for address, found in answers.items()}

    def _why_none(self) -> str:
        states = {state for address, state in self._states.items() if not self._complaints.get(address)}
        if "paused" in states:
            return "those it has are paused, for lack of memory. Start workers with more."
        if states - {"closing", "closing_gracefully"}:
            return "those it has do not answer. Their jobs may be suspended, or their machines down."
        return "it has none. Their jobs may be queued, or have reached their time limit. Start one to go on."


def _complaint(who: str, host: str, python: str, found: str) -> str | None:
    if found == f"aspire-ginv {__version__}":
        return None
    return (
        f"{who} on {host} has {found}. Install aspire-ginv {__version__} with its extra [cluster] for "
        f"{python}, or start it from this environment."
    )


def _list_workers(silent_seconds: float, dask_scheduler: Any = None) -> dict[str, tuple[str, int]]:
    """Each worker's state and threads. It runs on the scheduler, by whose clock workers were last seen."""
    heard_since = time.time() - silent_seconds
    return {
        address: (worker.status.name if worker.last_seen > heard_since else "silent", worker.nthreads)
        for address, worker in dask_scheduler.workers.items()
    }
