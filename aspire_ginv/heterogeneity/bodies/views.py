"""What a moved body gives in an image.

A camera is `(3, 4)`, a pose times a move. It takes a point (x, y, z, 1) of a body at rest to its place in
an image, and its depth.
"""

from __future__ import annotations

import numpy as np

from ...compiled.simd import LANES
from ...compiled.slicing import extract_shifted_slices
from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.sections import BATCH, Sections


def viewed_grid(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """A map's grid for `views`: flat, with room for the last vector."""
    grid = lattice.transform(volume[..., None].astype(np.float32))
    return np.concatenate([grid.ravel().view(np.float32), np.zeros(LANES, np.float32)])


def views(lattice: Lattice, grid: np.ndarray, cameras: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """`(n, g, p)` `transfer · exp(−2πi k·t / size) · slice(A)`, for `(n, g, 3, 4)` cameras `[A t]`."""
    out = np.empty((*cameras.shape[:2], 2 * lattice.count), np.float32)
    cameras, transfer = (np.ascontiguousarray(array, np.float32) for array in (cameras, transfer))
    extract_shifted_slices(
        grid, lattice.half, lattice.points, cameras, transfer, 2 * np.pi / lattice.size, out
    )
    return out.view(np.complex64)


def in_frame_of(lattice: Lattice, sections: Sections, moves: np.ndarray) -> Sections:
    """The sections with the poses and centres of a body that has made `(n, 4, 4)` moves."""
    poses, shifts = moved_poses(sections.poses, moves)
    values = np.empty_like(sections.values)

    def centre(span: slice) -> None:
        np.multiply(sections.values[span], lattice.ramps(shifts[span]), out=values[span])

    list(thread_map(centre, spans(len(values), 4 * BATCH)))
    return Sections(values, sections.transfer, poses)


def moved_poses(poses: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A moved body's `(n, 3, 3)` poses `A R`, and the `(n, 2)` shifts `−A t` that centre its images."""
    return (poses @ moves[:, :3, :3]).astype(np.float32), -(poses @ moves[:, :3, 3:])[:, :2, 0]
