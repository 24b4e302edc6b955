"""Particles that are not the molecule in their pose: empty picks, wrong poses, ice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..forward import MEAN, ROUND, SufficientStatistics
from ..thresholds import ALIGNED_NOISE_SDS, FAINT_CLUSTER_Z, OUTLIER_SDS

_SLIGHT = 0.05  # a difference in contrast or in log power, below which none is outlying


def junk_statistics(
    evidence: SufficientStatistics, coefficients: np.ndarray, values: np.ndarray, excess_power: np.ndarray
) -> np.ndarray:
    """`(n, 5)`: each image's contrast against the mean map and against the part of it that is not round,
    the noise variances of those two, and the log of the power that `(n, c)` coefficients leave unexplained,
    with the `(n,)` excess that whitening took out."""
    grams, overlaps = evidence.grams.astype(float), evidence.overlaps.astype(float)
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


class Heaps(NamedTuple):
    """Two Gaussians of one variance, in the contrast of `junk_statistics`.

    Real particles share a contrast. Noise that was given poses shares a number of noise SDs, and gathers in
    the molecule's weakest views. So the contrast is taken as it is or `in_sds`, whichever parts the heaps
    better.
    """

    faint: float
    strong: float
    variance: float
    faint_share: float
    in_sds: float = 0  # or 1

    @classmethod
    def fit(cls, statistics: np.ndarray) -> Heaps:
        fits = (cls._fitted(_contrasts(statistics, in_sds), in_sds) for in_sds in (0, 1))
        return max(fits, key=lambda heaps: (heaps.strong - heaps.faint) ** 2 / heaps.variance)

    def values(self, statistics: np.ndarray) -> np.ndarray:
        return _contrasts(statistics, self.in_sds)

    def chance_of_strong(self, statistics: np.ndarray) -> np.ndarray:
        return self._chance(self.values(statistics))

    def _chance(self, values: np.ndarray) -> np.ndarray:
        log_ratio = (self.strong - self.faint) * (values - (self.strong + self.faint) / 2) / self.variance
        return expit(log_ratio - logit(self.faint_share))

    @classmethod
    def _fitted(cls, values: np.ndarray, in_sds: int) -> Heaps:
        values = values.clip(*np.quantile(values, [0.002, 0.998]))
        strong = (values > values.mean()).astype(float)
        for _ in range(20):
            low, high = (np.average(values, weights=part + 1e-12) for part in (1 - strong, strong))
            variance = np.mean((1 - strong) * (values - low) ** 2 + strong * (values - high) ** 2)
            heaps = cls(low, high, variance + 1e-12, 1 - strong.mean(), in_sds)
            strong = heaps._chance(values)
        return heaps


def _contrasts(statistics: np.ndarray, in_sds: float) -> np.ndarray:
    return statistics[:, 0] / statistics[:, 2] ** (in_sds / 2)


def has_faint_heap(heaps: Heaps, statistics: np.ndarray) -> bool:
    """Whether there is a heap that is no stronger than a search for poses makes of noise.

    A sure valley must part it off, or it must lie three SDs out, where the other side has next to none.
    """
    apart, values = heaps.strong - heaps.faint, heaps.values(statistics)
    places = heaps.faint + apart * np.array([0, 0.25, 0.5, 0.75, 1, 2])
    faint, *between, strong, opposite = (np.abs(values[:, None] - places) < apart / 6).sum(axis=0)
    peak, valley = min(faint, strong), min(between)
    parted = peak - valley > FAINT_CLUSTER_Z * np.sqrt(peak + valley)
    far = apart**2 > 9 * heaps.variance and faint > 4 * opposite + FAINT_CLUSTER_Z**2 and faint < strong / 2
    noise_sd = 1 if heaps.in_sds else np.median(statistics[:, 2]) ** 0.5
    return bool((parted or far) and heaps.faint < ALIGNED_NOISE_SDS * noise_sd)


class JunkModel(NamedTuple):
    """What the two contrasts and the log power of `junk_statistics` usually are."""

    centres: np.ndarray  # (3,)
    spreads: np.ndarray  # (3,) variances, beyond the noise's
    junk_shares: np.ndarray  # (2,) of particles in which either contrast is 0
    heaps: np.ndarray  # `Heaps`, of which the faint one is junk that was given poses. Its share is mostly 0

    @classmethod
    def fit(cls, statistics: np.ndarray, faint_heap: bool = False) -> JunkModel:
        heaps = Heaps.fit(statistics) if faint_heap else Heaps(0, 1, 1, 0)
        statistics = statistics[heaps.chance_of_strong(statistics) > 0.5]
        values, noise = _values_and_noise(statistics)
        centres = np.median(values, axis=0)
        scatter = (1.4826 * np.median(np.abs(values - centres), axis=0)) ** 2
        found = cls(
            centres,
            np.maximum(scatter - np.median(noise, axis=0), _SLIGHT**2),
            np.full(2, 0.02),
            np.array(heaps),
        )
        for _ in range(5):
            found = found._replace(
                junk_shares=np.clip(1 - found._presence(statistics).mean(axis=0), 0.002, 0.4)
            )
        return found

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        """`(n,)` how unusual each particle is, in robust standard deviations. A faint heap counts as far."""
        values, noise = _values_and_noise(statistics)
        z = (values - self.centres) / np.sqrt(noise + self.spreads)
        faint = 1 - Heaps(*self.heaps).chance_of_strong(statistics)
        return np.max([np.abs(z[:, 0]), -z[:, 1], np.abs(z[:, 2])], axis=0) + (OUTLIER_SDS + 1) * faint

    def weights(self, statistics: np.ndarray) -> np.ndarray:
        """`(n,)` the say that each particle should have, from 0 to 1."""
        present = np.minimum(self._presence(statistics) / (1 - self.junk_shares), 1).prod(axis=1)
        return present * np.clip(OUTLIER_SDS + 1 - self.scores(statistics), 0, 1)

    def is_junk(self, statistics: np.ndarray) -> np.ndarray:
        return self.weights(statistics) < 0.5

    def _presence(self, statistics: np.ndarray) -> np.ndarray:
        """`(n, 2)` the chance that each contrast is the usual one, and not 0."""
        centres = self.centres[:2]
        log_odds = centres * (statistics[:, :2] - centres / 2) / (statistics[:, 2:4] + self.spreads[:2])
        return expit(log_odds - logit(self.junk_shares))


def _values_and_noise(statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return statistics[:, [0, 1, 4]], statistics[:, [2, 3, 4]] * [1, 1, 0]
