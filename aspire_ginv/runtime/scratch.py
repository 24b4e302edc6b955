"""Room for arrays that could be made again: in memory, then on a scratch disk, and then nowhere."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from .memory import memory_limit_bytes

_MEMORY_BYTES = 2**29  # 32,768 images of 64 px: no more than the modes' own sample takes
_MEMORY_SHARE = 1 / 16  # of the job's limit, which the job's own estimate must not find spent
_DISK_SHARE = 0.5  # of the free space, which other jobs on the node need too
_MOUNTS = Path("/proc/self/mounts")


def scratch_budget_bytes() -> tuple[int, int]:
    """What may be taken of memory, and of the disk that TMPDIR names."""
    memory, disk = min(_MEMORY_BYTES, int(_MEMORY_SHARE * memory_limit_bytes())), 0
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()).resolve()
        disk = 0 if _is_in_memory(folder) else int(_DISK_SHARE * shutil.disk_usage(folder).free)
    return memory, disk


def _is_in_memory(folder: Path) -> bool:
    """Files in a tmpfs count against the job's memory."""
    with suppress(OSError, ValueError):
        kinds = dict(line.split()[1:3] for line in _MOUNTS.read_text(errors="replace").splitlines())
        mount = next((str(path) for path in (folder, *folder.parents) if str(path) in kinds), "")
        return kinds.get(mount) in ("tmpfs", "ramfs")
    return False


class ScratchArrays:
    """Up to `count` float32 arrays of one shape, by their numbers. The first to come stay. Thread-safe.

    The file has no name, so nothing is left of it however the process ends. Where it fails, an array is
    simply not there. Nor is one whose number is negative.
    """

    def __init__(self, count: int, shape: tuple[int, ...], memory_bytes: int, disk_bytes: int) -> None:
        self._bytes = 4 * int(np.prod(shape))
        self._memory = np.empty((min(count, memory_bytes // self._bytes), *shape), np.float32)
        self._slots = np.full(count, -1)  # those of the memory, and then those of the file
        self._used, self._room = 0, len(self._memory) + disk_bytes // self._bytes
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def get(self, numbers: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill those rows of `out` whose arrays are kept, and return the places of the others."""
        with self._lock:
            slots, memory, file = np.where(numbers < 0, -1, self._slots[numbers]), self._memory, self._file
        for place in np.flatnonzero(slots >= 0).tolist():
            if (slot := int(slots[place])) < len(memory):
                out[place] = memory[slot]
                continue
            assert file is not None
            try:
                data = os.pread(file.fileno(), self._bytes, (slot - len(memory)) * self._bytes)
                out[place] = np.frombuffer(data, np.float32).reshape(out.shape[1:])
            except (OSError, ValueError):
                slots[place] = -1
        return np.flatnonzero(slots < 0)

    def would_keep(self, numbers: np.ndarray) -> np.ndarray:
        """Which of these are worth making for `put`."""
        with self._lock:
            return (numbers >= 0) & (self._slots[numbers] < 0) & (self._used < self._room)

    def put(self, numbers: np.ndarray, arrays: np.ndarray) -> None:
        with self._lock:
            for number, array in zip(numbers.tolist(), arrays):
                if number < 0 or self._slots[number] >= 0 or self._used >= self._room:
                    continue
                if self._used < len(self._memory):
                    self._memory[self._used] = array
                elif not self._write(array):
                    self._room = self._used
                    return
                self._slots[number] = self._used
                self._used += 1

    def close(self) -> None:
        """Give the room back, and keep nothing more."""
        with self._lock:
            self._slots[:], self._room, self._memory = -1, 0, self._memory[:0].copy()
            if self._file is not None:
                with suppress(OSError):
                    self._file.close()

    def _write(self, array: np.ndarray) -> bool:
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            return self._file.write(array.tobytes()) == self._bytes
        except OSError:
            return False
