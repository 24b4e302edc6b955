"""A point group acting on poses and on maps. A group is `(g, 3, 3)`, with the identity first."""

from __future__ import annotations

import numpy as np

from .lattice import Lattice


def spread_over_group(
    poses: np.ndarray, group: np.ndarray, copies: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `copies` different, equivalent poses for each particle: their rows, and the poses themselves."""
    n, copies = len(poses), min(max(copies, 1), len(group))
    turns = rng.permuted(np.tile(np.arange(len(group), dtype=np.int16), (n, 1)), axis=1)[:, :copies]
    equivalents = (poses[:, None] @ group[turns]).reshape(-1, 3, 3)
    return np.repeat(np.arange(n), copies), equivalents.astype(np.float32)


def symmetrise(lattice: Lattice, volume: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The mean of a `(size, size, size)` map over the group."""
    if len(group) == 1:
        return volume
    grid = lattice.transform(volume[..., None])
    points = np.stack(np.broadcast_arrays(*lattice.frequencies), axis=-1)
    inside = np.linalg.norm(points, axis=-1) <= lattice.radius
    spectrum = np.zeros(inside.shape, np.complex64)
    within = np.ascontiguousarray(points[inside].T)
    total = sum(lattice.project(grid, turn[None], within)[0] for turn in group)
    spectrum[inside] = total / len(group)
    return np.fft.fftshift(np.fft.irfftn(spectrum, volume.shape, (0, 1, 2))).astype(np.float32)


def round_part(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """A `(size, size, size)` map averaged over all rotations."""
    bins = np.rint(2 * lattice.distances).astype(int).ravel()
    counts = np.bincount(bins)
    radii, means = (
        np.bincount(bins, v.ravel())[counts > 0] / counts[counts > 0] for v in (lattice.distances, volume)
    )
    return np.interp(lattice.distances, radii, means).astype(np.float32)
