"""Work on large maps a few planes at a time, on all threads, so that no temporary has the size of a map."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ..runtime.threads import spans, thread_map

R = TypeVar("R")

_SLAB_VOXELS = 2**18  # a megabyte, and all of a map of 64


def each_slab(function: Callable[[slice], R], size: int) -> Iterator[R]:
    """Of successive runs of planes, in a cubic map of this size."""
    slabs = spans(size, max(1, _SLAB_VOXELS // size**2))
    return (thread_map if len(slabs) > 1 else map)(function, slabs)


def by_slabs(function: Callable[..., np.ndarray], *volumes: np.ndarray) -> np.ndarray:
    """`function(*volumes)`, if each plane of that depends on the same plane of each volume alone."""
    first = function(*(volume[:1] for volume in volumes))
    out = np.empty((len(volumes[0]), *first.shape[1:]), first.dtype)

    def fill(slab: slice) -> None:
        out[slab] = function(*(volume[slab] for volume in volumes))

    list(each_slab(fill, len(out)))
    return out


def add_to(total: np.ndarray, volume: np.ndarray, factor: float = 1) -> None:
    """`total += factor * volume`."""
    list(each_slab(lambda z: np.add(total[z], np.float32(factor) * volume[z], out=total[z]), len(total)))


def along_each_axis(matrix: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """`(m, m, m)` float32, from an `(m, n)` matrix and an `(n, n, n)` map."""
    (m, n), matrix = matrix.shape, matrix.astype(np.float32, copy=False)
    planes = by_slabs(lambda slab: matrix @ slab.astype(np.float32, copy=False) @ matrix.T, volume)
    out = np.empty((m, m, m), np.float32)
    list(each_slab(lambda z: np.matmul(matrix[z], planes.reshape(n, -1), out=out[z].reshape(-1, m * m)), m))
    return out


def interpolated(volume: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Linearly, at these `(m,)` indices along each axis. Edges are continued."""
    gaps = places.clip(0, len(volume) - 1)[:, None] - np.arange(len(volume))
    return along_each_axis((1 - np.abs(gaps)).clip(0), volume)


def stretched(volume: np.ndarray, size: int, zoom: float | None = None) -> np.ndarray:
    """A smooth map in `size` voxels about the same centre, `zoom` of them to an old one.

    By default both span the same box.
    """
    steps = np.arange(size) - size // 2
    return interpolated(volume, steps / (zoom or size / len(volume)) + len(volume) // 2)
