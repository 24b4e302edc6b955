"""Maps from the particles themselves: their mean, and frames along a coordinate."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..runtime.progress import progress
from ..runtime.threads import thread_map
from ..volumes.lattice import Lattice
from ..volumes.reconstruction import Sums, coverage
from ..volumes.sections import Sections, Window, by_direction
from ..volumes.shrinking import local_gains, map_spectra, to_maps, wiener_gains
from ..volumes.symmetry import spread_over_group, symmetrise

_FULL_COVERAGE = 2000  # rows, below which symmetry's copies are inserted too


class Halves(NamedTuple):
    maps: np.ndarray  # (size, size, size, 2) unfiltered, from every other particle
    seen: np.ndarray  # (size, size, size // 2 + 1, 1) as `reconstruction.coverage`


def reconstruct_halves(
    lattice: Lattice, chunks: Iterable[Sections], n: int, group: np.ndarray, less: np.ndarray | None = None
) -> Halves:
    """From `n` particles in all, after taking from each its view of the map whose grid is `less`."""
    sums, seen, rng = (Sums(lattice), Sums(lattice)), np.float32(0), np.random.default_rng(0)
    for chunk in chunks:
        rows, poses = spread_over_group(chunk.poses, group, -(-_FULL_COVERAGE // n), rng)

        def insert(
            half: int, chunk: Sections = chunk, rows: np.ndarray = rows, poses: np.ndarray = poses
        ) -> np.ndarray:
            own = np.flatnonzero(rows % 2 == half)
            own = own[by_direction(poses[own])]
            part = chunk.take(rows[own]).posed(poses[own])
            if less is not None:
                part.values -= part.transfer * lattice.project(less, part.poses)
            sums[half].add(part)
            return coverage(
                lattice, part, some := np.arange(0, len(part), 1 + len(part) // 256), np.ones(len(some))
            )

        seen = seen + sum(thread_map(insert, (0, 1)))
    maps = thread_map(lambda half: symmetrise(lattice, half.solve(), group), sums)
    return Halves(np.stack(list(maps), axis=-1), np.asarray(seen)[..., None])


def mean_map(window: Window, chunks: Iterable[Sections], n: int, group: np.ndarray) -> np.ndarray:
    """`(size, size, size)`, filtered by how well its halves agree on the particle, with its outside at 0."""
    lattice = window.lattice
    halves, seen = reconstruct_halves(lattice, chunks, n, group)
    support = window.support[..., None]
    halves -= (halves * (1 - support)).sum(axis=(0, 1, 2)) / (1 - support).sum()
    power, noise = np.moveaxis(np.abs(map_spectra(_sum_and_difference(halves) * support)) ** 2, -1, 0)
    gains = wiener_gains(lattice, power[..., None], noise[..., None], _even(lattice, seen))
    gains[0, 0, 0] = 1
    return to_maps(map_spectra(halves.mean(axis=-1, keepdims=True)) * gains)[..., 0]


def cut_into_frames(values: np.ndarray, count: int, most: int) -> list[np.ndarray]:
    """Equal runs of the `(n,)` values, as sorted places among them, each thinned to at most `most`."""
    runs = np.array_split(np.argsort(values, kind="stable"), count)
    return [np.sort(run[:: -(-len(run) // most)]) for run in runs]


def frame_maps(
    window: Window, mean: np.ndarray, frames: list[tuple[Iterable[Sections], int]], group: np.ndarray
) -> np.ndarray:
    """`(f, size, size, size)` from each frame's chunks and count of particles.

    Each frame is the mean plus what its own particles differ by. That difference is filtered apart from the
    mean, and alike in all frames, since it rests on far less signal.
    """
    lattice, support = window.lattice, window.support[..., None]
    grid = lattice.transform(mean[..., None])
    found = [reconstruct_halves(lattice, *frame, group, grid) for frame in progress(frames, "Reconstructing")]
    both = np.stack([_sum_and_difference(halves.maps) for halves in found], axis=-1)
    changes, noise = (map_spectra(both[..., k, :] * support) for k in (0, 1))
    changes -= changes.mean(axis=-1, keepdims=True)
    noise *= np.float32(np.sqrt(1 - 1 / len(frames)))
    seen = _even(lattice, np.sum([halves.seen for halves in found], axis=0))
    gains = wiener_gains(lattice, _mean_square(changes), _mean_square(noise), seen)
    changes, noise = to_maps(changes * gains), to_maps(noise * gains)
    changes *= local_gains(lattice, _mean_square(changes), _mean_square(noise), support)
    return mean + np.moveaxis(changes, -1, 0)


def _sum_and_difference(halves: np.ndarray) -> np.ndarray:
    return halves @ np.array([[0.5, 0.5], [0.5, -0.5]], np.float32)


def _mean_square(values: np.ndarray) -> np.ndarray:
    return (np.abs(values) ** 2).mean(axis=-1, keepdims=True)


def _even(lattice: Lattice, seen: np.ndarray) -> np.ndarray:
    """A coverage from few particles is patchy, so it is drawn towards its shell's."""
    return seen + (0.25 * lattice.shell_means(seen[..., 0])[lattice.shells][..., None]).astype(np.float32)
