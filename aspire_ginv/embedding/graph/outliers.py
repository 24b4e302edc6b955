"""How unusual each item is, in robust standard deviations."""

from __future__ import annotations

import numpy as np

from .neighbours import Neighbours

# Statistics come scaled so that a difference of 1 is slight. Without this floor on their spread, the
# smallest real variation in noise-free data would count as outlying.
_LEAST_SPREAD = 1.0  # or among items that hardly vary, a slight difference would be an outlier
_SLIGHT_LOG_DISTANCE = 0.05  # the least spread of distances that counts: 5%


def outlier_scores(neighbours: Neighbours, rounding: float, statistics: np.ndarray | None) -> np.ndarray:
    """`(n,)` the largest z-score of the distance to the neighbours, and of `(n, t)` statistics either way."""
    distance = np.log(neighbours.distances.mean(axis=1) + 100 * rounding + np.finfo(float).tiny)
    scores = _robust_z(distance / _SLIGHT_LOG_DISTANCE)
    if statistics is not None:
        scores = np.maximum(scores, np.abs(_robust_z(statistics)).max(axis=1))
    return np.maximum(scores, 0).astype(np.float32)


def _robust_z(values: np.ndarray) -> np.ndarray:
    deviations = values - np.median(values, axis=0)
    return deviations / np.maximum(1.4826 * np.median(np.abs(deviations), axis=0), _LEAST_SPREAD)
