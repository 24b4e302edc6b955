"""Find each particle's offset from the centre of its box.

Each image is matched, over offsets and rotations, with class averages that are learnt along the way.
The PCA's own likelihood only proposes the offsets worth trying: alone, it misses by about a pixel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime.progress import progress
from ..runtime.threads import spans, thread_map
from .basis import Basis
from .frame import move, to_images
from .metrics import RotationMetric
from .offsets import OffsetScan
from .pca import Pca, fit_pca, second_moments
from .steerable import as_real, energies, turn

_FEWEST_IMAGES = 40
_SAMPLE = 4000
_COMPONENTS = 120
_CLASS_SIZE = 20
_PROPOSALS = 16
_ROUNDS = 12
_MOST_ENERGY = (
    2000.0  # of a particle, in noise variances: cleaner images make the search too sharp to converge
)
_NEGLIGIBLE_PX = 0.35  # a smaller spread costs less than the noise of correcting it
_BATCH = 128


class Match(NamedTuple):
    """For each image: its `(n, y, x)` log-likelihoods on the offset grid, by its class and by the PCA alone;
    its class; and the `steerable.turn` that lays it on the class average."""

    surfaces: np.ndarray
    pca_surfaces: np.ndarray
    classes: np.ndarray
    angles_rad: np.ndarray
    mirrored: np.ndarray


class Centring:
    """Offsets of whitened spectra, under a Gaussian prior of `spread_px` cut at `reach_px`.

    `averages` is `(classes, p)` basis coefficients, or None to rely on the PCA alone.
    """

    def __init__(
        self, pca: Pca, basis: Basis, averages: np.ndarray | None, spread_px: float, reach_px: float
    ) -> None:
        self.pca, self.averages, self.spread_px, self.reach_px = pca, averages, spread_px, reach_px
        self._scan = OffsetScan(pca, basis, reach_px)
        self._gains = np.repeat(pca.gains, 2)
        self._fine_px = np.linspace(
            -reach_px, reach_px, 2 * int(np.ceil(min(4 * reach_px, reach_px + 16))) + 1
        )
        self._refine = _cubic_interpolation(self._scan.axis_px, self._fine_px)
        self._classes = None
        if averages is not None:
            components = pca.project(averages) * (pca.signal / (pca.signal + 1 / _CLASS_SIZE))
            components /= np.sqrt(energies(components).clip(1e-20))[:, None]
            self._classes = RotationMetric(components, pca.frequencies, mirrors=True)

    def offsets(self, spectra: np.ndarray) -> np.ndarray:
        """`(n, 2)` where each particle lies, (x, y) from the centre."""
        return self.posterior(self.match(spectra).surfaces, self.spread_px)[0]

    def match(self, spectra: np.ndarray) -> Match:
        n, modes, axis = len(spectra), self._scan.modes, self._scan.axis_px
        projected = self._scan.project(spectra)
        products = (projected * self._gains) @ projected.swapaxes(1, 2)
        surfaces = 0.5 * np.einsum(
            "imo,mo->io", (products.reshape(-1, len(modes)) @ modes).reshape(n, *modes.shape), modes
        )
        classes, angles, mirrored = np.zeros(n, int), np.zeros(n), np.zeros(n, bool)
        pca_surfaces = surfaces
        if self._classes is not None:
            prior = (-0.5 * (axis[:, None] ** 2 + axis**2) / self.spread_px**2).ravel()
            proposed = np.argsort(-(surfaces + prior), axis=1)[:, :_PROPOSALS]
            candidates = (modes.T[proposed] @ projected).view(np.complex64)
            classes, angles, mirrored = _best_class(self._classes, candidates, prior[proposed])
            # The class average, turned to lie on the image, is then slid over all offsets.
            back = np.where(mirrored, angles, -angles)
            templates = turn(self._classes.coefficients[classes], self._classes.frequencies, back, mirrored)
            correlations = (projected @ as_real(templates)[:, :, None])[:, :, 0] @ modes
            surfaces = 0.5 * np.maximum(correlations, 0) ** 2  # whatever the particle's contrast
        return Match(
            surfaces.reshape(n, len(axis), -1),
            pca_surfaces.reshape(n, len(axis), -1),
            classes,
            angles,
            mirrored,
        )

    def posterior(self, surfaces: np.ndarray, spread_px: float) -> tuple[np.ndarray, np.ndarray]:
        """`(n, 2)` mean offsets, and `(n,)` the log evidence for this spread."""
        prior = -0.5 * (self._fine_px / spread_px) ** 2
        prior = (prior - np.log(np.exp(prior).sum())).astype(np.float32)
        weights = self._refine @ surfaces @ self._refine.T + (prior[:, None] + prior)
        top = weights.max(axis=(1, 2))
        weights -= top[:, None, None]
        np.exp(np.maximum(weights, -40, out=weights), out=weights)
        along_x, along_y = weights.sum(axis=1), weights.sum(axis=2)
        total = along_x.sum(axis=1)
        return np.column_stack([along_x @ self._fine_px, along_y @ self._fine_px]) / total[
            :, None
        ], top + np.log(total)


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


def fit_centring(spectra: np.ndarray, basis: Basis, reach_px: float) -> Centring | None:
    """Learn the class averages and the spread of the offsets. None if the particles are centred already.

    The sample is split in two, and each half meets only averages of the other, or an image would
    find its own noise in them.
    """
    if len(spectra) < _FEWEST_IMAGES or reach_px < _NEGLIGIBLE_PX:
        return None
    halves, frequencies = _halves(spectra), basis.frequencies
    moments = [
        second_moments(_expand(spectra, half, np.zeros((len(half), 2)), basis), frequencies)
        for half in halves
    ]
    averages, spread_px = None, reach_px / 3

    def current(most: int = _COMPONENTS) -> Centring:
        pca = fit_pca([a + b for a, b in zip(*moments)], sum(map(len, halves)), most, _MOST_ENERGY)
        return Centring(pca, basis, averages, spread_px, reach_px)

    for step in progress(range(_ROUNDS), "Learning the offsets"):
        half, centring = halves[step % 2], current(_COMPONENTS // 4 if averages is None else _COMPONENTS)
        batches = (spectra[half[span]] for span in spans(len(half), _BATCH))
        match = Match(*map(np.concatenate, zip(*thread_map(centring.match, batches))))
        if averages is not None:
            before, spread_px = spread_px, _likeliest_spread(centring, match.surfaces, reach_px)
            if spread_px < min(_NEGLIGIBLE_PX, reach_px / 3):
                return None
        offsets = centring.posterior(match.pca_surfaces, spread_px)[0]
        if averages is not None:
            offsets += _less_class_means(centring.posterior(match.surfaces, spread_px)[0] - offsets, match)
        coefficients = _expand(spectra, half, offsets, basis)
        moments[step % 2] = second_moments(coefficients, frequencies)
        if averages is not None:
            averages = _class_means(
                turn(coefficients, frequencies, match.angles_rad, match.mirrored), match.classes
            )
            if step >= 5 and before == spread_px > 1:  # small spreads may still be on their way to 0
                break
        elif step == 1:
            averages = coefficients[: len(half) // _CLASS_SIZE]
    return current()


def _halves(spectra: np.ndarray) -> list[np.ndarray]:
    """Two random sets of images that depend on neither their order, their scale nor their sign.

    The phase of one high frequency, up to a half turn, serves as each image's lot.
    """
    size = spectra.shape[1]
    lots = np.angle(spectra[:, size // 4, size // 3] ** 2)
    sample = np.argsort(lots, kind="stable")[:_SAMPLE]
    return np.array_split(sample, 2)


def _expand(spectra: np.ndarray, rows: np.ndarray, offsets_px: np.ndarray, basis: Basis) -> np.ndarray:
    def expand(span: slice) -> np.ndarray:
        return basis.expand(to_images(move(spectra[rows[span]], -offsets_px[span])))

    return np.concatenate(list(thread_map(expand, spans(len(rows), _BATCH))))


def _likeliest_spread(centring: Centring, surfaces: np.ndarray, reach_px: float) -> float:
    spreads = np.geomspace(0.1, max(reach_px, 0.2), 14)
    evidence = thread_map(lambda spread: centring.posterior(surfaces[:400], spread)[1].mean(), spreads)
    return float(spreads[np.argmax(list(evidence))])


def _class_means(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The mean of `values` in each class that has members."""
    members = (np.unique(classes)[:, None] == classes).astype(np.float32)
    return (members / members.sum(axis=1, keepdims=True) @ as_real(values)).view(np.complex64)


def _less_class_means(offsets_px: np.ndarray, match: Match) -> np.ndarray:
    """Take from `(n, 2)` offsets the mean of their class, as seen in the class's own frame.

    The data do not say where a view's centre is. Left free, each class would drift to a centre of its
    own and tear the graph; this ties them all to the PCA's, which changes smoothly with the view.
    """
    spin = np.exp(1j * match.angles_rad)
    offsets = offsets_px @ np.array([1, 1j])
    in_class = np.where(match.mirrored, offsets.conj(), offsets) * spin
    drift = (
        _class_means(in_class[:, None], match.classes)[np.unique(match.classes, return_inverse=True)[1], 0]
        / spin
    )
    offsets -= np.where(match.mirrored, drift.conj(), drift)
    return np.column_stack([offsets.real, offsets.imag])
