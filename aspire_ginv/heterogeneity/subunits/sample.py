"""The particles that a subunit's modes are learnt from, at a finer resolution than the whole molecule's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...runtime.threads import spans, thread_map
from ...volumes.finer import finer_window
from ...volumes.lattice import Lattice
from ...volumes.noise import Noise
from ...volumes.posed import Posed
from ...volumes.reconstruction import Backprojector
from ...volumes.sections import Sections, by_direction
from ...volumes.symmetry import spread_over_group, symmetrise
from ...volumes.window import Window
from ..forward import Columns, infer, residuals
from ..modes.junk import JunkModel, junk_statistics
from ..modes.sample import FOLDS
from .columns import wide_prior

_CYCLES = (
    32  # across the molecule, or twice those of the whole molecule's modes: about 6 Å, which shows a helix
)
_SAMPLE_BYTES, _SAMPLE_COPIES, _FEWEST = 3e8, 120_000, 8000  # more copies would hardly sharpen a mode
_ROUGH_COPIES = 40_000  # which show a place whose variance is a fifth of the noise's
_EVEN_ROWS = 8000  # fewer fill a grid patchily
_NEGLIGIBLE_JUNK = 0.01  # so few outliers may be the rarest patterns, and do the modes no harm
_BATCH = 16


@dataclass
class SubunitSample:
    """Attributes:
    zoom: the window's frame's pixels for each of the coarser one's.
    sections: whitened, one for each particle that is no junk, in random order. Row i is in fold `i % FOLDS`.
    """

    window: Window
    zoom: float
    group: np.ndarray
    noise: Noise
    mean: np.ndarray
    sections: Sections

    @classmethod
    def read(
        cls, coarse: Window, posed: Posed, rows: np.ndarray, group: np.ndarray, rng: np.random.Generator
    ) -> SubunitSample:
        """The first of these rows. The shifts are in the pixels of the `coarse` window's frame."""
        window, zoom = finer_window(coarse, posed.stack, _CYCLES)
        lattice = window.lattice
        rows = rows[
            : min(int(_SAMPLE_BYTES / (12 * lattice.count)), max(_SAMPLE_COPIES // len(group), _FEWEST))
        ]
        finer = replace(posed, shifts_px=posed.shifts_px * zoom)
        sections = finer.read(window, np.sort(rows)).take(np.argsort(np.argsort(rows)))
        mean = symmetric_map(lattice, sections, group, rng) * window.support
        grid = lattice.transform(mean[..., None])
        noise = Noise.fit(window, sections, grid)
        excess_power = noise.whiten(lattice, sections, grid)
        return cls(window, zoom, group, noise, mean, sections)._without_junk(excess_power, rng)

    @cached_property
    def still(self) -> Columns:
        return Columns(self.window.lattice, self.mean, np.zeros((*self.mean.shape, 0), np.float32))

    @cached_property
    def left(self) -> Sections:
        """The first of the sections, less the still molecule at their best contrast and pose."""
        some = self.sections.take(slice(max(_ROUGH_COPIES // len(self.group), _FEWEST // 2)))
        order, values, still = by_direction(some.poses), np.empty_like(some.values), self.still

        def work(span: slice) -> None:
            statistics, slices = still.slices(part := some.take(order[span]))
            values[order[span]] = residuals(part, slices, infer(statistics, wide_prior(len(part))).means)

        list(thread_map(work, spans(len(some), _BATCH)))
        return replace(some, values=values)

    def _without_junk(self, excess_power: np.ndarray, rng: np.random.Generator) -> SubunitSample:
        """Each particle stays in its fold."""
        sections, still, order = self.sections, self.still, by_direction(self.sections.poses)

        def work(span: slice) -> np.ndarray:
            sums = still.sufficient_statistics(part := sections.take(order[span]))
            found = infer(sums, wide_prior(len(part))).means
            return junk_statistics(sums, found, part.values, excess_power[order[span]])

        statistics = np.concatenate(list(thread_map(work, spans(len(order), 8 * _BATCH))))[np.argsort(order)]
        sound = ~JunkModel.fit(statistics).is_junk(statistics)
        if sound.mean() > 1 - _NEGLIGIBLE_JUNK:
            return self
        folds = [fold + FOLDS * np.flatnonzero(sound[fold::FOLDS]) for fold in range(FOLDS)]
        return replace(self, sections=sections.take(np.ravel(list(zip(*folds))))).with_new_mean(rng)

    def with_new_mean(self, rng: np.random.Generator) -> SubunitSample:
        """For sections that have changed."""
        mean = symmetric_map(self.window.lattice, self.sections, self.group, rng)
        return replace(self, mean=mean * self.window.support)


def symmetric_map(
    lattice: Lattice, sections: Sections, group: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    rows, poses = spread_over_group(sections.poses, group, -(-_EVEN_ROWS // len(sections)), rng)
    return symmetrise(
        lattice, Backprojector(lattice).backproject_copies(sections, rows, poses).solve(), group
    )
