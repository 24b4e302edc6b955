"""The minimum kernel: the least distance between images over all rotations, on steerable coefficients."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...compiled import pairs
from ...compiled.simd import LANES
from ...runtime.threads import spans
from ..graph.metric import Metric
from .integral import soft_maximum
from .steerable import as_real, energies, frequency_starts

_EDGE_BATCH = 2048  # edges whose spectra are held at once


def by_edge(packed: np.ndarray, count: int) -> np.ndarray:
    """`(vectors, ..., LANES)` to `(count, ...)`."""
    return np.moveaxis(packed, -1, 1).reshape(-1, *packed.shape[1:-1])[:count]


class RotationMetric(Metric):
    """The least squared distance over rotations, and over mirror images too if `mirrors`.

    `coefficients` is `(n, p)` complex64 with norms near 1, so that float32 holds their products;
    one unit of them is `scale` in the units in which distances are given.
    """

    precision = 2e-6  # float32
    _degree = 2  # of the distance in the coefficients

    def __init__(
        self, coefficients: np.ndarray, frequencies: np.ndarray, mirrors: bool, scale: float = 1
    ) -> None:
        self.coefficients = np.ascontiguousarray(coefficients, np.complex64)
        self.frequencies = frequencies
        self.sides = 2 if mirrors else 1
        self.unit = float(scale) ** self._degree
        starts = frequency_starts(frequencies)
        self.starts = starts if len(starts) % 2 else np.append(starts, starts[-1])
        self.norms = self._own_norms()

    def _own_norms(self) -> np.ndarray:
        return energies(self.coefficients)

    def __len__(self) -> int:
        return len(self.coefficients)

    def take(self, indices: np.ndarray | slice) -> Any:
        part = copy.copy(self)
        part.coefficients, part.norms = self.coefficients[indices], self.norms[indices]
        return part

    def squared_norms(self) -> np.ndarray:
        return self._in_units(self.norms)

    def tile(self, other: RotationMetric, limits: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        row_terms = np.full((2, len(self)), np.inf, np.float32)
        column_terms = np.zeros((2, -(-len(other) // LANES) * LANES), np.float32)
        row_terms[0], column_terms[0, : len(other)] = self.norms, other.norms
        if limits is not None:
            row_terms[1], column_terms[1, : len(other)] = limits[0] / self.unit, limits[1] / self.unit
        a, b = as_real(self.coefficients), as_real(other.coefficients)
        squared = pairs.peak_tile(a, b, self.starts, self.sides, row_terms, column_terms)
        return self._in_units(squared[:, : len(other)])

    def edges(self, other: RotationMetric, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._distances(other, rows, columns, self.correlate(other, rows, columns)[0])

    def correlate(
        self, other: RotationMetric, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each edge's greatest correlation, and the angle (radians) and mirror flag that give it.

        `steerable.turn` with these lays the column's image on the row's.
        """
        found = np.empty((2, len(rows), self.sides), np.float32)
        for span, spectra in self._spectra(other, rows, columns):
            peaks = pairs.edge_peaks(spectra)
            found[:, span] = [by_edge(part, len(rows[span])) for part in peaks]
        side = found[0].argmax(axis=1)
        heights, angles = found[:, np.arange(len(rows)), side]
        return heights, angles, side == 1

    def soft_edges(
        self, other: RotationMetric, rows: np.ndarray, columns: np.ndarray, epsilon: float
    ) -> np.ndarray:
        heights = np.empty(len(rows))
        for span, packed in self._spectra(other, rows, columns):
            count = len(rows[span])
            spectra = np.ascontiguousarray(by_edge(packed, count)).view(np.complex64)[..., 0]
            peaks = by_edge(pairs.edge_peaks(packed)[0], count)
            heights[span] = soft_maximum(spectra, peaks.max(axis=1), max(epsilon / self.unit / 2, 1e-30))
        return self._distances(other, rows, columns, heights)

    def _spectra(
        self, other: Any, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        a, b = as_real(self.coefficients), as_real(other.coefficients)
        for span in spans(len(rows), _EDGE_BATCH):
            ends = np.array(rows[span], np.intp), np.array(columns[span], np.intp)
            yield span, pairs.edge_spectra(a, b, *ends, self.starts, self.sides)

    def _distances(
        self, other: Any, rows: np.ndarray, columns: np.ndarray, products: np.ndarray
    ) -> np.ndarray:
        return self._in_units(np.maximum(self.norms[rows] + other.norms[columns] - 2 * products, 0))

    def _in_units(self, squared: np.ndarray) -> np.ndarray:
        return squared if self.unit == 1 else squared.astype(np.float64) * self.unit
