"""The particles that the modes are learnt from, held in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.reconstruction import coverage
from ...volumes.sections import Sections, by_direction
from ..forward import Prior
from .refinement import refine_poses

FOLDS = 4  # each meets maps from three quarters of the particles
_TASK_ROWS = 5000  # so many backprojections outweigh the cost of a task's own grid
_BATCH_BYTES = 2**22  # of slices, which should stay in the cache until they are backprojected


@dataclass
class Sample:
    """Whitened sections, whose poses are refined in place.

    Attributes:
        excess_power: `(n,)` what whitening took out of each image beyond the usual.
        owners: `(n,)` equal where rows show one particle.
        ranks: `(n,)` random numbers from 0. Rows that share noise share one, and so a fold.
        weights: `(n,)` from 0, for junk, to 1.
        conditions: `(n,)` from 0, if there are several.
    """

    lattice: Lattice
    sections: Sections
    excess_power: np.ndarray
    owners: np.ndarray
    ranks: np.ndarray
    prior: Prior
    weights: np.ndarray
    conditions: np.ndarray | None = None

    def tasks(self, rows: np.ndarray, parts: int) -> list[tuple[int, np.ndarray]]:
        """`rows` split by fold, modulo `parts`, and then by direction, whatever the count of threads."""
        rows = rows[by_direction(self.sections.poses[rows])]
        return [
            (part, piece)
            for part in range(parts)
            for own in [rows[self.ranks[rows] % parts == part]]
            for piece in np.array_split(own, max(1, len(spans(len(own), _TASK_ROWS))))
        ]

    def batches(self, rows: np.ndarray, columns: int) -> Iterator[np.ndarray]:
        length = max(8, _BATCH_BYTES // (8 * columns * self.lattice.count))
        return (rows[span] for span in spans(len(rows), length))

    def once_each(self, rows: np.ndarray) -> np.ndarray:
        """The first of these rows for each particle."""
        return np.sort(rows[np.unique(self.owners[rows], return_index=True)[1]])

    def refine(self, rows: np.ndarray, coefficients: np.ndarray) -> None:
        """`refine_poses` for these rows."""

        def work(span: slice) -> None:
            own = rows[span]
            part, centres = self.sections.take(own), self.prior.centres[own]
            refine_poses(self.lattice, part, coefficients[span], centres)
            self.sections.values[own], self.sections.poses[own] = part.values, part.poses
            self.prior.centres[own] = centres

        list(thread_map(work, spans(len(rows), 512)))

    def normal_spectrum(self, rows: np.ndarray) -> np.ndarray:
        """`(size, size, size // 2 + 1, 1)` the spectrum of `Σ wᵢ PᵢᵀPᵢ / Σ wᵢ`, which is nearly diagonal."""
        lattice = self.lattice
        parts = thread_map(
            lambda task: coverage(lattice, self.sections, task[1], self.weights[task[1]]), self.tasks(rows, 2)
        )
        seen = np.sum(list(parts), axis=0)[..., None] * (lattice.size**3 / 2 / self.weights[rows].sum())
        typical = lattice.shell_means(seen[..., 0])[lattice.shells][..., None]
        # The floors keep a step from blowing up where no view reaches.
        return (seen + 0.01 * typical + 1e-6 * typical.max() + 1e-30).astype(np.float32)


def mode_overlaps(spectra: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """`(m, m)` inner products `VᵀPᵀPV` of the modes with these spectra, as a typical image sees them."""
    weighted = spectra * np.sqrt(normal)
    weighted[:, :, 1:] *= np.float32(2**0.5)
    flat = weighted.reshape(-1, spectra.shape[-1]).astype(complex)
    return (flat.conj().T @ flat).real / len(spectra) ** 3
