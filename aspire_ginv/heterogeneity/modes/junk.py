"""Particles that are not the molecule in their pose: empty picks, wrong poses, ice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..forward import MEAN, ROUND, SufficientStatistics
from ..thresholds import ALIGNED_NOISE_SDS, FAINT_CLUSTER_Z, OUTLIER_SDS

_SLIGHT = 0.05  # a difference in contrast or in log power, below which none is outlying


def junk_statistics(
    sums: SufficientStatistics, coefficients: np.ndarray, values: np.ndarray, excess_power: np.ndarray
) -> np.ndarray:
    """`(n, 5)`: each image's contrast against the mean map and against the part of it that is not round,
    the noise variances of those two, and the log of the power that `(n, c)` coefficients leave unexplained,
    with the `(n,)` excess that whitening took out."""
    grams, overlaps = sums.grams.astype(float), sums.overlaps.astype(float)
    whole, shared = grams[:, MEAN, MEAN] + 1e-6, grams[:, MEAN, ROUND] / (grams[:, ROUND, ROUND] + 1e-6)
    own = np.maximum(whole - shared * grams[:, MEAN, ROUND], 1e-4 * whole)
    real = values.view(np.float32)
    explained = np.einsum(
        "ij,ij->i", coefficients, 2 * overlaps - (grams @ coefficients[:, :, None])[:, :, 0]
    )
    left = np.einsum("ij,ij->i", real, real) - explained + excess_power
    contrasts = overlaps[:, MEAN] / whole, (overlaps[:, MEAN] - shared * overlaps[:, ROUND]) / own
    return np.column_stack(
        [*contrasts, 1 / whole, 1 / own, np.log(np.maximum(left, 0) + 0.1 * real.shape[1])]
    )


class ContrastClusters(NamedTuple):
    """Two Gaussians of one variance, in the contrast of `junk_statistics`.

    Real particles share a contrast. Aligned noise shares a number of noise SDs, and gathers in the weakest
    views. So the contrast is taken as it is or `in_sds`, whichever separates the clusters better.
    """

    faint: float
    strong: float
    variance: float
    faint_share: float
    in_sds: bool

    @classmethod
    def fit(cls, statistics: np.ndarray) -> ContrastClusters:
        fits = (cls._fitted(_contrasts(statistics, in_sds), in_sds) for in_sds in (False, True))
        return max(fits, key=lambda fit: (fit.strong - fit.faint) ** 2 / fit.variance)

    def probability_of_strong(self, statistics: np.ndarray) -> np.ndarray:
        return self._posterior(_contrasts(statistics, self.in_sds))

    def may_be_noise(self, statistics: np.ndarray) -> bool:
        """Whether the faint cluster is distinct, and no stronger than a search for poses makes of noise.

        A significant valley must separate it, or it must lie three SDs out, where the other tail is empty.
        """
        apart, values = self.strong - self.faint, _contrasts(statistics, self.in_sds)
        places = self.faint + apart * np.array([0, 0.25, 0.5, 0.75, 1, 2])
        faint, *between, strong, opposite = (np.abs(values[:, None] - places) < apart / 6).sum(axis=0)
        peak, valley = min(faint, strong), min(between)
        parted = peak - valley > FAINT_CLUSTER_Z * np.sqrt(peak + valley)
        far = apart**2 > 9 * self.variance and 4 * opposite + FAINT_CLUSTER_Z**2 < faint < strong / 2
        noise_sd = 1 if self.in_sds else np.median(statistics[:, 2]) ** 0.5
        return bool((parted or far) and self.faint < ALIGNED_NOISE_SDS * noise_sd)

    def _posterior(self, values: np.ndarray) -> np.ndarray:
        log_ratio = (self.strong - self.faint) * (values - (self.strong + self.faint) / 2) / self.variance
        return expit(log_ratio - logit(self.faint_share))

    @classmethod
    def _fitted(cls, values: np.ndarray, in_sds: bool) -> ContrastClusters:
        values = values.clip(*np.quantile(values, [0.002, 0.998]))
        strong = (values > values.mean()).astype(float)
        for _ in range(20):
            low, high = (np.average(values, weights=part + 1e-12) for part in (1 - strong, strong))
            variance = np.mean((1 - strong) * (values - low) ** 2 + strong * (values - high) ** 2)
            fit = cls(low, high, variance + 1e-12, 1 - strong.mean(), in_sds)
            strong = fit._posterior(values)
        return fit


def _contrasts(statistics: np.ndarray, in_sds: bool) -> np.ndarray:
    return statistics[:, 0] / statistics[:, 2] ** (in_sds / 2)


class JunkModel(NamedTuple):
    """What the two contrasts and the log power of `junk_statistics` usually are."""

    centres: np.ndarray  # (3,)
    spreads: np.ndarray  # (3,) variances, beyond the noise's
    junk_shares: np.ndarray  # (2,) of particles in which either contrast is 0
    clusters: ContrastClusters | None  # if the faint one is aligned noise

    @classmethod
    def fit(cls, statistics: np.ndarray, faint_cluster: bool = False) -> JunkModel:
        if clusters := ContrastClusters.fit(statistics) if faint_cluster else None:
            statistics = statistics[clusters.probability_of_strong(statistics) > 0.5]
        values, noise = _values_and_noise(statistics)
        centres = np.median(values, axis=0)
        scatter = (1.4826 * np.median(np.abs(values - centres), axis=0)) ** 2
        found = cls(
            centres, (scatter - np.median(noise, axis=0)).clip(_SLIGHT**2), np.full(2, 0.02), clusters
        )
        for _ in range(5):
            found = found._replace(
                junk_shares=(1 - found._presence(statistics).mean(axis=0)).clip(0.002, 0.4)
            )
        return found

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        """`(n,)` how unusual each particle is, in robust standard deviations. Aligned noise scores high."""
        values, noise = _values_and_noise(statistics)
        z = (values - self.centres) / np.sqrt(noise + self.spreads)
        faint = 1 - self.clusters.probability_of_strong(statistics) if self.clusters else 0
        return np.max([np.abs(z[:, 0]), -z[:, 1], np.abs(z[:, 2])], axis=0) + (OUTLIER_SDS + 1) * faint

    def weights(self, statistics: np.ndarray) -> np.ndarray:
        """`(n,)` each particle's weight, from 0 to 1."""
        present = np.minimum(self._presence(statistics) / (1 - self.junk_shares), 1).prod(axis=1)
        return present * np.clip(OUTLIER_SDS + 1 - self.scores(statistics), 0, 1)

    def is_junk(self, statistics: np.ndarray) -> np.ndarray:
        return self.weights(statistics) < 0.5

    def _presence(self, statistics: np.ndarray) -> np.ndarray:
        """`(n, 2)` the probability that each contrast is the usual one, and not 0."""
        centres = self.centres[:2]
        log_odds = centres * (statistics[:, :2] - centres / 2) / (statistics[:, 2:4] + self.spreads[:2])
        return expit(log_odds - logit(self.junk_shares))


def _values_and_noise(statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return statistics[:, [0, 1, 4]], statistics[:, [2, 3, 4]] * [1, 1, 0]
