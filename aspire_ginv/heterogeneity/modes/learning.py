"""Fit the mean and the modes to a sample, by EM, as in probabilistic PCA or 3D variability analysis."""

from __future__ import annotations

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.linalg import root
from ...runtime.records import Arrays
from ...runtime.threads import thread_map
from ...volumes.shrinking import local_gains, map_spectra, to_maps, wiener_gains
from ..forward import BLUR, MEAN, MODES, ROUND, SHIFTS, STILL, TURNS, Columns, Gradient, infer
from .contrasts import condition_contrasts
from .junk import JunkModel, junk_statistics
from .sample import Sample, mode_overlaps

_CAUTION = 1.3  # modes fit the noise of both halves at once, so the halves' difference understates it
# Of a Newton step, once the mean has settled. The curvature is taken to wrap round the box, which with
# crowded views understates it more than twofold at the molecule's rim. Whole steps would then diverge.
_MEAN_PACE = 0.4
_WIDEST_TURN_RAD = 0.2  # beyond which a rotation is far from linear
_LEARNT = slice(MEAN, None)
_KINDS = [np.r_[kind] for kind in (MEAN, BLUR, ROUND, TURNS, SHIFTS)]  # columns that share a variance


class Learner:
    """The model so far. Each step refits `sample`'s prior and weights too.

    Attributes:
        mean: `(size, size, size)`.
        modes: `(size, size, size, m)`, whose coefficients have variance 1.
        strengths: `(m,)` each mode's energy in a typical image, over the noise variance.
    """

    junk: JunkModel
    statistics: np.ndarray  # `junk_statistics` of the rows in use
    faint_cluster = False  # whether the fainter of two clusters of contrast is junk

    def __init__(
        self,
        sample: Sample,
        mean: np.ndarray,
        support: np.ndarray,
        focus: np.ndarray,
        checkpoints: Checkpoints,
    ) -> None:
        """`support` masks the mean, and `focus` the modes."""
        self.sample, self.mean, self.support = sample, mean, support
        self.start_again(focus, checkpoints)

    def start_again(self, focus: np.ndarray, checkpoints: Checkpoints) -> None:
        """From the mean as it is, with no modes."""
        self.modes, self.strengths = np.zeros((*self.mean.shape, 0), np.float32), np.zeros(0)
        self.focus, self.checkpoints, self._steps = focus, checkpoints, 0

    def use(self, rows: np.ndarray) -> None:
        """Learn from these rows alone, from now on."""
        self._rows, self._tasks = rows, self.sample.tasks(rows, 2)
        self.normal = self.sample.normal_spectrum(rows)

    def add_modes(self, count: int, rng: np.random.Generator) -> None:
        """Smooth noise, of strength 1. Some of the first are the maps by which any conditions differ."""
        lattice = self.sample.lattice
        smooth = np.exp(-0.5 * (3 * lattice.shells / lattice.radius) ** 2).astype(np.float32)
        noise = rng.standard_normal((*self.mean.shape, count), np.float32)
        modes = to_maps(map_spectra(noise) * smooth[..., None]) * self.focus[..., None]
        modes /= np.sqrt(np.diag(mode_overlaps(map_spectra(modes), self.normal)))
        if not len(self.strengths):
            starts = condition_contrasts(self.sample, self._rows, self.mean, self.normal, self.focus)[
                ..., :count
            ]
            modes[..., : starts.shape[-1]] = starts
        self.modes = np.concatenate([self.modes, modes], axis=-1)
        self.strengths = np.r_[self.strengths, np.zeros(count)]

    def step(self, refine: bool = False, sort: bool = True) -> None:
        """One pass over the rows. `sort` rotates the modes among themselves, the strongest first."""
        sample, rows, self._steps = self.sample, self._rows, self._steps + 1
        found = self.checkpoints.remember(f"step-{self._steps}", lambda: self._stepped(sort))
        self.mean, self.modes, self.strengths = found["mean"], found["modes"], found["strengths"]
        sample.prior.variances[:], self.statistics = found["variances"], found["statistics"].astype(float)
        self.junk = JunkModel.fit(self.statistics, self.faint_cluster)
        sample.weights[rows] = self.junk.weights(self.statistics)
        if refine:
            sample.refine(rows, found["still"])

    def _stepped(self, sort: bool) -> Arrays:
        sample, rows = self.sample, self._rows
        columns, weights = Columns(sample.lattice, self.mean, self.modes), sample.weights[rows]
        means, statistics = (
            np.zeros((len(sample.weights), columns.count)),
            np.zeros((len(sample.weights), 5), "f4"),
        )
        gradients = np.zeros((2, *self.mean.shape, columns.count - MEAN), np.float32)
        covariance = np.zeros((columns.count, columns.count))
        found = thread_map(lambda task: self._expect(columns, task[1], means, statistics), self._tasks)
        for (half, _), (gradient, uncertainty) in zip(self._tasks, found):
            gradients[half] += gradient / np.float32(weights.sum())
            covariance += uncertainty / weights.sum()
        errors = means[rows]
        errors[:, :STILL] -= sample.prior.centres[rows]
        offset = weights @ errors / weights.sum()
        scatter = ((errors - offset).T * weights) @ (errors - offset) / weights.sum()
        self._improve_maps(gradients, np.diag(scatter + covariance / 2)[MODES])
        # What the coefficients have in common moves into the maps, which EM alone does very slowly.
        envelope = [MEAN, BLUR, ROUND]
        self.mean += columns.maps[..., envelope] @ offset[envelope].astype(np.float32)
        self._rescale_modes((scatter + covariance)[MODES, MODES], sort)
        self._update_variances(np.diag(scatter), np.diag(covariance))
        maps = {"mean": self.mean, "modes": self.modes, "strengths": self.strengths}
        particles = {"statistics": statistics[rows], "still": means[rows, :STILL].astype(np.float32)}
        return maps | particles | {"variances": sample.prior.variances}

    def _expect(
        self, columns: Columns, rows: np.ndarray, coefficients: np.ndarray, statistics: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the weighted sum of the posteriors' covariances. Fills in the last two."""
        sample = self.sample
        gradient = Gradient(sample.lattice, columns.count - MEAN)
        uncertainty = np.zeros((columns.count, columns.count))
        for own in sample.batches(rows, columns.count):
            part, weights = sample.sections.take(own), sample.weights[own]
            sums, slices = columns.slices(part)
            means, covariances = infer(sums, sample.prior.take(own))
            first = means[:, _LEARNT] * weights[:, None]
            second = covariances[:, :, _LEARNT] * weights[:, None, None] + means[:, :, None] * first[:, None]
            gradient.add(part, slices, first, second)
            coefficients[own] = means
            statistics[own] = junk_statistics(sums, means, part.values, sample.excess_power[own])
            uncertainty += np.tensordot(weights, covariances, 1)
        return gradient.maps(), uncertainty

    def _improve_maps(self, gradients: np.ndarray, curvatures: np.ndarray) -> None:
        """A Newton step from each half. Their difference is the noise, which is then taken out."""
        lattice, count = self.sample.lattice, len(curvatures)
        supports = np.stack([self.support, *[self.focus] * count], axis=-1)
        scale = 1 / (self.normal * np.array([1, *curvatures], np.float32))
        first, second = thread_map(lambda gradient: map_spectra(gradient * supports) * scale, gradients)
        spectra = map_spectra(np.concatenate([self.mean[..., None], self.modes], axis=-1)) + first + second
        noise, caution = first - second, np.array([1, *[_CAUTION] * count])
        gains = wiener_gains(lattice, np.abs(spectra) ** 2, np.abs(noise) ** 2, self.normal, caution)
        maps, noise = thread_map(lambda part: to_maps(part * gains) * supports, (spectra, noise))
        self.mean = self.mean + (maps[..., 0] - self.mean) * (_MEAN_PACE if count else 1)
        self.modes = maps[..., 1:].copy()
        if count:
            self.modes *= local_gains(lattice, self.modes**2, noise[..., 1:] ** 2, self.focus)

    def _rescale_modes(self, moments: np.ndarray, sort: bool) -> None:
        """So that their coefficients, whose second `moments` these were, have variance 1."""
        if not len(moments):
            return
        mixing = root(moments) if sort else np.diag(np.sqrt(np.diag(moments)))
        overlaps = mixing.T @ mode_overlaps(map_spectra(self.modes), self.normal) @ mixing
        turn = np.linalg.eigh(overlaps)[1][:, ::-1] if sort else np.eye(len(moments))
        self.modes = self.modes @ (mixing @ turn).astype(np.float32)
        self.strengths = np.diag(turn.T @ overlaps @ turn)

    def _update_variances(self, scatter: np.ndarray, uncertainty: np.ndarray) -> None:
        """MacKay's fixed point, which is much quicker than EM's for a column that is weakly seen."""
        variances = self.sample.prior.variances
        for kind in _KINDS:
            seen = np.mean(1 - uncertainty[kind] / variances[kind])
            variances[kind] = np.clip(scatter[kind].mean() / max(seen, 1e-6), 1e-6, 4 * variances[kind])
        variances[TURNS] = np.minimum(variances[TURNS], _WIDEST_TURN_RAD**2)
