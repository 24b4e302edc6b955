"""Filtered maps from the particles themselves: their mean, and the frames of a movie.

`mean_map` and `frame_maps` take a small window's sections. `movie` reads whole images for the same filters.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..runtime.progress import progress
from ..runtime.threads import thread_map
from ..volumes.lattice import Lattice
from ..volumes.reconstruction import Backprojector, coverage
from ..volumes.sections import Sections, Window
from ..volumes.shrinking import local_gains, wiener_gains
from ..volumes.symmetry import spread_over_group, symmetrise
from .fsc import spectrum_of, volume_of

_FULL_COVERAGE = 2000  # rows, below which symmetry's copies are inserted too
_COVERAGE_ROWS = 256  # of each chunk: the filters need only the rough shape of the coverage
_EVENING = 0.25  # of its shell's mean, added to a coverage, which is patchy if it rests on few particles


class MapStore(Protocol):
    """Keeps a map for each frame: a dictionary, or files."""

    def __getitem__(self, frame: int) -> np.ndarray: ...

    def __setitem__(self, frame: int, volume: np.ndarray) -> None: ...


class Halves(NamedTuple):
    maps: tuple[np.ndarray, np.ndarray]  # (size, size, size) each, unfiltered, from every other particle
    seen: np.ndarray  # as `reconstruction.coverage`


def reconstruct_halves(
    lattice: Lattice, chunks: Iterable[Sections], n: int, group: np.ndarray, less: np.ndarray | None = None
) -> Halves:
    """From `n` particles in all, after taking from each its view of the map whose grid is `less`."""
    sums, seen, rng = (
        (Backprojector(lattice), Backprojector(lattice)),
        np.float32(0),
        np.random.default_rng(0),
    )
    for chunk in chunks:
        rows, poses = spread_over_group(chunk.poses, group, -(-_FULL_COVERAGE // n), rng)

        def insert(
            half: int, chunk: Sections = chunk, rows: np.ndarray = rows, poses: np.ndarray = poses
        ) -> np.ndarray:
            own = np.flatnonzero(rows % 2 == half)
            part = chunk.take(rows[own]).posed(poses[own])
            if less is not None:
                part.values -= part.transfer * lattice.project(less, part.poses)
            sums[half].backproject(part)
            some = np.arange(0, len(part), 1 + len(part) // _COVERAGE_ROWS)
            return coverage(lattice, part, some, np.ones(len(some)))

        seen = seen + sum(thread_map(insert, (0, 1)))
    first, second = thread_map(lambda half: symmetrise(lattice, half.solve(), group), sums)
    return Halves((first, second), np.asarray(seen))


def mean_map(window: Window, chunks: Iterable[Sections], n: int, group: np.ndarray) -> np.ndarray:
    """`filter_mean` of `n` particles' chunks."""
    return filter_mean(window, *reconstruct_halves(window.lattice, chunks, n, group))


def frame_maps(
    window: Window, mean: np.ndarray, frames: list[tuple[Iterable[Sections], int]], group: np.ndarray
) -> np.ndarray:
    """`(f, size, size, size)` the mean plus `filter_changes`, from each frame's chunks and count."""
    lattice, grid = window.lattice, window.lattice.transform(mean[..., None])
    found = [reconstruct_halves(lattice, *frame, group, grid) for frame in progress(frames, "Reconstructing")]
    halves, seen = zip(*found)
    changes = filter_changes(window, halves, np.array([n for _, n in frames]), np.sum(seen, axis=0), {})
    return mean + np.array(list(changes))


def filter_mean(window: Window, halves: tuple[np.ndarray, np.ndarray], seen: np.ndarray) -> np.ndarray:
    """The halves' mean, Wiener-filtered by how well they agree on the particle, with its outside at 0."""
    support, outside = window.support, 1 - window.support
    first, second = (half - (half * outside).sum() / outside.sum() for half in halves)
    mean, noise = (first + second) / 2, (first - second) / 2
    gains = _shell_gains(window.lattice, _power(mean * support), _power(noise * support), seen)
    gains[0, 0, 0] = 1
    return volume_of(spectrum_of(mean) * gains)


def filter_changes(
    window: Window,
    halves: Iterable[tuple[np.ndarray, np.ndarray]],
    counts: np.ndarray,
    seen: np.ndarray,
    store: MapStore,
) -> Iterator[np.ndarray]:
    """What each frame differs by from the mean of all, given two half maps of each and `(f,)` particles.

    With cᵢ the masked mean of frame i's halves, and wᵢ its share of the particles, that is
    L · G(cᵢ − Σ wⱼcⱼ). The filters by frequency, G, and by place, L, weigh the frames' mean power against
    that of their half differences, times 1 − wᵢ. They are alike in all frames, so that only the molecule
    changes. A few maps are held at a time, and the rest lie in the `store`.
    """
    lattice, support, frames = window.lattice, window.support, range(len(counts))
    centre, noise = np.zeros_like(support), np.zeros(seen.shape, np.float32)
    for frame, (first, second), share in zip(frames, halves, (counts / counts.sum()).tolist()):
        store[frame] = change = (first + second) / 2 * support
        centre += share * change
        noise += (1 - share) * _power((first - second) / 2 * support)
    total = sum((_power(store[frame] - centre) for frame in frames), np.zeros_like(noise))
    gains = _shell_gains(lattice, total, noise, seen)
    power = np.zeros_like(support)
    for frame in progress(frames, "Filtering"):
        store[frame] = change = volume_of(spectrum_of(store[frame] - centre) * gains)
        power += change**2
    noise_energy = volume_of(noise * gains**2)[:1, :1, :1, None]  # the autocorrelation at 0
    local = local_gains(lattice, power[..., None], noise_energy, support[..., None])[..., 0]
    return (store[frame] * local for frame in frames)


def _power(volume: np.ndarray) -> np.ndarray:
    return np.abs(spectrum_of(volume)) ** 2


def _shell_gains(lattice: Lattice, power: np.ndarray, noise: np.ndarray, seen: np.ndarray) -> np.ndarray:
    even = seen + (_EVENING * lattice.shell_means(seen)).astype(np.float32)[lattice.shells]
    return wiener_gains(lattice, power[..., None], noise[..., None], even[..., None])[..., 0]


def cut_into_frames(values: np.ndarray, count: int, most: int) -> list[np.ndarray]:
    """Equal runs of the `(n,)` values, as sorted places among them, each thinned to at most `most`."""
    runs = np.array_split(np.argsort(values, kind="stable"), count)
    return [np.sort(run[:: -(-len(run) // most)]) for run in runs]
