"""Steerable PCA: one real second-moment matrix for each angular frequency."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.basis import Basis
from ..kernels.steerable import frequency_blocks
from .window import CoefficientMask

MOST_COMPONENTS = 250  # a particle's memory and a pair's time grow with them, and clean images have thousands
_FEWEST_COMPONENTS = 12  # so that images with no clear signal still get distances
_FEWEST_FREQUENCIES = 8  # so that an angle can be found; the search bounds its pairs with as many
_KEPT_WORTH = 0.999  # the last thousandth lies at high frequencies, which set a pair's cost
_TRACE = 0.005  # share of the signal that may be missed for learning from a sample only


class Pca(NamedTuple):
    """Components sorted by frequency, then by strength. The first is close to the mean image."""

    vectors: list[np.ndarray]  # by frequency: (basis functions, components)
    filters: list[np.ndarray]  # likewise, with any mask folded in: these are what an image meets
    frequencies: np.ndarray  # (q,)
    signal: np.ndarray  # (q,) signal variance along each component, over the noise variance
    noise_variance: float
    significant: int  # components that stand clear of the noise

    @property
    def weights(self) -> np.ndarray:
        """`(q,)` weight of each component in a distance.

        It is the root of a Wiener gain for a quarter of the noise: a neighbourhood averages noise
        away, so weak components are worth more to a graph than to one image.
        """
        return np.sqrt(4 * self.signal / (1 + 4 * self.signal)).astype(np.float32)

    @property
    def gains(self) -> np.ndarray:
        """`(q,)` Wiener gains."""
        return (self.signal / (1 + self.signal)).astype(np.float32)

    def images_needed(self) -> float:
        """How many must be learnt from, for the components to catch all but a trace of what they can."""
        worth = (self.signal**2 / (1 + self.signal))[1:]  # the mean image says nothing of the rest
        dimensions = np.array([len(block) for block in self.vectors])[self.frequencies]
        return float(dimensions.sum() / 2 / (_TRACE * worth.sum()))

    def images(self, basis: Basis, masked: bool) -> np.ndarray:
        """`(2q, size, size)` each component's real and imaginary part: its filters if `masked`."""
        units = np.eye(2 * len(self.frequencies), dtype=np.float32).view(np.complex64)
        return basis.synthesize(
            self._replace(vectors=self.filters if masked else self.vectors).restore(units)
        )

    def project(self, coefficients: np.ndarray) -> np.ndarray:
        """`(n, p)` basis coefficients to `(n, q)` components."""
        out = np.empty((len(coefficients), len(self.frequencies)), np.complex64)
        start = 0
        for filters, block in zip(self.filters, frequency_blocks(self.frequencies)):
            out[:, block] = coefficients[:, start : start + len(filters)] @ filters
            start += len(filters)
        return out

    def restore(self, components: np.ndarray) -> np.ndarray:
        """`(n, q)` components to `(n, p)` basis coefficients."""
        out = np.zeros((len(components), sum(map(len, self.vectors))), np.complex64)
        start = 0
        for vectors, block in zip(self.vectors, frequency_blocks(self.frequencies)):
            out[:, start : start + len(vectors)] = components[:, block] @ vectors.T
            start += len(vectors)
        return out


def second_moments(coefficients: np.ndarray, frequencies: np.ndarray) -> list[np.ndarray]:
    """For each frequency, the sum over images of `Re(a aᴴ)`: the same for any rotation or mirror image."""
    parts = np.concatenate([coefficients.real, coefficients.imag])
    return [(parts[:, block].T @ parts[:, block]).astype(float) for block in frequency_blocks(frequencies)]


def fit_pca(
    moments: list[np.ndarray],
    n: int,
    most: int = MOST_COMPONENTS,
    most_energy: float = np.inf,
    window: CoefficientMask | None = None,
) -> Pca:
    """Keep the strongest components of the `second_moments` of `n` whitened images, seen through `window`.

    Images whose signal exceeds `most_energy` noise variances are modelled as if they were that noisy.
    """
    samples = [n if ell == 0 else 2 * n for ell in range(len(moments))]
    moments = [moment / count for moment, count in zip(moments, samples)]
    # Whitening made it 1, unless the corners were masked or filled; most eigenvalues are noise in any case.
    noise_variance = max(1.0, float(np.median(np.concatenate(list(map(np.linalg.eigvalsh, moments))))))
    window = window or [np.eye(len(moment)) for moment in moments]
    solved = [np.linalg.eigh(matrix.T @ moment @ matrix) for matrix, moment in zip(window, moments)]
    ells = np.repeat(np.arange(len(moments)), [len(moment) for moment in moments])
    values = np.concatenate([values[::-1] for values, _ in solved])
    # A mask leaves fewer dimensions to the noise, and that lowers the edge of its eigenvalues.
    dimensions = np.array([np.trace(matrix) for matrix in window])
    signal_energy = np.where(ells > 0, 2, 1) @ (
        values - noise_variance * (dimensions / np.bincount(ells))[ells]
    )
    pretended = max(0.0, float(signal_energy) / most_energy - noise_variance)
    noise_variance += pretended
    values = np.maximum((values + pretended) / noise_variance, 0)
    counts = np.array(samples)[ells]
    aspect = dimensions.clip(1)[ells] / counts
    signal = _signal_variance(values, aspect)
    # The largest noise eigenvalue strays past the edge by a few of these (Tracy–Widom).
    stray = (1 + np.sqrt(aspect)) * (1 + 1 / np.sqrt(aspect)) ** (1 / 3) / counts ** (2 / 3)
    clear = values > (1 + np.sqrt(aspect)) ** 2 + 4 * stray
    # Where little or nothing stands above the noise, the strongest of the rest still make a graph.
    strength = signal + 1e-3 * values / (1 + np.sqrt(aspect)) ** 2
    # A pair's cost grows with the top frequency, so a tail that adds next to nothing is cut.
    worth = np.cumsum(np.where(clear, signal**2 / (1 + signal), 0))
    useful = ells <= max(_FEWEST_FREQUENCIES, ells[np.searchsorted(worth, _KEPT_WORTH * worth[-1])])
    count = min(most, max(_FEWEST_COMPONENTS, (signal[useful] > 0).sum()), useful.sum())
    kept = np.zeros(len(values), bool)
    kept[np.argsort(-strength[useful], kind="stable")[:count]] = True
    kept[0] = True
    counts = np.bincount(ells[kept], minlength=len(moments))
    vectors = [np.array(v[:, ::-1][:, :count], np.float32) for (_, v), count in zip(solved, counts)]
    filters = [(matrix @ block).astype(np.float32) for matrix, block in zip(window, vectors)]
    return Pca(
        vectors, filters, ells[kept], np.maximum(strength[kept], 1e-6), noise_variance, int(clear.sum())
    )


def _signal_variance(values: np.ndarray, aspect: np.ndarray) -> np.ndarray:
    """The spiked model's signal along each sample eigenvector: 0 up to the Marchenko–Pastur edge."""
    above = values > (1 + np.sqrt(aspect)) ** 2
    excess = values - 1 - aspect
    spike = np.where(above, (excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))) / 2, 1)
    return np.where(above, np.maximum(spike - aspect / spike, 0) / (1 + aspect / spike), 0)
