"""Quick classes from steerable coefficients, seeded by the graph's neighbourhoods and moved by k-means."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.threads import spans, thread_map
from ..kernels.minimum import RotationMetric
from ..kernels.steerable import turned_means

_SEED_NEIGHBOURS = 20  # averaged, so that a seed shows its view and not its noise
_CANDIDATES_PER_CLASS = 6  # spares, so that seeds can be chosen to stand for the rest
_MOST_CANDIDATES = 1500  # each is compared with every other
_TRAINING_PER_CLASS = 150  # each round matches these with all classes; the rest are matched once
_MOST_AVERAGED = 400  # bounds the table of members, which is as wide as the largest class
_ROUNDS = 4  # few, since these classes are a quick look, or a start for refining.py


class Sorting(NamedTuple):
    classes: np.ndarray  # (n,) from 0, the largest first
    averages: np.ndarray  # (classes, q) coefficients


def candidate_neighbourhoods(neighbours: np.ndarray, count: int) -> np.ndarray:
    """`(c, k)` rows: some particles of the graph, each followed by its nearest `(n, K)` neighbours, or -1."""
    embedded = np.random.default_rng(0).permutation(np.flatnonzero(neighbours[:, 0] >= 0))
    heads = np.resize(
        embedded, max(count, min(_CANDIDATES_PER_CLASS * count, _MOST_CANDIDATES, len(embedded)))
    )
    return np.column_stack([heads, neighbours[heads, : min(_SEED_NEIGHBOURS, len(neighbours) // count)]])


def sort_into_classes(
    metric: RotationMetric, neighbourhoods: np.ndarray, count: int, mirrors: bool
) -> Sorting:
    """At most `count` classes of all images of the graph's metric. They are learnt from a sample.

    A class holds mirror images too if `mirrors`, whatever the graph did.
    """
    means = _aligned_means(metric, metric.take(neighbourhoods[:, 0]), neighbourhoods).coefficients
    candidates, metric = (
        RotationMetric(part, metric.frequencies, mirrors) for part in (means, metric.coefficients)
    )
    averages = candidates.take(_representatives(candidates.tile(candidates), count))
    sample = metric.take(np.random.default_rng(0).permutation(len(metric))[: _TRAINING_PER_CLASS * count])
    for _ in range(_ROUNDS):
        averages = _class_averages(sample, averages, _nearest_classes(sample, averages))
    classes = _nearest_classes(metric, averages)
    averages = _class_averages(metric, averages, classes)
    classes, order = largest_first(np.unique(classes, return_inverse=True)[1])
    return Sorting(classes, averages.coefficients[order])


def angles_onto_averages(metric: RotationMetric, sorting: Sorting) -> np.ndarray:
    """`(n,)` radians by which to turn each image onto its class, with no mirroring."""
    averages = RotationMetric(sorting.averages, metric.frequencies, mirrors=False)
    return averages.correlate(metric, sorting.classes, np.arange(len(metric)))[1]


def largest_first(classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(n,)` classes numbered anew by size, and the old number of each new one."""
    order = np.argsort(-np.bincount(classes), kind="stable")
    return np.argsort(order)[classes], order


def _representatives(distances: np.ndarray, count: int) -> np.ndarray:
    """Choose, one at a time, the candidate that brings all others nearest to a chosen one."""
    chosen: list[int] = []
    nearest = np.full(len(distances), np.inf, distances.dtype)
    for _ in range(count):
        costs = np.minimum(distances, nearest).sum(axis=1)
        costs[chosen] = np.inf
        chosen.append(int(costs.argmin()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return np.array(chosen)


def _nearest_classes(metric: RotationMetric, averages: RotationMetric) -> np.ndarray:
    def nearest(span: slice) -> np.ndarray:
        return averages.tile(metric.take(span)).argmin(axis=0)

    return np.concatenate(list(thread_map(nearest, spans(len(metric), 1024))))


def _class_averages(
    metric: RotationMetric, references: RotationMetric, classes: np.ndarray
) -> RotationMetric:
    """New averages of the classes that have members."""
    kept, sizes = np.unique(classes, return_counts=True)
    members = np.full((len(kept), min(sizes.max(), _MOST_AVERAGED)), -1)
    for row, rows in zip(members, np.split(np.argsort(classes, kind="stable"), np.cumsum(sizes)[:-1])):
        spread = rows[np.linspace(0, len(rows) - 1, min(len(rows), len(row))).astype(int)]
        row[: len(spread)] = spread
    return _aligned_means(metric, references.take(kept), members)


def _aligned_means(metric: RotationMetric, references: RotationMetric, members: np.ndarray) -> RotationMetric:
    """The mean of each row of `(c, k)` members, laid on that row's reference. -1 is no member."""
    places = np.nonzero(members >= 0)
    angles, mirrored = np.zeros(members.shape, np.float32), np.zeros(members.shape, bool)
    _, angles[places], mirrored[places] = references.correlate(metric, places[0], members[places])
    # The types are those of the graph's own table, so that one compiled version serves both.
    means = turned_means(metric.coefficients, metric.frequencies, members.astype(np.int32), angles, mirrored)
    return RotationMetric(means, metric.frequencies, metric.sides == 2)
