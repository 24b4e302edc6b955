"""What a moved body gives in an image.

A camera is `(3, 4)`, a pose times a move. It takes a point (x, y, z, 1) of a body at rest to its place in
an image, and its depth.
"""

from __future__ import annotations

import numpy as np

from ...compiled.simd import LANES, fma, load, splat, store
from ...compiled.slicing import _locate
from ...runtime.jit import compiled
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections


@compiled
def _view(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    cameras: np.ndarray,
    transfer: np.ndarray,
    per_voxel: float,
    out: np.ndarray,
) -> None:
    """A vector holds a cell and the next along x, so four loads serve for the eight corners."""
    count, radius = points.shape[1], half // 2
    dy, dz = 2 * half, 2 * half * (2 * half - 1)
    cells, parts = np.empty(count, np.int64), np.empty((4, count), np.float32)
    pairs, waves = np.empty(4 * count + LANES, np.float32), np.empty((2, 2 * radius + 1), np.complex64)
    places = (points[:2] + radius).astype(np.uintp)
    for i in range(len(cameras)):
        for g in range(cameras.shape[1]):
            _locate(cameras[i, g], points, half, cells, parts)
            for p in range(count):
                at, y = 2 * cells[p], splat(parts[1, p])
                near, far = load(grid, at), load(grid, at + dz)
                near, far = (
                    fma(load(grid, at + dy) - near, y, near),
                    fma(load(grid, at + dz + dy) - far, y, far),
                )
                store(pairs, 4 * p, fma(far - near, splat(parts[2, p]), near))
            for axis in range(2):
                step = np.exp(-1j * per_voxel * cameras[i, g, axis, 3])
                wave = step**-radius
                for k in range(2 * radius + 1):
                    waves[axis, k] = wave
                    wave *= step
            for p in range(count):
                real, imag, x = pairs[4 * p], pairs[4 * p + 1], parts[0, p]
                real = (real + x * (pairs[4 * p + 2] - real)) * transfer[i, p]
                imag = (imag + x * (pairs[4 * p + 3] - imag)) * transfer[i, p] * parts[3, p]
                ramp = waves[0, places[0, p]] * waves[1, places[1, p]]
                out[i, g, 2 * p] = real * ramp.real - imag * ramp.imag
                out[i, g, 2 * p + 1] = real * ramp.imag + imag * ramp.real


def viewed_grid(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """A map's grid for `views`: flat, with room for the last vector."""
    grid = lattice.transform(volume[..., None].astype(np.float32))
    return np.concatenate([grid.ravel().view(np.float32), np.zeros(LANES, np.float32)])


def views(lattice: Lattice, grid: np.ndarray, cameras: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """`(n, g, p)` `transfer · exp(−2πi k·t / size) · slice(A)`, for `(n, g, 3, 4)` cameras `[A t]`."""
    out = np.empty((*cameras.shape[:2], 2 * lattice.count), np.float32)
    cameras, transfer = (np.ascontiguousarray(array, np.float32) for array in (cameras, transfer))
    _view(grid, lattice.half, lattice.points, cameras, transfer, 2 * np.pi / lattice.size, out)
    return out.view(np.complex64)


def in_frame_of(lattice: Lattice, sections: Sections, moves: np.ndarray) -> Sections:
    """The sections with the poses and centres of a body that has made `(n, 4, 4)` moves."""
    poses, shifts = moved_poses(sections.poses, moves)
    return Sections(sections.values * lattice.ramps(shifts), sections.transfer, poses)


def moved_poses(poses: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A moved body's `(n, 3, 3)` poses `A R`, and the `(n, 2)` shifts `−A t` that centre its images."""
    return (poses @ moves[:, :3, :3]).astype(np.float32), -(poses @ moves[:, :3, 3:])[:, :2, 0]
