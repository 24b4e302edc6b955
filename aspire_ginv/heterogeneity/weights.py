"""The maximum-likelihood weights of a mixture whose components are given."""

from __future__ import annotations

import numpy as np

from ..runtime.linalg import root

_BLOCK = 200  # components in a Newton step, whose cost grows with their square
_TOLERANCE = 0.02  # in log likelihood, of which a standard error is 0.5


def fit_weights(
    table: np.ndarray, counts: np.ndarray | None = None, em_steps: int = 5, newton_steps: int = 30
) -> tuple[np.ndarray, float]:
    """`(k,)` weights w that add up to 1 and maximise `Σ countsᵢ log(table @ w)ᵢ`, and that maximum.

    `table` is `(n, k)` likelihoods, each row scaled to a peak near 1. A count of 0 leaves a row out. EM
    starts from equal weights, and Newton steps under w ≥ 0 finish. Without those, the weights are smoother.
    """
    from scipy.optimize import nnls

    counts = np.ones(len(table)) if counts is None else counts.astype(float)
    total, weights = counts.sum(), np.full(table.shape[1], 1 / table.shape[1])

    def mixed(w: np.ndarray) -> np.ndarray:
        return table @ w.astype(table.dtype) + np.float64(1e-25)

    def gradient(w: np.ndarray) -> np.ndarray:
        return (counts / mixed(w)).astype(table.dtype) @ table / total

    def objective(w: np.ndarray) -> float:
        return float(counts @ np.log(mixed(w)) - total * (w.sum() - 1))

    for _ in range(em_steps):
        weights = (weights * gradient(weights)).clip(1e-12)
    for _ in range(newton_steps):
        before = objective(weights)
        for _ in range(5 * (len(weights) > _BLOCK)):  # for the components outside the block
            weights = (weights * gradient(weights)).clip(1e-12)
        slope, target, value = total * (gradient(weights) - 1), weights.copy(), objective(weights)
        block = np.argsort(-np.abs(slope) * (weights + (slope > 0) / len(weights)))[:_BLOCK]
        scaled = table[:, block] / mixed(weights)[:, None]
        curvature = (scaled.T * counts) @ scaled
        curvature += np.diag(1e-8 * np.diag(curvature) + 1e-6)
        factor, wanted = root(curvature), slope[block] + curvature @ weights[block]
        try:
            target[block] = nnls(factor.T, np.linalg.solve(factor, wanted), maxiter=50 * len(block))[0]
        except RuntimeError:  # the active set cycles among equal components, so this step is EM's
            target = weights * gradient(weights)
        trials = (weights + share * (target - weights) for share in (0.95, 0.5, 0.1))
        weights = next((trial for trial in trials if objective(trial) > value), weights)
        if objective(weights) - before < _TOLERANCE:
            break
    weights /= weights.sum()
    return weights, objective(weights)
