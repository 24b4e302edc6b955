"""The maximum-likelihood weights of a mixture whose components are given."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime.linalg import root

_BLOCK = 200  # components in a Newton step, whose cost grows with their square
_TOLERANCE = 0.02  # in log likelihood, of which a standard error is 0.5


class _Trial(NamedTuple):
    weights: np.ndarray
    mixed: np.ndarray  # (n,) each row's likelihood
    objective: float


def fit_weights(
    table: np.ndarray, counts: np.ndarray | None = None, em_steps: int = 5, newton_steps: int = 30
) -> tuple[np.ndarray, float]:
    """`(k,)` weights w that add up to 1 and maximise `Σ countsᵢ log(table @ w)ᵢ`, and that maximum.

    `table` is `(n, k)` likelihoods, each row scaled to a peak near 1. A count of 0 leaves a row out. EM
    starts from equal weights, and Newton steps under w ≥ 0 finish. Without those, the weights are smoother.
    """
    from scipy.optimize import nnls

    counts = np.ones(len(table)) if counts is None else counts.astype(float)
    total, roots, weights = counts.sum(), np.sqrt(counts), np.full(table.shape[1], 1 / table.shape[1])

    def mixed(w: np.ndarray) -> np.ndarray:
        return table @ w.astype(table.dtype) + np.float64(1e-25)

    def gradient(likelihoods: np.ndarray) -> np.ndarray:
        return (counts / likelihoods).astype(table.dtype) @ table / total

    def evaluated(w: np.ndarray) -> _Trial:
        likelihoods = mixed(w)
        return _Trial(w, likelihoods, float(counts @ np.log(likelihoods) - total * (w.sum() - 1)))

    for _ in range(em_steps):
        weights = (weights * gradient(mixed(weights))).clip(1e-12)
    now = evaluated(weights)
    for _ in range(newton_steps):
        before = now.objective
        if len(weights) > _BLOCK:  # for the components outside the block
            for _ in range(5):
                weights = (weights * gradient(mixed(weights))).clip(1e-12)
            now = evaluated(weights)
        ratios, target = gradient(now.mixed), weights.copy()
        slope = total * (ratios - 1)
        block = np.sort(np.argsort(-np.abs(slope) * (weights + (slope > 0) / len(weights)))[:_BLOCK])
        scaled = (table if len(block) == len(weights) else table[:, block]) * (roots / now.mixed)[:, None]
        curvature = scaled.T @ scaled
        curvature += np.diag(1e-8 * np.diag(curvature) + 1e-6)
        factor, wanted = root(curvature), slope[block] + curvature @ weights[block]
        try:
            target[block] = nnls(factor.T, np.linalg.solve(factor, wanted), maxiter=50 * len(block))[0]
        except RuntimeError:  # the active set cycles among equal components, so this step is EM's
            target = weights * ratios
        trials = (evaluated(weights + share * (target - weights)) for share in (0.95, 0.5, 0.1))
        now = next((trial for trial in trials if trial.objective > now.objective), now)
        weights = now.weights
        if now.objective - before < _TOLERANCE:
            break
    now = evaluated(weights / weights.sum())
    return now.weights, now.objective
