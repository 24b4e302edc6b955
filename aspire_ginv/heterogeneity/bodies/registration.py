"""The moves that lay one part of each map of a series on the same part of the others."""

from __future__ import annotations

import numpy as np

from ...runtime.jit import compiled
from .latents import STATES
from .moves import follow_twists, twist_path
from .series import Series

_CHAIN_STEPS = 6  # of up to `_LONGEST_STEP` each, which together span the gap between neighbouring maps
_LONGEST_STEP = 1.5  # voxels, RMS: a gradient does not predict places further off
_DAMPING = 1e-3  # of the mean curvature: holds a part that looks the same when turned


@compiled
def _pull(volume: np.ndarray, move: np.ndarray, zoom: float, points: np.ndarray, out: np.ndarray) -> None:
    """Fill `(4, n)` with the trilinear `volume(zoom · move · x)` and its gradient in x. Outside, 0."""
    size, m = len(volume), (move[:3] * zoom).astype(np.float32)
    middle = np.float32(size // 2)
    for i in range(len(points)):
        px, py, pz = points[i, 0], points[i, 1], points[i, 2]
        x = m[0, 0] * px + m[0, 1] * py + m[0, 2] * pz + m[0, 3] + middle
        y = m[1, 0] * px + m[1, 1] * py + m[1, 2] * pz + m[1, 3] + middle
        z = m[2, 0] * px + m[2, 1] * py + m[2, 2] * pz + m[2, 3] + middle
        if not (0 <= x < size - 1 and 0 <= y < size - 1 and 0 <= z < size - 1):
            out[:, i] = 0
            continue
        ix, iy, iz = int(x), int(y), int(z)
        x, y, z = x - np.float32(ix), y - np.float32(iy), z - np.float32(iz)
        a, b, c, d = (
            volume[iz, iy, ix],
            volume[iz, iy + 1, ix],
            volume[iz + 1, iy, ix],
            volume[iz + 1, iy + 1, ix],
        )
        da, db = volume[iz, iy, ix + 1] - a, volume[iz, iy + 1, ix + 1] - b
        dc, dd = volume[iz + 1, iy, ix + 1] - c, volume[iz + 1, iy + 1, ix + 1] - d
        a, b, c, d = a + x * da, b + x * db, c + x * dc, d + x * dd
        near, far, near_x, far_x = a + y * (b - a), c + y * (d - c), da + y * (db - da), dc + y * (dd - dc)
        gx, gy, gz = near_x + z * (far_x - near_x), b - a + z * (d - c - b + a), far - near
        out[0, i] = near + z * gz
        for axis in range(3):
            out[1 + axis, i] = gx * m[0, axis] + gy * m[1, axis] + gz * m[2, axis]


def pull_back(
    maps: np.ndarray | list[np.ndarray], moves: np.ndarray, points: np.ndarray, zoom: float = 1.0
) -> np.ndarray:
    """`(k, 4, n)`: `map(move · x)` and its gradient, at `(n, 3)` points. A voxel is `zoom` of the maps'."""
    out = np.empty((len(maps), 4, len(points)), np.float32)
    points = np.ascontiguousarray(points, np.float32)
    for volume, move, own in zip(maps, moves, out):
        _pull(np.ascontiguousarray(volume, np.float32), np.ascontiguousarray(move), float(zoom), points, own)
    return out


def disagreement(series: Series, moves: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`(n,)` `Var_k map_k(move_k · x)`, less the noise's: 0 where the molecule makes these moves."""
    values = pull_back(series.sharp, moves, points, 2)[:, 0]
    return series.shares @ (values - series.shares @ values) ** 2 - series.noise


def improve_moves(series: Series, moves: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One Gauss–Newton step on the weighted sum of `disagreement`. The moves keep their mean."""
    pulled = pull_back(series.sharp, moves, points, 2)
    mean = np.tensordot(series.shares.astype(np.float32), pulled, 1)
    return moves @ follow_twists(registration_steps(pulled[:, 0] - mean[0], mean[1:], points, weights))


def chain_moves(series: Series, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`(k, 4, 4)` moves from no guess, in the blurred maps: each map is laid on its neighbour."""
    count, star = len(series.shares), series.latent.kind == STATES
    first = 0 if star else count // 2
    moves = np.tile(np.eye(4), (count, 1, 1))
    for k in [*range(first + 1, count), *range(first - 1, -1, -1)]:
        done = first if star else k - int(np.sign(k - first))
        moves[k] = moves[done]
        target = pull_back(series.blurred[[done]], moves[[done]], points)[0]
        for _ in range(_CHAIN_STEPS):
            own = pull_back(series.blurred[k : k + 1], moves[[k]], points)[0]
            step = registration_steps(own[:1] - target[0], (own[1:] + target[1:]) / 2, points, weights)
            moves[k] = moves[k] @ follow_twists(step[0])
    return centred_moves(moves, series.shares)


def centred_moves(moves: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The same moves, of the part at its mean place."""
    middle = len(moves) // 2
    return moves @ np.linalg.inv(moves[middle]) @ follow_twists(twist_path(moves, shares)[middle])


def registration_steps(
    errors: np.ndarray, gradient: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`(k, 6)` twists that minimise `Σ weight (error + gradient · (ω × x + v))²`, for `(k, n)` errors."""
    centre = weights @ points / weights.sum()
    radius = np.sqrt(weights @ ((points - centre) ** 2).sum(axis=1) / weights.sum()) + 1e-6
    (x, y, z), (gx, gy, gz) = ((points - centre) / radius).T.astype(np.float32), gradient
    columns = np.array([y * gz - z * gy, z * gx - x * gz, x * gy - y * gx, gx, gy, gz])
    weighted = columns * weights.astype(np.float32)
    curvature = (weighted @ columns.T).astype(float)
    curvature += (_DAMPING * np.trace(curvature) / 6 + 1e-30) * np.eye(6)
    steps = -np.linalg.solve(curvature, weighted @ errors.T).T
    steps /= max(1, np.linalg.norm(steps, axis=1).max() / _LONGEST_STEP)
    turns = steps[:, :3] / radius
    return np.hstack([turns, steps[:, 3:] - np.cross(turns, centre)])
