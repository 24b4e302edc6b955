"""Cross-fitting: each fold of particles gets its likelihoods from the other folds' modes alone.

A particle that shaped the modes overfits, and its state looks certain. The modes that one Newton step from
the other folds gives do not depend, to first order, on where that step began, so they are free of that bias.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from ...runtime.linalg import root
from ...runtime.threads import thread_map
from ...volumes.shrinking import map_spectra, to_maps, wiener_gains
from ..forward import (
    MODES,
    STILL,
    Columns,
    Gradient,
    Prior,
    SufficientStatistics,
    fitted_contrast,
    infer,
    marginal,
)
from ..likelihoods import Likelihoods
from ..thresholds import MIN_MODE_STRENGTH
from .denoising import denoise_modes
from .sample import FOLDS, Sample, mode_overlaps

_FREE_VARIANCE = 100.0  # of a coefficient, against its usual 1


class Features(NamedTuple):
    """Quantities φ of each particle, which each get a map. The coefficients are `z = φ @ loadings`."""

    expect: Callable[..., tuple[np.ndarray, np.ndarray]]  # E[φ] and E[φ φᵀ], from some rows' statistics
    loadings: np.ndarray  # (f, m)
    moments: np.ndarray  # (f, f) the covariance of φ


class FoldModes:
    """`modes` is `(FOLDS, size, size, size, m)`: those that give each fold its likelihoods."""

    def __init__(
        self, sample: Sample, mean: np.ndarray, modes: np.ndarray, focus: np.ndarray, normal: np.ndarray
    ):
        self.sample, self.mean, self.focus, self.normal = sample, mean, focus, normal
        self.modes = np.stack([modes] * FOLDS)
        self._columns: list[Columns] = []

    def with_modes(self, modes: np.ndarray) -> FoldModes:
        other = copy(self)
        other.use(modes)
        return other

    def use(self, modes: np.ndarray) -> None:
        self.modes, self._columns = modes, []

    @property
    def columns(self) -> list[Columns]:
        if not self._columns:
            shared = all(np.array_equal(modes, self.modes[0]) for modes in self.modes)
            made = thread_map(
                lambda modes: Columns(self.sample.lattice, self.mean, modes),
                self.modes[: 1 if shared else None],
            )
            self._columns = list(made) * (FOLDS if shared else 1)
        return self._columns

    def likelihoods(self, rows: np.ndarray, group: np.ndarray) -> Likelihoods:
        """`Columns.likelihoods` of these rows of the sample, which are in rising order."""
        sample, columns, shape = self.sample, self.columns, (len(rows), len(group), self.modes.shape[-1])
        out = Likelihoods(np.empty((*shape, shape[-1]), np.float32), np.empty(shape, np.float32))

        def work(task: tuple[int, np.ndarray]) -> None:
            for own in np.array_split(task[1], 1 + len(task[1]) // 256):
                places, prior = np.searchsorted(rows, own), sample.prior.take(own)
                found = columns[task[0]].likelihoods(sample.sections.take(own), prior, group)
                out.grams[places], out.overlaps[places] = found

        list(thread_map(work, sample.tasks(rows, FOLDS)))
        return out

    def refitted(self, features: Features) -> np.ndarray:
        """New modes, which span the features' maps `U = V + N⁻¹ gradient H⁻¹`, for `H = mean E[φ] E[φ]ᵀ`."""
        sample, loadings = self.sample, features.loadings
        gradients, scatter = self._gradients(features)
        # In the basis where H = I, the noise is alike in all maps.
        values, vectors = np.linalg.eigh(scatter)
        kept = values > 1e-4 * values[-1]
        forth, back = vectors[:, kept] / np.sqrt(values[kept]), vectors[:, kept] * np.sqrt(values[kept])
        estimates = [
            map_spectra(modes @ (loadings.T @ back).astype("f4"))
            + map_spectra(gradient @ forth.astype("f4") * self.focus[..., None]) / self.normal
            for modes, gradient in zip(self.modes, gradients)
        ]
        whole = np.sum(estimates, axis=0)
        noise = (2 * np.sum(estimates[::2], axis=0) - whole) / np.float32((FOLDS * (FOLDS - 1)) ** 0.5)

        def denoise(own: np.ndarray) -> np.ndarray:
            return denoise_modes(sample.lattice, (whole - own) / (FOLDS - 1), noise, self.normal, self.focus)

        maps = np.stack(list(thread_map(denoise, estimates)))
        # Modes whose coefficients have unit moments, the strongest first.
        spread = root(forth.T @ features.moments @ forth)
        strengths, turn = np.linalg.eigh(
            spread.T @ mode_overlaps(map_spectra(maps.mean(axis=0)), self.normal) @ spread
        )
        order = np.argsort(-strengths)[: max(1, (strengths > MIN_MODE_STRENGTH).sum())]
        return maps @ (spread @ turn[:, order]).astype(np.float32)

    def refitted_mean(self, support: np.ndarray) -> np.ndarray:
        """After a Newton step in which each particle's coefficients are free, and so may follow its view.

        That leaves the mean's place along the modes open, so it goes to the particles' centre.
        """
        sample, all_columns, lattice = self.sample, self.columns, self.sample.lattice

        coefficients = np.zeros((len(sample.weights), self.modes.shape[-1]), np.float32)

        def gather(task: tuple[int, np.ndarray]) -> np.ndarray:
            columns, gradient = all_columns[task[0]], Gradient(lattice, 1)
            for own in sample.batches(task[1], columns.count):
                part, weights = sample.sections.take(own), sample.weights[own, None]
                sums, slices = columns.slices(part)
                means = infer(sums, sample.prior.take(own), _FREE_VARIANCE).means
                coefficients[own] = means[:, MODES]
                gradient.add(part, slices, weights, (means * weights)[:, :, None])
            return gradient.maps()

        tasks = sample.tasks(np.arange(len(sample.weights)), FOLDS)
        halves = np.zeros((2, *self.mean.shape, 1), np.float32)
        for (fold, _), gradient in zip(tasks, thread_map(gather, tasks)):
            halves[fold % 2] += gradient * support[..., None] / np.float32(sample.weights.sum())
        first, second = (map_spectra(half) / self.normal for half in halves)
        centre = np.average(coefficients, axis=0, weights=sample.weights).astype(np.float32)
        spectra = map_spectra((self.mean + self.modes.mean(axis=0) @ centre)[..., None]) + first + second
        gains = wiener_gains(lattice, np.abs(spectra) ** 2, np.abs(first - second) ** 2, self.normal)
        return to_maps(spectra * gains)[..., 0] * support

    def _gradients(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """`(FOLDS, size, size, size, f)` as if each fold were all the particles, and `(f, f)` H."""
        sample, all_columns, count = self.sample, self.columns, len(features.loadings)

        def gather(task: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            columns, gradient = all_columns[task[0]], Gradient(sample.lattice, count)
            scatter = np.zeros((count, count))
            for own in sample.batches(task[1], columns.count):
                part, weights = sample.sections.take(own), sample.weights[own, None]
                sums, slices = columns.slices(part)
                first, second = _moments(sums, sample.prior.take(own), features, own)
                gradient.add(part, slices, first * weights, second * weights[:, None])
                scatter += (first * weights).T @ first
            return gradient.maps(), scatter

        tasks, total = sample.tasks(np.arange(len(sample.weights)), FOLDS), sample.weights.sum()
        gradients, scatter = np.zeros((FOLDS, *self.mean.shape, count), np.float32), np.zeros((count, count))
        for (fold, _), (gradient, part) in zip(tasks, thread_map(gather, tasks)):
            gradients[fold] += gradient * np.float32(FOLDS / total)
            scatter += part / total
        return gradients, scatter


def _moments(
    sums: SufficientStatistics, prior: Prior, features: Features, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(n, f)` E[c φ] and `(n, columns, f)` E[t c φᵀ], for the contrast c and all coefficients t."""
    scale, (grams, overlaps) = fitted_contrast(sums, prior), marginal(sums, prior)
    first, second = features.expect(SufficientStatistics(grams * scale[:, None] ** 2, overlaps * scale), rows)
    first, with_modes = first * scale, features.loadings.T @ second * scale[:, None] ** 2
    still, covariances = infer(sums, prior, 0)
    taken = covariances[:, :STILL, :STILL] @ sums.grams[:, :STILL, MODES] @ with_modes
    return first, np.concatenate([still[:, :STILL, None] * first[:, None] - taken, with_modes], axis=1)


def state_features(
    points: np.ndarray, shares: np.ndarray, roots: np.ndarray, priors: np.ndarray | None = None
) -> Features:
    """For `z = point + u @ roots`, with `(k, m)` points and standard normal u: the indicators, and u.

    `priors` are `(n, k)` the shares at each row of the sample, where they differ.
    """
    k, r, centre = len(points), len(roots), shares @ points

    def expect(sums: SufficientStatistics, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        grams, overlaps = sums
        pulled = points @ grams  # (n, k, m)
        uncertainty = np.linalg.inv(np.eye(r) + roots @ grams @ roots.T)
        scores = (overlaps[:, None] - pulled) @ roots.T
        means = scores @ uncertainty
        logs = (
            np.log(shares if priors is None else priors[rows])
            + overlaps @ points.T
            + ((means * scores).sum(2) - (pulled * points).sum(2)) / 2
        )
        probabilities = np.exp(logs - logs.max(axis=1, keepdims=True))
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        values = np.concatenate([np.broadcast_to(np.eye(k) - shares, (len(grams), k, k)), means], axis=2)
        second = (values * probabilities[:, :, None]).swapaxes(1, 2) @ values
        second[:, k:, k:] += uncertainty
        return np.einsum("ik,ikf->if", probabilities, values), second

    moments = np.eye(k + r)
    moments[:k, :k] = np.diag(shares) - np.outer(shares, shares)
    return Features(expect, np.concatenate([points - centre, roots]), moments)


def gaussian_features(count: int) -> Features:
    return state_features(np.zeros((1, count)), np.ones(1), np.eye(count))
