"""Where one particle lies, given a PCA and class averages of centred ones.

The PCA's own likelihood gives an offset that changes smoothly with the image, but in a noisy image it
misses by about a pixel. So it also proposes offsets at which to match the class averages. These see
through noise far better, but are too coarse for a clean image. The answer lies between the two.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.basis import fourier_bessel
from ..kernels.minimum import RotationMetric
from ..kernels.steerable import as_real, energies, turn
from .offsets import OffsetScan
from .pca import Pca

CLASS_SIZE = 20  # images, whose average has a twentieth of the noise and is still of one view

_PROPOSALS = 16  # the PCA misses by about a pixel, so its best 4 × 4 offsets go to the classes
_COARSE_PX = 40  # finer detail adds little to an offset
_STEPS = 64  # of the grid of offsets, across the box at most
_FINE = 3  # points in a step, at which the likelihood is interpolated


def coarse_size(size_px: int) -> int:
    """The size of the grid on which centring is learnt."""
    return min(size_px, _COARSE_PX)


class Match(NamedTuple):
    """For each image: its `(n, y, x)` log-likelihoods on the offset grid, by the PCA and by its class;
    its class; and the `steerable.turn` that lays it on the class average."""

    by_pca: np.ndarray
    by_class: np.ndarray
    classes: np.ndarray
    angles_rad: np.ndarray
    mirrored: np.ndarray


class Posterior(NamedTuple):
    offsets_px: np.ndarray  # (n, 2) means, (x, y)
    variance_px2: float  # along one axis, averaged over the images
    evidence: float  # the log likelihood of the prior's spread, likewise


class Centring:
    """Offsets of cleaned spectra, under a Gaussian prior of `spread_px` cut at `reach_px`.

    Lengths are in pixels of a box of `size_px`. `pca` and the `(classes, p)` coefficients of `averages` are
    in the basis of its `coarse_size`. `trust`, from 0 to 1, is the averages' share in the answer.
    """

    def __init__(
        self, pca: Pca, size_px: int, averages: np.ndarray, spread_px: float, trust: float, reach_px: float
    ) -> None:
        self.pca, self.size_px, self.averages = pca, size_px, averages
        self.spread_px, self.trust, self.reach_px = spread_px, trust, reach_px
        count = max(1, round(reach_px / max(1, size_px / _STEPS)))
        steps = np.arange(-count, count + 1.0)
        step_px = reach_px / count
        self._axis_px = steps * step_px
        self._scan = OffsetScan(pca, fourier_bessel(coarse_size(size_px)), self._axis_px / size_px)
        self._fine_px = np.linspace(-reach_px, reach_px, 2 * min(_FINE * count, count + 16) + 1)
        self._refine = _cubic_interpolation(steps, self._fine_px / step_px)
        self._classes = class_metric(pca, averages)

    def offsets(self, spectra: np.ndarray) -> np.ndarray:
        """`(n, 2)` where each particle lies, (x, y) from the centre."""
        rough, fine = (
            self.posterior(surfaces, self.spread_px).offsets_px for surfaces in self.match(spectra)[:2]
        )
        return rough + self.trust * (fine - rough)

    def match(self, spectra: np.ndarray) -> Match:
        n, modes, order, axis = len(spectra), self._scan.modes, self._scan.order, self._axis_px
        projected = self._scan.project(spectra)
        # But for a constant, half the Wiener-weighted energy that the components capture at each offset.
        products = projected @ (projected * np.repeat(self.pca.gains, 2)[order]).swapaxes(1, 2)
        by_pca = 0.5 * np.einsum(
            "imo,mo->io", (products.reshape(-1, len(modes)) @ modes).reshape(n, *modes.shape), modes
        )
        by_class, classes, angles, mirrored = by_pca, np.zeros(n, int), np.zeros(n), np.zeros(n, bool)
        if len(self._classes):
            prior = (-0.5 * (axis[:, None] ** 2 + axis**2) / self.spread_px**2).ravel()
            proposed = np.argsort(-(by_pca + prior), axis=1)[:, :_PROPOSALS]
            candidates = (modes.T[proposed] @ projected).take(np.argsort(order), axis=2).view(np.complex64)
            classes, angles, mirrored = _best_class(self._classes, candidates, prior[proposed])
            # The class average, turned to lie on the image, is then slid over all offsets.
            back = np.where(mirrored, angles, -angles)
            templates = turn(self._classes.coefficients[classes], self._classes.frequencies, back, mirrored)
            correlations = (projected @ as_real(templates).take(order, axis=1)[:, :, None])[:, :, 0] @ modes
            by_class = 0.5 * np.maximum(correlations, 0) ** 2  # whatever the particle's contrast
        shape = (n, len(axis), len(axis))
        return Match(by_pca.reshape(shape), by_class.reshape(shape), classes, angles, mirrored)

    def posterior(self, surfaces: np.ndarray, spread_px: float) -> Posterior:
        fine, prior = self._fine_px, -0.5 * (self._fine_px / spread_px) ** 2
        prior = (prior - np.log(np.exp(prior).sum())).astype(np.float32)
        weights = self._refine @ surfaces @ self._refine.T
        weights += prior[:, None] + prior
        top = weights.max(axis=(1, 2))
        weights -= top[:, None, None]
        np.exp(np.maximum(weights, -40, out=weights), out=weights)
        ones = np.ones(len(fine), np.float32)
        marginals = np.stack([ones @ weights, weights @ ones], axis=1)
        total = marginals[:, 0] @ ones
        marginals /= total[:, None, None]
        means = marginals @ fine
        return Posterior(
            means,
            float((marginals @ fine**2 - means**2).mean()),
            float((top + np.log(total)).mean(dtype=float)),
        )

    def evidence(self, surfaces: np.ndarray, spreads_px: np.ndarray) -> np.ndarray:
        """`Posterior.evidence` for many spreads at once, but for a constant. Hopeless ones are flattered."""
        priors = np.exp(-0.5 * (self._fine_px[:, None] / spreads_px) ** 2)
        priors /= priors.sum(axis=0)
        likelihoods = (self._refine @ surfaces @ self._refine.T).astype(float)
        likelihoods -= likelihoods.max(axis=(1, 2), keepdims=True)
        np.exp(np.maximum(likelihoods, -300, out=likelihoods), out=likelihoods)
        return np.log(np.einsum("iys,ys->is", likelihoods @ priors, priors)).mean(axis=0)


def class_metric(pca: Pca, averages: np.ndarray) -> RotationMetric:
    """The denoised components of class averages, at length 1."""
    components = pca.project(averages) * (pca.signal / (pca.signal + 1 / CLASS_SIZE))
    components /= np.sqrt(energies(components).clip(1e-20))[:, None]
    return RotationMetric(components, pca.frequencies, mirrors=True)


def _cubic_interpolation(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`(points, nodes)` weights of the polynomial through the four nearest of unit-spaced nodes."""
    order = min(4, len(nodes))
    first = np.clip(np.floor(points - nodes[0]).astype(int) - 1, 0, len(nodes) - order)
    weights = np.zeros((len(points), len(nodes)), np.float32)
    powers = np.vander(points - nodes[first], order) @ np.linalg.inv(np.vander(np.arange(order)))
    np.put_along_axis(weights, first[:, None] + np.arange(order), powers, axis=1)
    return weights


def _best_class(
    classes: RotationMetric, candidates: np.ndarray, log_priors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The likeliest class, angle and mirror flag, over each image's `(n, proposals, q)` components."""
    n, proposals = log_priors.shape
    moved = RotationMetric(candidates.reshape(n * proposals, -1), classes.frequencies, mirrors=True)
    norms = moved.norms.reshape(n, proposals)
    # Each image's first proposal sets the mark that the others must reach, which drops most pairs early.
    nearest = classes.tile(moved.take(slice(None, None, proposals))).min(axis=0)
    mark = 0.5 * np.maximum((1 + norms[:, 0] - nearest) / 2, 0) ** 2 + log_priors[:, 0]
    limits = 1 + norms - 2 * np.sqrt(2 * np.maximum(mark[:, None] - log_priors, 0))
    distances = classes.tile(moved, (np.full(len(classes), -1.0), limits.ravel()))
    correlations = (1 + norms - distances.min(axis=0).reshape(n, proposals)) / 2
    best = np.arange(n) * proposals + (0.5 * np.maximum(correlations, 0) ** 2 + log_priors).argmax(axis=1)
    chosen = distances[:, best].argmin(axis=0)
    return chosen, *classes.correlate(moved, chosen, best)[1:]
