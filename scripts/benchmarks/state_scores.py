"""How well states, shares and positions match the truth of `make_moving_stack.py`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.stats import spearmanr, wasserstein_distance
from sklearn.metrics import adjusted_rand_score


def true_states(motion: str, truth: pd.DataFrame) -> np.ndarray | None:
    """`(n,)` from 0, or None where there is only one."""
    if motion == "wells":
        return np.digitize(truth["state_1"], [-0.3, 0.45])
    if motion in ("factor", "rare", "ligand", "assembly"):
        return np.unique(truth["state_1"], return_inverse=True)[1]
    return None


def matched(true: np.ndarray, found: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true and the found states, from 0, that share most particles, and how many. `found` is from 1,
    or NaN."""
    known, table = np.isfinite(found), np.zeros((true.max() + 1, count))
    np.add.at(table, (true[known], found[known].astype(int) - 1), 1)
    theirs, ours = linear_sum_assignment(-table)
    return theirs, ours, table[theirs, ours]


def state_scores(true: np.ndarray, found: np.ndarray, shares: np.ndarray) -> dict[str, float]:
    theirs, ours, right = matched(true, found, len(shares))
    counts, claimed = np.bincount(true), np.zeros(true.max() + 1)
    claimed[theirs] = shares[ours]
    rarest = counts[theirs].argmin()
    return {
        "ARI": adjusted_rand_score(true, np.nan_to_num(found).astype(int)),
        "share error": np.abs(claimed - counts / len(true)).max(),
        "rarest's recall": right[rarest] / counts.min() * (len(theirs) == len(counts)),
        "rarest's precision": right[rarest] / max((found == ours[rarest] + 1).sum(), 1),
    }


def population_error(landscape: pd.DataFrame, true: np.ndarray) -> float:
    """The earth mover's distance, in standard deviations, in the better direction."""
    cells = landscape["position_1"].to_numpy()
    places = (cells[:, None] + (cells[1] - cells[0]) * np.linspace(-0.45, 0.45, 10)).ravel()
    shares = np.repeat(landscape["share"].to_numpy(), 10) / (10 * landscape["share"].sum())
    places -= shares @ places
    places /= np.sqrt(shares @ places**2)
    return min(
        wasserstein_distance(sign * places, (true - true.mean()) / true.std(), shares) for sign in (1, -1)
    )


def position_score(motion: str, particles: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The worst of the true motions' rank correlations with their best position. For a circle, the
    circular one."""
    positions = particles.filter(regex=r"position_\d+$").to_numpy().T
    if motion == "spin":
        apart = 2 * np.pi * positions[0] + np.outer([1, -1], np.pi * truth["state_1"])
        return float(np.abs(np.exp(1j * apart).mean(axis=1)).max())
    names = {"both": ["state_1", "state_2"], "ligand": ["state_2"]}.get(motion, ["state_1"])
    return min(max(abs(spearmanr(place, truth[name]).statistic) for place in positions) for name in names)
