"""A small map of each body by itself, by signal subtraction of the others and backprojection."""

from __future__ import annotations

import numpy as np

from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.sections import BATCH, Sections
from ...volumes.shrinking import map_spectra, to_maps
from ...volumes.symmetry import symmetrise
from .sample import BodySample
from .series import signal_shares, small_halves
from .skeleton import Skeleton
from .views import in_frame_of, viewed_grid, views


def body_views(
    lattice: Lattice, skeleton: Skeleton, grids: list[np.ndarray], sections: Sections, amplitudes: np.ndarray
) -> dict[tuple[int, int], np.ndarray]:
    """`(n, p)` what each copy of each body gives in the images."""
    found = {}
    for body, copy in skeleton.placed:
        cameras = sections.poses @ skeleton.moves(amplitudes, body, copy)[:, :3]
        found[body, copy] = views(lattice, grids[body], cameras[:, None], sections.transfer)[:, 0]
    return found


def improve_densities(
    sample: BodySample, skeleton: Skeleton, densities: np.ndarray, masks: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray:
    """`density + mask × reconstruction(images − all bodies, in this body's poses)`, Wiener-filtered.

    `densities` is `(bodies, size, size, size, 2)`, a map for each half, and `masks` is `(bodies, size, size,
    size)`. Bodies take turns, so where masks overlap the images decide whose the density is.
    """
    lattice, left = sample.window.lattice, sample.sections.take(np.arange(len(amplitudes)))
    moves = [
        [skeleton.moves(amplitudes, b, c) for c in range(len(own))] for b, own in enumerate(skeleton.copies)
    ]
    for density, own in zip(densities, moves):
        _subtract_views(lattice, left, sample.halves, density, own)
    improved = np.empty_like(densities)
    for body in reversed(range(len(densities))):
        change = small_halves(
            lattice, (in_frame_of(lattice, left, own) for own in moves[body]), sample.halves
        )
        change = np.stack([symmetrise(lattice, change[..., h], skeleton.groups[body]) for h in (0, 1)], -1)
        both = densities[body] + masks[body, ..., None] * change
        gains = signal_shares(lattice, both[..., None, :])[0]
        improved[body] = to_maps(map_spectra(both) * gains[lattice.shells, None])
        if body:
            _subtract_views(lattice, left, sample.halves, improved[body] - densities[body], moves[body])
    return improved


def _subtract_views(
    lattice: Lattice, sections: Sections, halves: np.ndarray, density: np.ndarray, moves: list[np.ndarray]
) -> None:
    """In place: from each image, its own half's map after each of the `(n, 4, 4)` moves."""

    def subtract(half: int) -> None:
        grid, own = viewed_grid(lattice, density[..., half]), np.flatnonzero(halves == half)
        for rows in (own[span] for span in spans(len(own), 2 * BATCH)):
            cameras = np.stack([sections.poses[rows] @ copy[rows, :3] for copy in moves], axis=1)
            sections.values[rows] -= views(lattice, grid, cameras, sections.transfer[rows]).sum(axis=1)

    list(thread_map(subtract, (0, 1)))
