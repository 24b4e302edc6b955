"""One step of stochastic EM for the fields, given a batch's posteriors and gradient."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import scipy.fft

from ...runtime.threads import spans, thread_map
from ..forward import Coefficients
from .projection import CONTRAST, FIELDS, RIGID, SHIFTS, Band, Template

_LEAST_RELIABILITY = 0.2  # a field that particles hardly see would otherwise take steps without bound
_PRIOR_SLACK = 3.0  # a field is rougher than its prior in places, so that is wider than the field's strength
_LEAST_PRIOR_STRENGTH = 0.2  # of the noise variance, so that a field which starts badly can still grow
_SPAN = 1024  # frequencies, whose spectra of all nodes stay in the cache


def normal_matrix(band: Band, template: Template, coverage: np.ndarray) -> np.ndarray:
    """`(3 nodes, 3 nodes)` H, where uᵀHu is the energy of a field's column in a typical image.

    `coverage` is that of one particle, on average.
    """
    lattice, count = band.lattice, band.weights.shape[1]
    seen = coverage > 0
    k = [np.broadcast_to(each, seen.shape)[seen] for each in lattice.frequencies]
    # At kx = 0 a spectrum holds each frequency's conjugate too, and an image's points do not.
    gains = np.sqrt(coverage[seen] * np.where(k[0], 1, 0.5)) * (2 * np.pi / lattice.size / band.voxel)
    spectra = np.empty((count, len(gains)), np.complex64)

    def transform(node: int) -> None:
        volume = np.zeros((lattice.size,) * 3, np.float32)
        volume.ravel()[band.voxels] = template.density * band.weights[:, node, None]
        spectra[node] = scipy.fft.rfftn(volume)[seen] * gains

    def products(span: slice) -> np.ndarray:
        flat = spectra[:, span].view(np.float32)
        return np.array([(flat * np.repeat(k[a][span] * k[b][span], 2)) @ flat.T for a, b in axes])

    list(thread_map(transform, range(count)))
    axes, normal = list(combinations_with_replacement(range(3), 2)), np.empty((count, 3, count, 3))
    for (a, b), block in zip(axes, np.sum(list(thread_map(products, spans(len(gains), _SPAN))), 0, float)):
        normal[:, a, :, b] = normal[:, b, :, a] = block
    return normal.reshape(3 * count, -1)


class FieldMetric:
    """The prior's `root`, turned so that the `normal` matrix is diagonal too."""

    def __init__(self, root: np.ndarray, normal: np.ndarray) -> None:
        energies, self.turn = np.linalg.eigh(root.T @ normal @ root)
        self.energies, self.root = energies.clip(1e-30)[:, None], root @ self.turn

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of the columns that two sets of `loadings` give, in a typical image."""
        return (self.turn.T @ first).T @ (self.energies * (self.turn.T @ second))


@dataclass
class FieldEstimate:
    """Attributes:
    loadings: `(3 nodes, k)` the fields, which are the prior's root times these.
    variances: `(RIGID,)` of contrast and pose.
    """

    loadings: np.ndarray
    variances: np.ndarray

    def fields(self, root: np.ndarray) -> np.ndarray:
        """`(nodes, 3, k)`."""
        return (root @ self.loadings).reshape(len(root) // 3, 3, self.loadings.shape[1])

    def step(
        self, metric: FieldMetric, posterior: Coefficients, gradient: np.ndarray, n: int, rate: float
    ) -> np.ndarray:
        """Fisher scoring, for a batch out of `n` particles. Returns the `(k, k)` right factor of amplitudes.

        That keeps each particle's shape, while the fields are brought to unit variance and falling strength.
        """
        (means, covariances), k = posterior, self.loadings.shape[1]
        centred = means - (np.arange(means.shape[1]) == CONTRAST)
        explained = centred.T @ centred / len(means)
        moments, own = explained + covariances.mean(axis=0), slice(FIELDS.start, FIELDS.start + k)
        variances = np.diag(moments)[:RIGID].copy()
        variances[SHIFTS] = variances[SHIFTS].mean()
        self.variances = self.variances * (variances / self.variances) ** min(1, 2 * rate)
        if not k:
            return np.eye(0)
        loadings = metric.turn.T @ self.loadings
        information = n * metric.energies * np.diag(explained)[own].clip(_LEAST_RELIABILITY)
        # By the strength that images see. Maximising the evidence lets moves grow where they see nothing.
        strengths = (metric.energies * loadings**2).sum(axis=0).clip(_LEAST_PRIOR_STRENGTH)
        prior = _PRIOR_SLACK * strengths / metric.energies.sum()
        slope = metric.root.T @ gradient.reshape(-1, k) * (n / len(means)) - loadings / prior
        loadings = loadings + rate * slope / (information + 1 / prior)
        values, vectors = np.linalg.eigh(moments[own, own])
        change = vectors * values ** (rate / 2)
        change = change @ np.linalg.eigh((loadings @ change).T @ (metric.energies * (loadings @ change)))[1]
        self.loadings = metric.turn @ loadings @ change[:, ::-1]
        return np.linalg.inv(change[:, ::-1]).T
