"""Fit the mean and the modes to a sample, by expectation and maximisation, as in probabilistic PCA."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime.threads import spans, thread_map
from ..volumes.lattice import Lattice
from ..volumes.reconstruction import coverage
from ..volumes.sections import Sections, by_direction
from ..volumes.shrinking import local_gains, map_spectra, to_maps, wiener_gains
from ..volumes.slicing import COLUMNS, LEARNT
from .columns import (
    BLUR,
    MEAN,
    MODE_COUNT,
    MODES,
    ROUND,
    SHIFTS,
    TURNS,
    Columns,
    aligned_zeros,
    usual_amounts,
)
from .junk import Ordinary, junk_traits
from .refinement import refine_poses

_TASK_ROWS, _BATCH = 5000, 256
_CAUTION = 1.3
_LOOSE_RAD, _LOOSE_VOXELS = 0.1, 0.7
_KINDS = [np.r_[kind] for kind in (MEAN, TURNS, SHIFTS, BLUR, ROUND)]  # columns that share a variance


class _Findings(NamedTuple):
    gradient: np.ndarray  # (size, size, size, LEARNT)
    covariance: np.ndarray  # (c, c) weighted sum of the posteriors'


class Learner:
    """The model so far, and what it says of each row of whitened `sections`, whose poses it refines in place.

    Attributes:
        maps: `(size, size, size, LEARNT)` the mean, then the modes, whose amounts have variance 1.
        variances: `(c,)` of each column's amount.
        centres, amounts: `(n, c)` prior and posterior means.
        weights: `(n,)` 0 for junk.
        strengths: `(MODE_COUNT,)` each mode's energy in a typical image, over the noise variance.
    """

    def __init__(
        self,
        lattice: Lattice,
        sections: Sections,
        surplus: np.ndarray,
        halves: np.ndarray,
        mean: np.ndarray,
        supports: np.ndarray,
    ) -> None:
        """`surplus` is from `Noise.whiten`, `halves` is `(n,)` 0 or 1, and `supports` masks each map."""
        n = len(sections)
        self.lattice, self.sections, self._halves, self._supports = lattice, sections, halves, supports
        self._surplus = surplus
        self.maps = np.zeros((*mean.shape, LEARNT), np.float32)
        self.maps[..., MEAN] = mean
        self.variances, self._kinds = np.ones(COLUMNS), _KINDS
        for kind, deviation in zip(_KINDS, (0.2, 0.03, 0.3, 0.1, 0.1)):
            self.variances[kind] = deviation**2
        self.centres, self.amounts, self.weights = usual_amounts(n), usual_amounts(n), np.ones(n)
        self._traits, self.strengths = np.zeros((n, 5)), np.zeros(MODE_COUNT)

    def use(self, rows: np.ndarray) -> None:
        """Learn from these rows alone, from now on."""
        self._rows = rows = rows[by_direction(self.sections.poses[rows])]
        self._tasks = [
            (half, part)
            for half in (0, 1)
            for own in [rows[self._halves[rows] == half]]
            for part in np.array_split(own, max(1, len(spans(len(own), _TASK_ROWS))))
        ]
        parts = thread_map(
            lambda task: coverage(self.lattice, self.sections, task[1], self.weights[task[1]]), self._tasks
        )
        # Scaled to the spectrum of the normal operator.
        seen = np.sum(list(parts), axis=0)[..., None] * np.float32(self.lattice.size**3 / 2)
        typical = self.lattice.shell_means(seen[..., 0])[self.lattice.shells][..., None]
        self._seen = (seen + 0.01 * typical + 1e-6 * typical.max() + 1e-30).astype(np.float32)

    def loosen_poses(self) -> None:
        """For poses that were fitted to these very images, and so say nothing that the images do not."""
        self._kinds = [np.r_[kind] for kind in (MEAN, BLUR, ROUND)]
        self.variances[TURNS], self.variances[SHIFTS] = _LOOSE_RAD**2, _LOOSE_VOXELS**2

    def start_modes(self, rng: np.random.Generator) -> None:
        smooth = np.exp(-0.5 * (3 * self.lattice.shells / self.lattice.radius) ** 2).astype(np.float32)
        noise = rng.standard_normal(self.maps[..., MODES].shape, np.float32)
        modes = to_maps(map_spectra(noise) * smooth[..., None]) * self._supports[..., MODES]
        self.maps[..., MODES] = modes / np.sqrt(np.diag(self._overlaps(modes)))

    def step(self, refine: bool = False, sort: bool = True) -> None:
        """One pass over the rows. `sort` turns the modes among themselves, so that the strongest is first."""
        columns, rows = Columns(self.lattice, self.maps), self._rows
        gradients, covariance = np.zeros((2, *self.maps.shape), np.float32), np.zeros((COLUMNS, COLUMNS))
        found = thread_map(lambda task: self._expect(columns, task[1], refine), self._tasks)
        weights, before = self.weights[rows], self.centres[rows]
        for (half, _), findings in zip(self._tasks, found):
            gradients[half] += findings.gradient
            covariance += findings.covariance
        covariance /= weights.sum()
        errors = self.amounts[rows] - before
        offset = weights @ errors / weights.sum()
        scatter = ((errors - offset).T * weights) @ (errors - offset) / weights.sum()
        self._improve_maps(gradients, np.diag(scatter + covariance / 2)[MODES])
        self._regauge(columns, offset, scatter + covariance, sort)
        self._update_variances(np.diag(scatter), np.diag(covariance))
        self.ordinary = Ordinary.fit(self._traits[rows])
        self.weights[rows] = self.ordinary.weights(self._traits[rows])

    def _expect(self, columns: Columns, rows: np.ndarray, refine: bool) -> _Findings:
        lattice = self.lattice
        grid = aligned_zeros(lattice.side**2 * lattice.half * 2 * LEARNT)
        covariance = np.zeros((COLUMNS, COLUMNS))
        for own in (rows[span] for span in spans(len(rows), _BATCH)):
            part, centres, weights = self.sections.take(own), self.centres[own], self.weights[own]
            evidence, (means, covariances) = columns.fit(part, centres, self.variances, (weights, grid))
            self.amounts[own] = means
            self._traits[own] = junk_traits(evidence, means, part.values, self._surplus[own])
            covariance += np.tensordot(weights, covariances, 1)
            if refine:
                refine_poses(lattice, part, means, centres)
                self.sections.values[own], self.sections.poses[own] = part.values, part.poses
                self.centres[own] = centres
        cells = grid.reshape(lattice.side, lattice.side, lattice.half, 2, LEARNT)
        return _Findings(lattice.adjoint(cells[..., 0, :] + 1j * cells[..., 1, :]), covariance)

    def _improve_maps(self, gradients: np.ndarray, curvatures: np.ndarray) -> None:
        """A Newton step from each half. Their difference is the noise, which is then taken out."""
        lattice, seen, supports = self.lattice, self._seen, self._supports
        scale = 1 / (seen * np.array([1, *curvatures], np.float32))
        first, second = thread_map(lambda gradient: map_spectra(gradient * supports) * scale, gradients)
        spectra, noise = map_spectra(self.maps) + first + second, first - second
        caution = np.array([1, *[_CAUTION] * MODE_COUNT])  # modes fit the noise of both halves at once
        gains = wiener_gains(lattice, np.abs(spectra) ** 2, np.abs(noise) ** 2, seen, caution)
        self.maps, noise = thread_map(lambda part: to_maps(part * gains) * supports, (spectra, noise))
        modes = self.maps[..., MODES]
        modes *= local_gains(lattice, modes**2, noise[..., MODES] ** 2, supports[..., 1])

    def _regauge(self, columns: Columns, offset: np.ndarray, moments: np.ndarray, sort: bool) -> None:
        """Move into the maps what the amounts have in common, which EM alone does very slowly."""
        self.maps[..., MEAN] += columns.maps[..., [MEAN, BLUR, ROUND]] @ offset[[MEAN, BLUR, ROUND]].astype(
            np.float32
        )
        modes = self.maps[..., MODES]
        if sort:
            modes = modes @ np.linalg.cholesky(moments[MODES, MODES]).astype(np.float32)
            modes = modes @ np.linalg.eigh(self._overlaps(modes))[1][:, ::-1].astype(np.float32)
        else:
            modes = modes * np.sqrt(np.diag(moments)[MODES]).astype(np.float32)
        self.maps[..., MODES], self.strengths = modes, np.diag(self._overlaps(modes))

    def _update_variances(self, scatter: np.ndarray, uncertainty: np.ndarray) -> None:
        """MacKay's fixed point, which is much quicker than EM's for a column that is weakly seen."""
        for kind in self._kinds:
            seen = np.mean(1 - uncertainty[kind] / self.variances[kind])
            self.variances[kind] = np.clip(
                scatter[kind].mean() / max(seen, 1e-6), 1e-6, 4 * self.variances[kind]
            )
        self.variances[TURNS] = np.minimum(self.variances[TURNS], 0.2**2)

    def _overlaps(self, modes: np.ndarray) -> np.ndarray:
        """`(m, m)` inner products of the modes, as a typical image sees them."""
        weighted = map_spectra(modes) * np.sqrt(self._seen)
        weighted[:, :, 1:] *= np.float32(2**0.5)
        flat = weighted.reshape(-1, modes.shape[-1]).astype(complex)
        return (flat.conj().T @ flat).real / (self.lattice.size**3 * self.weights[self._rows].sum())
