"""Whether two maps, found apart, are one map.

The same images are placed against both. If the maps agree, one rotation, in one hand or the other, turns each
image's first pose into its second. That lays one map on the other, for their Fourier shell correlation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..io.inputs.directions import seen_share
from ..volumes.symmetry import round_part
from .placing import Placing
from .sampling import PoseSampling

# Of a rotation by 15°: twice the error of two matched poses, and met at random once in a thousand.
_CLOSE_TRACE = 1 + 2 * np.cos(np.radians(15))
_OTHER_HAND = np.diag([1, 1, -1]).astype(np.float32)
_CORRELATED = 0.5  # the FSC at which a map has as much signal as noise
_ALIKE = 0.8  # the correlation of two views that lie about a grid step apart


class Agreement(NamedTuple):
    cycles: float  # across the box, out to which the maps' parts that are not round agree
    share: float  # of the images, whose poses agree
    coverage: float  # of Fourier space, by those images


def compare_maps(
    sampling: PoseSampling, volumes: tuple[np.ndarray, np.ndarray], placings: tuple[Placing, Placing]
) -> Agreement:
    first, second = placings
    options = [
        (hand, *_common_turn(first.poses, hand @ second.poses @ hand, sampling.group))
        for hand in (np.eye(3), _OTHER_HAND)
    ]
    hand, turn, agreeing = max(options, key=lambda option: option[2].sum())
    offset = _offset(first.poses[agreeing], (second.shifts - first.shifts)[agreeing], sampling.group)
    correlations = _shell_correlations(sampling, *volumes, turn @ hand, offset)
    alike = _look_alike(sampling, volumes[0], first.poses, hand @ second.poses @ hand @ turn.T)
    coverage = seen_share(first.poses[agreeing, 2], sampling.group)
    return Agreement(_reach(correlations), float((agreeing | alike).mean()), coverage)


def _offset(poses: np.ndarray, differences: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(3,)` how far the second map lies from the first, given the `(n, 2)` differences of the shifts."""
    free = group.mean(axis=0)  # projects on the directions along which a symmetric map can slide
    seen = (poses[:, :2] @ free).reshape(-1, 3)
    return np.linalg.solve(seen.T @ seen + 0.1 * np.eye(3), seen.T @ differences.ravel())


def _look_alike(
    sampling: PoseSampling, volume: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """`(n,)` whether two poses give one image, as they do under a symmetry that nobody named."""
    lattice = sampling.lattice
    grid = lattice.transform((volume - round_part(lattice, volume))[..., None])
    a, b = (lattice.project(grid, poses) * np.sqrt(sampling.transfer_power) for poses in (first, second))
    return (a * b.conj()).real.sum(axis=1) > _ALIKE * np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)


def _common_turn(first: np.ndarray, second: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The R for which most `first @ g @ R` lie close to `second`, and `(n,)` which those are."""
    turns = group.swapaxes(1, 2) @ (first.swapaxes(1, 2) @ second)[:, None]
    flat = turns.reshape(len(turns), len(group), 9)
    votes = (flat.reshape(-1, 9) @ flat[:100, 0].T > _CLOSE_TRACE).sum(axis=0)
    turn = turns[votes.argmax(), 0]
    for _ in range(2):
        left, _, right = np.linalg.svd(turns[flat @ turn.ravel() > _CLOSE_TRACE].sum(axis=0) + 1e-3 * turn)
        turn = left @ right
    return turn, (flat @ turn.ravel() > _CLOSE_TRACE).any(axis=1)


def _shell_correlations(
    sampling: PoseSampling, first: np.ndarray, second: np.ndarray, turn: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """`(radius + 1,)`. Any two blobs of one size correlate, so the round parts are left out."""
    lattice = sampling.lattice
    points = np.stack(np.broadcast_arrays(*lattice.frequencies)).reshape(3, -1)
    points = points[:, np.linalg.norm(points, axis=0) <= lattice.radius]
    shells = np.rint(np.linalg.norm(points, axis=0)).astype(int)

    def spectrum(volume: np.ndarray, pose: np.ndarray) -> np.ndarray:
        return lattice.project(lattice.transform(volume[..., None]), pose[None], points)[0]

    blob = spectrum((round_part(lattice, first) + round_part(lattice, second)) / 2, np.eye(3))
    a = spectrum(first, np.eye(3)) - blob
    b = spectrum(second, turn) * np.exp(2j * np.pi * offset @ points / lattice.size) - blob
    # A symmetric map has next to nothing in some shells, so each is pooled with those beside it.
    both, own, other = (
        np.convolve(np.bincount(shells, v), [0.5, 1, 0.5], "same")
        for v in ((a * b.conj()).real, np.abs(a) ** 2, np.abs(b) ** 2)
    )
    return both / np.sqrt(own * other + 1e-30)


def _reach(correlations: np.ndarray) -> float:
    """The last shell of the longest run that correlates."""
    runs = np.split(np.arange(len(correlations)), np.flatnonzero(correlations < _CORRELATED))
    longest = max(runs, key=len)
    return float(longest[-1]) if len(longest) > 3 else 0.0
