"""The population along one or two positions, with its uncertainty, and the basins between its valleys."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..intervals import Estimate, Sampling
from ..thresholds import MIN_STATE_PARTICLES, VALLEY_Z
from .paths import differences, spline_basis

_CONTROLS = {1: 28, 2: 11}  # of the log density along each position: about two cells apart
_ORDER = 3  # of the differences that are penalised, so that where little is known a peak is a Gaussian
_FREEDOM = 1.0  # of Student's t, whose long tails allow a sharp edge without ripples beside it
_UNDERSMOOTHING = 0.04  # of the penalty, for the band, which must include what the smoothing hides too
_UNEVEN_PACE = 0.07  # how much the length of a true step varies along a path, for want of the fainter modes
_LEAST_SMOOTHING = 0.05  # below which the logarithm of an empty stretch falls without end
_RIDGE = 1e-3  # fixes the log density's constant, which nothing else does


class Landscape(NamedTuple):
    shares: np.ndarray  # (cells, ) or (cells, cells), which add up to 1
    log_errors: np.ndarray  # (all cells, c): the log shares' errors are this times a standard normal
    log_deviations: np.ndarray  # of each share, under a lighter penalty
    scores: np.ndarray  # (n, c) each particle's part of that standard normal

    def means(self, values: np.ndarray) -> Estimate:
        """Of `(all cells, q)` values."""
        weighted = self.shares.reshape(-1, 1) * values
        return Estimate(weighted.sum(axis=0), self.scores @ (self.log_errors.T @ weighted))

    def widened(self, sampling: Sampling) -> Landscape:
        """With the errors of particles that were collected so, and not independently."""
        if (sampling.clusters < 0).all():
            return self
        factors = sampling.inflation(self.scores @ self.log_errors.T.astype(np.float32))
        sampled = self.log_deviations**2 - self.shares.ndim * _UNEVEN_PACE**2
        added = sampled * (factors.reshape(self.shares.shape) ** 2 - 1)
        return self._replace(
            log_errors=self.log_errors * factors[:, None],
            log_deviations=np.sqrt(self.log_deviations**2 + added),
        )

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """95%, symmetric in the square root. In the logarithm it would have no top in empty cells."""
        reach = 0.98 * self.log_deviations
        return self.shares * (1 - reach).clip(0) ** 2, np.minimum(self.shares * (1 + reach) ** 2, 1)

    def free_energy_kt(self, particles: int) -> np.ndarray:
        """`−log share`, from the fullest cell. NaN under five particles, or where not known to 1 kT."""
        known = (self.shares * particles >= 5) & (1.96 * self.log_deviations < 1)
        return np.where(known, np.log(self.shares.max() / self.shares.clip(1e-300)), np.nan)


def pooled_landscape(landscapes: list[Landscape], sizes: np.ndarray) -> Landscape:
    """Of all particles, from those of conditions of these sizes. It has no `scores`."""
    parts = np.array([each.shares * size for each, size in zip(landscapes, sizes / sizes.sum())])
    shares, common = parts.sum(axis=0), landscapes[0].shares.ndim * _UNEVEN_PACE**2
    errors = [each.log_errors * part.reshape(-1, 1) for each, part in zip(landscapes, parts / shares)]
    variances = sum(
        (each.log_deviations**2 - common) * part**2 for each, part in zip(landscapes, parts / shares)
    )
    return Landscape(shares, np.hstack(errors), np.sqrt(variances + common), np.empty((0, 0)))


def fit_landscape(table: np.ndarray, shape: tuple[int, ...], closed: tuple[bool, ...]) -> Landscape:
    """From `(n, cells)` likelihoods L: `w ∝ exp(B θ)` maximises `Σ log (L w)ᵢ − λ |D θ|² / 2`, for splines B.

    λ maximises the Laplace evidence, by the update of Fellner and Schall.
    """
    count = _CONTROLS[len(shape)]
    basis = reduce(np.kron, [spline_basis(cells, count, ring) for cells, ring in zip(shape, closed)])
    along = (
        [differences(count, _ORDER, ring) if other == axis else np.eye(count) for other in range(len(shape))]
        for axis, ring in enumerate(closed)
    )
    bends = np.concatenate([reduce(np.kron, factors) for factors in along])
    rank, ridge, stiffness = np.linalg.matrix_rank(bends), _RIDGE * np.eye(len(basis.T)), np.ones(len(bends))

    def shares_at(theta: np.ndarray) -> np.ndarray:
        logs = basis @ theta
        shares = np.exp(np.maximum(logs - logs.max(), -50))
        return shares / shares.sum()

    def objective(theta: np.ndarray) -> float:
        totals = table @ shares_at(theta).astype(np.float32)
        return float(np.log(totals + 1e-37, dtype=float).sum() - theta @ prior @ theta / 2)

    theta, smoothing = np.zeros(len(ridge)), 30.0
    for _ in range(40):
        penalty = (bends.T * stiffness) @ bends
        shares, prior = shares_at(theta), smoothing * penalty + ridge
        centred = basis - shares @ basis
        scores = table @ (shares[:, None] * centred).astype(np.float32)
        scores /= (table @ shares.astype(np.float32) + 1e-37)[:, None]
        information = (scores.T @ scores).astype(float)
        root = _inverse_root(information + prior)
        covariance = root @ root.T
        step, before = covariance @ (scores.sum(axis=0, dtype=float) - prior @ theta), objective(theta)
        trials = (theta + step / 2**k for k in range(8))
        theta = next((trial for trial in trials if objective(trial) >= before), theta)
        wanted = (rank - smoothing * np.trace(covariance @ penalty)) / (theta @ penalty @ theta + 1e-12)
        wanted = np.clip(wanted, max(smoothing / 3, _LEAST_SMOOTHING), min(3 * smoothing, 1e6))
        if objective(theta) - before < 0.05 and abs(np.log(wanted / smoothing)) < 0.05:
            break
        squares = (bends @ theta) ** 2 + ((bends @ covariance) * bends).sum(axis=1)
        smoothing, stiffness = wanted, (_FREEDOM + 1) / (_FREEDOM + wanted * squares)
    wider = centred @ _inverse_root(information + _UNDERSMOOTHING * smoothing * penalty + ridge)
    deviations = np.sqrt((wider**2).sum(axis=1) + len(shape) * _UNEVEN_PACE**2).reshape(shape)
    return Landscape(shares_at(theta).reshape(shape), centred @ root, deviations, scores @ root.astype("f4"))


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """R with `R Rᵀ` the inverse. Sums in single precision can round below the ridge, and even below 0."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(values.clip(_RIDGE))


def label_basins(
    landscape: Landscape, closed: tuple[bool, ...], particles: int, valley_kt: float
) -> np.ndarray:
    """Each cell's basin, from 0, by a watershed from the fullest cell down. Two basins that meet are joined
    unless the lower peak stands significantly more than `valley_kt` above the saddle."""
    shape, shares = landscape.shares.shape, landscape.shares.ravel()
    roots = np.sqrt(shares)
    errors = roots[:, None] * landscape.log_errors / 2
    cells, neighbours = np.arange(len(shares)).reshape(shape), []
    for axis, ring in enumerate(closed):
        for step in (-1, 1):
            neighbours.append(
                cells.take(np.arange(shape[axis]) + step, axis, mode="wrap" if ring else "clip").ravel()
            )
    peaks, lower = np.full(len(shares), -1), np.exp(-valley_kt / 2)
    for cell in np.argsort(-shares, kind="stable"):
        around = [other[cell] for other in neighbours if peaks[other[cell]] >= 0]
        peaks[cell] = peaks[max(around, key=shares.__getitem__)] if around else cell
        met = sorted(set(peaks[around]), key=lambda peak: -shares[peak])
        for peak in met[1:]:
            margin = VALLEY_Z * np.linalg.norm(lower * errors[peak] - errors[cell])
            if (
                lower * roots[peak] - roots[cell] < margin
                or shares[peaks == peak].sum() * particles < MIN_STATE_PARTICLES
            ):
                peaks[peaks == peak] = met[0]
    return np.unique(peaks, return_inverse=True)[1].reshape(shape)
