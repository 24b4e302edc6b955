"""Progress bars and notices on standard error, and the time that each stage took."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_shown: ContextVar[bool] = ContextVar("progress", default=False)
_seconds: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)


@contextmanager
def reporting(show_bars: bool) -> Iterator[dict[str, float]]:
    """Turn bars on or off inside. Yields a dictionary that fills with the seconds of each `stage`."""
    seconds: dict[str, float] = {}
    shown, recorded = _shown.set(show_bars), _seconds.set(seconds)
    try:
        yield seconds
    finally:
        _shown.reset(shown)
        _seconds.reset(recorded)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Add the time spent inside to the stage called `name`."""
    start = time.perf_counter()
    yield
    seconds = _seconds.get()
    if seconds is not None:
        seconds[name] = seconds.get(name, 0.0) + time.perf_counter() - start


def stage_seconds() -> dict[str, float]:
    """Of each `stage` so far."""
    return _seconds.get() or {}


def notify(message: str) -> None:
    """Say at once what cannot wait for the end of a run, on a line clear of any bar."""
    tqdm.write(message, file=sys.stderr)


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Iterate with a bar, which appears once the step has taken a second."""
    if not _shown.get():
        return items
    interval = 0.2 if sys.stderr.isatty() else 10  # keep batch jobs' logs short
    return tqdm(items, label, total, file=sys.stderr, delay=1, mininterval=interval, unit="step")


def rounds(most: int, label: str) -> Iterable[int]:
    """`range(most)` for a loop that usually ends early. It shows a count, since a bar would stop short."""
    return progress(iter(range(most)), label)
