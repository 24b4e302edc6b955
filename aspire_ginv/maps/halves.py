"""Unfiltered maps from any rows of a stack, on threads or a cluster, with checkpoints.

    reader = SectionReader.of(stack, choose_frame(stack, size_px), background)
    first, second = half_maps(reader, Posed(stack, poses, shifts_px), rows, halves, group, checkpoints)

Maps are made one after another, each from its own images. So several states take one reading of the stack
between them, and the memory of one. A cluster reads, transforms and subtracts; this machine inserts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.checkpoints import Checkpoints
from ..runtime.memory import memory_limit_bytes, require_memory
from ..runtime.progress import progress
from ..runtime.threads import serial_blas, spans
from ..runtime.workers import spread
from ..volumes.lattice import Lattice
from ..volumes.posed import Posed
from ..volumes.reconstruction import Backprojector
from ..volumes.sections import Sections
from ..volumes.symmetry import spread_over_group, symmetrise
from .reading import SectionReader, magnified

_TASK_PIXELS = 2**20  # of images in one task, whose arrays then stay in the cache
_CHUNK_BYTES = 2**28  # of sections inserted together: the more, the oftener a fetched cell is used again
_SAVED_ROWS_PER_PX = 200  # between checkpoints, so that writing the grid takes a small share of the time
_EVEN_ROWS_PER_PX = 100  # fewer rows fill the grid patchily, so symmetry's copies are inserted too
_C1 = np.eye(3, dtype=np.float32)[None]


class Subtracted(NamedTuple):
    """A map whose view is taken from each image before that is inserted."""

    grid: np.ndarray  # from `SectionReader.transform`
    posed: Posed  # the same stack, with this map's own poses and shifts


def half_maps(
    reader: SectionReader,
    posed: Posed,
    rows: np.ndarray,
    halves: np.ndarray,
    group: np.ndarray = _C1,
    checkpoints: Checkpoints = Checkpoints(),  # noqa: B008
    name: str = "the map",
) -> tuple[np.ndarray, np.ndarray]:
    """`reconstruct_map` for each half of `rows`. `halves` is `(n,)` 0 or 1, over the whole stack."""
    first, second = (
        reconstruct_map(
            reader,
            posed,
            rows[halves[rows] == half],
            group,
            checkpoints.within(f"half{half + 1}"),
            f"{name}, half {half + 1}",
        )
        for half in (0, 1)
    )
    return first, second


def reconstruct_map(
    reader: SectionReader,
    posed: Posed,
    rows: np.ndarray,
    group: np.ndarray = _C1,
    checkpoints: Checkpoints = Checkpoints(),  # noqa: B008
    name: str = "the map",
    less: Sequence[Subtracted] = (),
) -> np.ndarray:
    """`(size, size, size)` float32 from these rows, with the `(g, 3, 3)` point group's symmetry.

    It is unfiltered and unmasked, and averages 0 outside the particle's radius. To keep two halves
    independent, take from each only maps of its own half.
    """
    saved = checkpoints.load("map") or {}
    if "volume" in saved:
        return saved["volume"]
    size, rows = reader.frame.size_px, np.sort(rows)
    copies = min(len(group), -(-_EVEN_ROWS_PER_PX * size // max(1, len(rows))))
    sums, done = (
        Backprojector(reader.lattice, reader.points, saved.pop("cells", None)),
        int(saved.get("done", 0)),
    )
    with serial_blas():
        start = done
        for sections in read_chunks(reader, posed, rows[done:], f"Reconstructing {name}", less):
            sums.backproject_copies(
                sections, *spread_over_group(sections.poses, group, copies, np.random.default_rng(start))
            )
            start += len(sections)
            if start - done >= _SAVED_ROWS_PER_PX * size and start < len(rows):
                checkpoints.save("map", {"cells": sums.cells, "done": np.array(done := start)})
        volume = sums.solve()
    del sums
    lattice = Lattice(size, size // 2)
    if copies < len(group):
        volume = symmetrise(lattice, volume, group)
    distances = lattice.distances
    solvent = (distances >= min(reader.background.radius_px, 0.45 * size)) & (distances <= size / 2)
    volume -= volume.mean(where=solvent, dtype=float)
    checkpoints.save("map", {"volume": volume})
    return volume


def read_chunks(
    reader: SectionReader, posed: Posed, rows: np.ndarray, label: str, less: Sequence[Subtracted] = ()
) -> Iterator[Sections]:
    """These rows' sections, in order, some hundreds at a time. Each chunk overwrites the one before."""
    count, length = reader.points.shape[1], max(1, _TASK_PIXELS // reader.frame.size_px**2)
    shape = (min(len(rows), length * max(1, _CHUNK_BYTES // (12 * count * length))), count)
    room = Sections(
        np.empty(shape, np.complex64), np.empty(shape, np.float32), np.empty((shape[0], 3, 3), "f4")
    )
    batches = spans(len(rows), length)
    tasks = (
        (posed.take(rows[span]), [(m.posed.poses[rows[span]], m.posed.shifts_px[rows[span]]) for m in less])
        for span in batches
    )
    parts = spread(_cut_and_subtract, (reader, [other.grid for other in less]), tasks)
    for part, span in zip(progress(parts, label, len(batches)), batches):
        place = slice(span.start % len(room), span.start % len(room) + len(part))
        room.values[place], room.transfer[place], room.poses[place] = part.values, part.transfer, part.poses
        if place.stop == len(room) or span.stop == len(rows):
            yield room.take(slice(place.stop))


def _cut_and_subtract(
    shared: tuple[SectionReader, list[np.ndarray]], task: tuple[Posed, list[tuple[np.ndarray, np.ndarray]]]
) -> Sections:
    (reader, grids), (posed, others) = shared, task
    sections = reader.cut(posed)
    for grid, (poses, shifts_px) in zip(grids, others):
        view = reader.project(grid, magnified(Posed(posed.stack, poses, shifts_px)))
        if (moves_px := posed.shifts_px - shifts_px).any():
            view *= reader.ramps(moves_px)
        sections.values -= sections.transfer * view
    return sections


def require_room(size_px: int, job: str, more_per_voxel: float = 0) -> None:
    """Refuse a box that cannot fit, with the size that would. A `Subtracted` map is 48 bytes a voxel more."""
    # The grid, its inversion and two half maps; and the interpreter, a chunk and the table.
    per_voxel, fixed = 96 + more_per_voxel, 9e8
    fitting = int((max(0, memory_limit_bytes() - fixed) / per_voxel) ** (1 / 3)) // 2 * 2
    remedy = f"Give --size {fitting} or less." if fitting >= 16 else "Ask for more."
    require_memory(fixed + per_voxel * size_px**3, f"{job} of {size_px} voxels", remedy)
