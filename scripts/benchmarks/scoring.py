"""The scores by which embeddings are judged. They see the truth; the package never does."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import starfile
from scipy.stats import rankdata, spearmanr


def glucagon_score(coordinates: np.ndarray, torsion_deg: np.ndarray) -> float:
    """|Spearman| of phi_1 against the torsion, over the rows that have one (junk has NaN)."""
    known = np.isfinite(torsion_deg)
    return float(abs(spearmanr(coordinates[known, 0], torsion_deg[known]).statistic))


def view_score(neighbours: np.ndarray, directions: np.ndarray) -> float:
    """The share of each image's 30 nearest neighbours whose true direction has |cos| > 0.95 with its own."""
    cosines = np.einsum("ij,ikj->ik", directions, directions[neighbours[:, :30]])
    return float((np.abs(cosines) > 0.95).mean())


def area_under_curve(scores: np.ndarray, positive: np.ndarray) -> float:
    """The probability that a positive row scores above a negative one."""
    count = positive.sum()
    return float((rankdata(scores)[positive].mean() - (count + 1) / 2) / (len(scores) - count))


def true_directions(stack: Path) -> np.ndarray | None:
    """`(n, 3)` viewing directions, from a `truth.star` beside the stack if there is one."""
    if not (path := stack.with_name("truth.star")).exists():
        return None
    rows = starfile.read(path, always_dict=True)["particles"]
    rot, tilt = np.radians(rows[["rlnAngleRot", "rlnAngleTilt"]].to_numpy(float).T)
    return np.column_stack([np.sin(tilt) * np.cos(rot), np.sin(tilt) * np.sin(rot), np.cos(tilt)])
