"""The frames of a 3D movie from all of the particles, at any size, in the memory of a few maps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..runtime.progress import progress
from ..volumes.posed import Posed
from ..volumes.reconstruction import coverage
from ..volumes.sections import Window
from ..volumes.symmetry import spread_over_group
from .frames import MapStore, filter_changes, filter_mean
from .halves import Subtracted, read_chunks, reconstruct_map
from .reading import SectionReader

_TAIL = 0.01  # of the particles at each end, which join the last step, so that no stray stretches the steps
_LEAST_SHARE = 1 / 3  # of the mean count. No frame's noise is then more than √3 times the usual.
_COVERAGE_ROWS = 2000  # five times what fills Fourier space in a box of 256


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


def movie_maps(
    reader: SectionReader,
    posed: Posed,
    frames: list[np.ndarray],
    owners: np.ndarray,
    group: np.ndarray,
    store: MapStore,
) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """The mean map of all the frames' rows, and then each frame's map: that mean plus `filter_changes`.

    Each image first loses its view of the mean, so what a frame's particles leave unseen is the mean's. Rows
    with equal `(n,)` `owners` show one particle, and share a half.
    """
    window, rows = Window.whole(reader.frame, reader.background), np.unique(np.concatenate(frames))

    def halves(rows: np.ndarray, name: str, *less: Subtracted) -> tuple[np.ndarray, np.ndarray]:
        odd = np.unique(owners[rows], return_inverse=True)[1] % 2 == 1
        first, second = (
            reconstruct_map(reader, posed, own, group, name=name, less=less)
            for own in (rows[~odd], rows[odd])
        )
        return first, second

    seen = _sampled_coverage(reader, posed, rows, group)
    mean = filter_mean(window, halves(rows, "the mean"), seen)

    def differences() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        less = Subtracted(reader.transform(mean), posed)
        for number, own in enumerate(progress(frames, "Reconstructing frames"), 1):
            yield halves(own, f"frame {number}", less)

    changes = filter_changes(window, differences(), np.array([len(own) for own in frames]), seen, store)
    return mean, (mean + change for change in changes)


def _sampled_coverage(reader: SectionReader, posed: Posed, rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    rng, size = np.random.default_rng(0), reader.frame.size_px
    rows, seen = np.sort(rng.permutation(rows)[:_COVERAGE_ROWS]), np.zeros((size, size, size // 2 + 1), "f4")
    for chunk in read_chunks(reader, posed, rows, "Reading images"):
        turned = chunk.posed(spread_over_group(chunk.poses, group, 1, rng)[1])
        seen += coverage(reader.lattice, turned, np.arange(len(chunk)), np.ones(len(chunk)), reader.points)
    return seen
