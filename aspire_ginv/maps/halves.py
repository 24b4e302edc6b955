"""Unfiltered maps by backprojection, from a stack or from sections in memory, with checkpoints.

Maps are made one after another, each from its own images. So several states take one reading of the stack
between them, and the memory of one. A cluster reads and transforms; this machine backprojects.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..runtime.checkpoints import Checkpoints
from ..runtime.memory import memory_limit_bytes, require_memory
from ..runtime.records import Arrays
from ..runtime.threads import serial_blas, spans, thread_map
from ..volumes.lattice import Lattice
from ..volumes.posed import Posed, chunk_bytes
from ..volumes.reconstruction import Backprojector
from ..volumes.sections import Sections
from ..volumes.slabs import each_slab
from ..volumes.symmetry import spread_over_group, symmetrise
from ..volumes.window import FullWindow, Window

_SAVED_ROWS_PER_PX = 200  # between checkpoints, so that writing the grid takes a small share of the time
_EVEN_ROWS_PER_PX = 100  # fewer rows fill the grid patchily, so the symmetry mates are backprojected too
FEWEST_PER_HALF = 25  # particles. Fewer planes leave gaps in Fourier space from about the eighth shell on.
_C1 = np.eye(3, dtype=np.float32)[None]


def half_maps(
    window: Window,
    source: Posed | Sections,
    rows: np.ndarray,
    halves: np.ndarray,
    group: np.ndarray = _C1,
    checkpoints: Checkpoints = Checkpoints(),  # noqa: B008
    name: str = "the map",
    less: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`reconstruct_map` for each half of `rows`. `halves` is 0 or 1 for each of those."""

    def reconstruct(half: int) -> np.ndarray:
        own, label = checkpoints.within(f"half{half + 1}"), f"{name}, half {half + 1}"
        return reconstruct_map(window, source, rows[halves == half], group, own, label, less)

    # A full window's threads share one grid, which may be too large to hold twice.
    first, second = (map if isinstance(window, FullWindow) else thread_map)(reconstruct, (0, 1))
    return first, second


def reconstruct_map(
    window: Window,
    source: Posed | Sections,
    rows: np.ndarray,
    group: np.ndarray = _C1,
    checkpoints: Checkpoints = Checkpoints(),  # noqa: B008
    name: str = "the map",
    less: np.ndarray | None = None,
) -> np.ndarray:
    """`(size, size, size)` float32 from these rows, with the `(g, 3, 3)` point group's symmetry.

    It is unfiltered and unmasked, and averages 0 outside the particle's radius. Each image first loses its
    projection of the map whose grid is `less`.
    """
    return reconstruct_with_sums(window, source, rows, group, checkpoints, name, less=less)[0]


def reconstruct_with_sums(
    window: Window,
    source: Posed | Sections,
    rows: np.ndarray,
    group: np.ndarray,
    checkpoints: Checkpoints,
    name: str,
    terms: Callable[[Sections, np.ndarray], Arrays] = lambda sections, rows: {},
    less: np.ndarray | None = None,
) -> tuple[np.ndarray, Arrays]:
    """`reconstruct_map`, and from the same pass the sums of the `terms` of each chunk, given its rows.

    The chunk has been inserted by then, and may be overwritten.
    """
    others = checkpoints.load("map") or {}
    if "volume" in others:
        return others.pop("volume"), others
    size, rows = window.lattice.size, np.sort(rows)
    copies = min(len(group), -(-_EVEN_ROWS_PER_PX * size // max(1, len(rows))))
    sums = Backprojector(window.lattice, window.points, others.pop("cells", None))
    done = int(others.pop("done", 0))
    with serial_blas():
        start = done
        for sections in source.chunks(window, rows[done:], f"Reconstructing {name}"):
            if less is not None:
                subtract_projections(window, sections, less)
            mates = spread_over_group(sections.poses, group, copies, np.random.default_rng(start))
            sums.backproject_copies(sections, *mates)
            for key, term in terms(sections, rows[start : start + len(sections)]).items():
                others[key] = others.get(key, 0) + term
            start += len(sections)
            if start - done >= _SAVED_ROWS_PER_PX * size and start < len(rows):
                checkpoints.save("map", others | {"cells": sums.cells, "done": np.array(done := start)})
        volume = sums.solve()
    del sums
    if copies < len(group):
        volume = symmetrise(Lattice(size, size // 2), volume, group)
    volume -= _solvent_level(volume, min(window.background.radius_px / window.voxel_px, 0.45 * size))
    checkpoints.later(partial(checkpoints.save, "map", others | {"volume": volume}))
    return volume, others


def _solvent_level(volume: np.ndarray, radius: float) -> float:
    """The mean between this radius and the box's edge."""
    squares = (np.arange(len(volume), dtype=np.float32) - len(volume) // 2) ** 2
    across = squares[:, None] + squares

    def totals(z: slice) -> tuple[float, int]:
        own = across + squares[z, None, None]
        solvent = (own >= radius**2) & (own <= len(volume) ** 2 / 4)
        return float(np.sum(volume[z] * solvent)), int(np.count_nonzero(solvent))

    total, count = np.sum(list(each_slab(totals, len(volume))), axis=0)
    return float(total / count)


def subtract_projections(window: Window, sections: Sections, grid: np.ndarray) -> None:
    """Of the map with this grid, in place."""

    def subtract(span: slice) -> None:
        part = sections.take(span)
        part.values -= part.transfer * window.lattice.project(grid, part.poses, window.points)

    list(thread_map(subtract, spans(len(sections), max(1, 2**18 // window.points.shape[1]))))


def about_too_few(name: str, rows: np.ndarray, halves: np.ndarray, owners: np.ndarray) -> str | None:
    """Why these rows give no map, if they do not. Copies of a particle count once."""
    counts = [len(np.unique(owners[rows[halves[rows] == half]])) for half in (0, 1)]
    if min(counts) >= FEWEST_PER_HALF:
        return None
    return (
        f"{name} has too few particles for a map: its halves hold {counts[0]:,} and {counts[1]:,}, and each "
        f"needs {FEWEST_PER_HALF}."
    )


def require_room(size_px: int, job: str, flag: str, more_per_voxel: float = 0) -> None:
    """Refuse a box that cannot fit, with the size that would, which the user gives by `flag`."""
    # The grid, its inversion and two half maps; then the interpreter and table, and a sample or a chunk.
    per_voxel, fixed = 96 + more_per_voxel, 6.5e8 + max(2.5e8, chunk_bytes(size_px))
    fitting = int((max(0, memory_limit_bytes() - fixed) / per_voxel) ** (1 / 3)) // 2 * 2
    remedy = f"Give {flag} {fitting} or less." if fitting >= 16 else "Ask for more."
    require_memory(fixed + per_voxel * size_px**3, f"{job} of {size_px} voxels", remedy)
