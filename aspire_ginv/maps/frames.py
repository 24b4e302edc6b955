"""Wiener-filtered maps from the particles themselves: their mean, and the frames of a movie."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from ..runtime.progress import progress
from ..volumes.lattice import Lattice
from ..volumes.posed import Posed
from ..volumes.reconstruction import Coverage
from ..volumes.sections import Sections
from ..volumes.shrinking import local_gains, wiener_gains
from ..volumes.symmetry import spread_over_group
from ..volumes.window import Window
from .fsc import spectrum_of, volume_of
from .halves import half_maps

_TAIL = 0.01  # of the particles at each end, which join the last step, so that no stray stretches the steps
_LEAST_SHARE = 1 / 3  # of the mean count. No frame's noise is then more than √3 times the usual.
_COVERAGE_ROWS = 2000  # five times what fills Fourier space in a box of 256
_EVENING = 0.25  # of its shell's mean, added to a coverage, which is patchy if it rests on few particles


class MapStore(Protocol):
    """Keeps a map for each frame: a dictionary, or files."""

    def __getitem__(self, frame: int) -> np.ndarray: ...

    def __setitem__(self, frame: int, volume: np.ndarray) -> None: ...


def mean_map(
    window: Window,
    source: Posed | Sections,
    rows: np.ndarray,
    group: np.ndarray,
    owners: np.ndarray | None = None,
) -> np.ndarray:
    """`filter_mean` of these rows. Those with equal `(n,)` `owners` show one particle, and share a half."""
    halves = half_maps(window, source, rows, _alternate(rows, owners), group, name="the mean")
    return filter_mean(window, halves, _sampled_coverage(window, source, rows, group))


def frame_maps(
    window: Window,
    source: Posed | Sections,
    mean: np.ndarray,
    frames: list[np.ndarray],
    group: np.ndarray,
    store: MapStore,
    owners: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """The mean plus `filter_changes`, for the rows of each frame, in the memory of a few maps.

    Each image first loses its projection of the mean, so what a frame's particles leave unseen is the mean's.
    """

    def differences() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        less = window.lattice.transform(mean[..., None])
        for number, rows in enumerate(progress(frames, "Reconstructing frames"), 1):
            yield half_maps(
                window, source, rows, _alternate(rows, owners), group, name=f"frame {number}", less=less
            )

    seen = _sampled_coverage(window, source, np.unique(np.concatenate(frames)), group)
    changes = filter_changes(window, differences(), np.array([len(rows) for rows in frames]), seen, store)
    return (mean + change for change in changes)


def _alternate(rows: np.ndarray, owners: np.ndarray | None) -> np.ndarray:
    return np.unique(rows if owners is None else owners[rows], return_inverse=True)[1] % 2


def _sampled_coverage(
    window: Window, source: Posed | Sections, rows: np.ndarray, group: np.ndarray
) -> np.ndarray:
    rng, total = np.random.default_rng(0), Coverage(window.lattice, window.points)
    some = np.sort(rng.permutation(rows)[:_COVERAGE_ROWS])
    for chunk in source.chunks(window, some, "Weighing the views", blank=True):
        total.add(chunk.posed(spread_over_group(chunk.poses, group, 1, rng)[1]))
    return total.spectrum()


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


def equal_steps(positions: np.ndarray, count: int, closed: bool) -> list[np.ndarray]:
    """The sorted places, among `(n,)` positions, of each step. A closed position runs from 0 round to 1.

    A step that holds few particles takes those nearest to its middle.
    """
    low, high = (0, 1) if closed else np.quantile(positions, [_TAIL, 1 - _TAIL])
    scaled = (positions - low) * count / ((high - low) or 1)
    steps = np.floor(scaled) % count if closed else np.floor(scaled).clip(0, count - 1)
    least, runs = max(2, int(_LEAST_SHARE * len(positions) / count)), []
    for step in range(count):
        run, gaps = np.flatnonzero(steps == step), np.abs(scaled - step - 0.5)
        if len(run) < least:
            gaps = np.minimum(gaps, count - gaps) if closed else gaps
            run = np.union1d(run, np.argsort(gaps, kind="stable")[:least])
        runs.append(run)
    return runs
