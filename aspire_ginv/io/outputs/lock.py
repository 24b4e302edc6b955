"""A lock that dies with the process that holds it."""

from __future__ import annotations

import fcntl
import os
import socket
from contextlib import suppress
from pathlib import Path

_held: set[str] = set()


def acquire(path: Path) -> int | None:
    """Lock `path`, making it and its folder. Returns the open descriptor, or None if it is taken."""
    while True:
        path.parent.mkdir(exist_ok=True)
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:  # the last holder has just removed the folder
            if path.is_symlink():
                raise
            continue
        if not _take(descriptor, path):
            os.close(descriptor)
            return None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                _held.add(os.path.realpath(path))
                return descriptor
        os.close(descriptor)  # the last holder removed the file while it was being locked


def release(path: Path, descriptor: int) -> None:
    _held.discard(os.path.realpath(path))
    with open(descriptor, "rb"), suppress(OSError):  # closing unlocks, whatever else happens
        path.unlink()


def _take(descriptor: int, path: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # some cluster file systems have no locks, so go by the holder's process number
        host, _, process = os.pread(descriptor, 512, 0).decode(errors="replace").rpartition(" ")
        if host == socket.gethostname() and process.isdecimal() and _holds(int(process), path):
            return False
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, f"{socket.gethostname()} {os.getpid()}".encode(), 0)
    return True


def _holds(process: int, path: Path) -> bool:
    if process == os.getpid():  # in a container, a killed run had this very number
        return os.path.realpath(path) in _held
    try:
        os.kill(process, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return True
