"""How well a motion, a movie and found poses match the truth of `make_moving_stack.py`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation
from scipy.stats import spearmanr

from .scoring import area_under_curve

_OTHER_HAND = np.diag([1.0, 1, -1])


def motion_score(motion: str, coordinates: np.ndarray, truth: pd.DataFrame) -> float:
    state = truth["state_1"].to_numpy()
    if motion == "both":
        return min(_multiple_correlation(truth[name], coordinates[:, :3]) for name in ("state_1", "state_2"))
    if motion == "spin":
        return min(
            _multiple_correlation(wave(np.pi * state), coordinates[:, :2]) for wave in (np.cos, np.sin)
        )
    if motion == "factor":
        return 0.5 + abs(area_under_curve(coordinates[:, 0], state < 0) - 0.5)
    return float(abs(spearmanr(coordinates[:, 0], state).statistic))


def _multiple_correlation(target: np.ndarray, coordinates: np.ndarray) -> float:
    return float(np.corrcoef(best_fit(target, coordinates), target)[0, 1])


def best_fit(target: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """`(n,)` the linear function of `(n, m)` coordinates that is nearest the target."""
    terms = np.column_stack([coordinates, np.ones(len(coordinates))])
    return terms @ np.linalg.lstsq(terms, target, rcond=None)[0]


def movie_score(change: np.ndarray, true_change: np.ndarray) -> float:
    """|correlation| of two differences of maps, blurred by 1.5 voxels, out to 15/32 of the box."""
    size = len(change)
    inside = np.linalg.norm(np.indices(change.shape) - size // 2, axis=0) <= 30 / 64 * size
    return float(abs(np.corrcoef(*(gaussian_filter(v, 1.5)[inside] for v in (change, true_change)))[0, 1]))


def table_poses(table: pd.DataFrame) -> np.ndarray:
    """`(n, 3, 3)` RELION's matrices."""
    angles = table[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy(float)
    return Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix().swapaxes(1, 2)


def direction_errors_deg(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """`(n,)` errors of direction in degrees, in the better hand."""
    options = []
    for hand in (np.eye(3), _OTHER_HAND):
        poses = hand @ found @ hand
        turns = poses.swapaxes(1, 2) @ true
        close = turns[:200].reshape(-1, 9) @ turns.reshape(-1, 9).T > 2.85
        turn = Rotation.from_matrix(turns[close[close.sum(axis=1).argmax()]]).mean().as_matrix()
        cosines = ((poses @ turn)[:, 2] * true[:, 2]).sum(axis=1)
        options.append(np.degrees(np.arccos(cosines.clip(-1, 1))))
    return min(options, key=np.median)


def shell_correlations(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`(size // 2,)` the FSC of two cubic maps."""
    size = len(a)
    shells = (
        np.rint(np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(size) * size] * 3), axis=0)).astype(int).ravel()
    )
    a, b = np.fft.fftn(a).ravel(), np.fft.fftn(b).ravel()
    both, first, second = (
        np.bincount(shells, (x * y.conj()).real)[: size // 2] for x, y in ((a, b), (a, a), (b, b))
    )
    return both / np.sqrt(first * second + 1e-30)


def resolution_angstrom(a: np.ndarray, b: np.ndarray, voxel_angstrom: float) -> float:
    """The last shell before the FSC falls below 0.5, the two lowest aside."""
    below = np.append(shell_correlations(a, b)[3:] < 0.5, True)
    return len(a) * voxel_angstrom / (below.argmax() + 2)
