"""Algorithm 1 of the paper: all pairs, one bandwidth, `L = I - D⁻¹W`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...runtime.progress import progress, stage
from ...runtime.threads import spans, thread_map
from .eigen import lowest_eigenvectors, part_labels
from .metric import Metric
from .neighbours import Neighbours
from .outliers import outlier_scores
from .placement import Placement
from .search import Search
from .tiles import PATCH

BYTES_PER_PAIR = 10  # one float64 table, and the solver's checks


def all_pairs(metric: Metric, other: Metric | None = None, soft_epsilon: float | None = None) -> np.ndarray:
    """`(n, len(other))` float64 squared distances, or with `soft_epsilon` those of the integral kernel."""
    target = metric if other is None else other
    table = np.empty((len(metric), len(target)))
    side = PATCH if soft_epsilon is None else PATCH // 2
    tiles = [
        (rows, columns)
        for rows in spans(len(metric), side)
        for columns in spans(len(target), side)
        if other is not None or columns.start >= rows.start
    ]

    def fill(tile: tuple[slice, slice]) -> None:
        rows, columns = tile
        a, b = metric.take(rows), target.take(columns)
        block = a.tile(b) if soft_epsilon is None else a.soft_tile(b, soft_epsilon)
        if other is None and rows == columns:
            block = np.triu(block, 1 if soft_epsilon is None else 0) + np.triu(block, 1).T
        table[rows, columns] = block
        if other is None:
            table[columns, rows] = block.T

    for _ in progress(thread_map(fill, tiles), "Comparing all pairs", len(tiles)):
        pass
    return table


@dataclass
class DensePlacement(Placement):
    def extend(self, new: Metric) -> np.ndarray:
        coordinates, eigenvalues = self.spectrum.eigenvectors, self.spectrum.eigenvalues
        out = np.empty((len(new), len(eigenvalues)))
        for span in spans(len(new), 4 * PATCH):
            distances = all_pairs(new.take(span), self.metric, self.epsilon if self.integral else None)
            weights = np.exp((distances.min(axis=1, keepdims=True) - distances) / self.epsilon)
            # Nyström's formula; the floor stops it from blowing up in the flattest eigenvectors.
            out[span] = (
                weights @ coordinates / np.outer(weights.sum(axis=1), np.maximum(1 - eigenvalues, 1e-6))
            )
        return out


def embed_dense(metric: Metric, m: int, k: int, epsilon: float | None, integral: bool) -> DensePlacement:
    """`m` coordinates. The `k` neighbours and the outlier scores are reported, but play no part."""
    with stage("search"):
        table = all_pairs(metric)
        neighbours = _nearest_in_table(table, k)
    rounding = metric.rounding()
    with stage("graph"):
        epsilon = epsilon or _bandwidth(table, rounding)
        if integral:
            del table
            table = all_pairs(metric, soft_epsilon=epsilon)
        table /= -epsilon
        weights = np.exp(table, out=table)
        self_weights = weights.diagonal().copy()
        np.fill_diagonal(weights, 0)
        labels = part_labels(weights)
    with stage("eigenvectors"):
        spectrum = lowest_eigenvectors(weights, self_weights, labels, m)
    scores = outlier_scores(neighbours, rounding, None)
    search = Search(neighbours, "exact", 1.0)
    return DensePlacement(
        metric, integral, search, spectrum, scores, epsilon, np.bincount(labels).tolist(), 0
    )


def _nearest_in_table(table: np.ndarray, k: int) -> Neighbours:
    found = Neighbours.empty(np.zeros(len(table)), k)
    for span in spans(len(table), PATCH):
        block = table[span].copy()
        np.fill_diagonal(block[:, span], np.inf)
        found.indices[span] = np.argpartition(block, k - 1, axis=1)[:, :k]
        found.distances[span] = np.take_along_axis(block, found.indices[span], axis=1)
    return found.sorted()


def _bandwidth(table: np.ndarray, rounding: float) -> float:
    """One ε for all pairs: twice the typical gap from the nearest neighbour to the √n-th.

    Noise puts a floor under every distance, which differs from row to row. Where that scatter rivals
    the signal, a narrow kernel gives each noisy row an eigenvector of its own, so ε is half the floor.
    """
    quantiles = []
    for row in table:
        if count := len(distinct := row[row > rounding]):
            ranks = [0, min(max(10, round(np.sqrt(len(table)))), count - 1), count // 2]
            quantiles.append(np.partition(distinct, ranks)[ranks])
    if not quantiles:
        return max(rounding, 1e-300)
    nearest, near, middle = np.transpose(quantiles)
    floor, gap, signal = np.median([nearest, near - nearest, middle - nearest], axis=1)
    scatter = 1.4826 * np.median(np.abs(nearest - floor))
    return float(floor / 2 if signal < min(floor / 4, 8 * scatter) else max(2 * gap, floor / 20))
