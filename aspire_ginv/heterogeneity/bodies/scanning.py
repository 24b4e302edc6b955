"""The likelihood of each amplitude of a joint, given an image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from ...volumes.lattice import Lattice
from ...volumes.sections import Sections
from .moves import follow_twists
from .skeleton import Joint
from .views import viewed_grid, views

# Voxels, RMS, between the tried amplitudes. At 0.8 a spline favours those, which widens a small spread.
STEP = 0.6
CONTRAST_VARIANCE = 0.3**2  # wider than ice and scaling make it in real particles
# Turns, shifts and blur. In `LOOSE` the image alone says what the pose is: 6°, and 2 voxels.
LOOSE = np.array([0.01] * 3 + [4.0] * 3 + [0.1])
_HELD = np.array([1e-9] * 6 + [0.1])  # the same variances, where the given pose is taken as right


class Scan(NamedTuple):
    """Log likelihoods are `(n, g)`, at the joint's `tried_amplitudes`."""

    held: np.ndarray  # with the particle's pose as it is given: the sharper
    loose: np.ndarray  # with any error of that pose integrated out: the unbiased


def tried_amplitudes(joint: Joint) -> np.ndarray:
    """Both ends are there, even where they meet."""
    return np.linspace(-joint.reach, joint.reach, 2 * max(2, int(np.ceil(joint.reach / STEP))) + 1)


def error_grids(lattice: Lattice, mean: np.ndarray) -> list[np.ndarray]:
    """The grids of a map, and of `−∇map · (ω × x)` for ω along x, y and z."""
    spectrum, x = scipy.fft.rfftn(mean), lattice.axis
    gradient = [
        scipy.fft.irfftn(spectrum * (2j * np.pi / lattice.size * k), mean.shape) for k in lattice.frequencies
    ]
    (gx, gy, gz), y, z = gradient, x[:, None], x[:, None, None]
    return [
        viewed_grid(lattice, volume) for volume in (mean, z * gy - y * gz, x * gz - z * gx, y * gx - x * gy)
    ]


def error_views(
    lattice: Lattice, grids: list[np.ndarray], sections: Sections, moves: np.ndarray
) -> np.ndarray:
    """`(n, 7, p)` what the images gain from a twist of the molecule after its `moves`, and from a blur."""
    cameras = sections.poses @ moves[:, :3]
    mean, *turns = (views(lattice, grid, cameras[:, None], sections.transfer) for grid in grids)
    waves = lattice.points[:2] * np.float32(2 * np.pi / lattice.size)
    slides = (cameras[:, :2, :3].swapaxes(1, 2).astype(np.float32) @ waves) * (mean * np.complex64(-1j))
    return np.concatenate([*turns, slides, mean * (waves**2).sum(axis=0)], axis=1)


def scan_joint(
    lattice: Lattice,
    joint: Joint,
    grid: np.ndarray,
    sections: Sections,
    others: np.ndarray,
    errors: np.ndarray,
    factors: tuple[np.ndarray, np.ndarray],
    present: np.ndarray,
) -> Scan:
    """The model is `contrast × (others + body(amplitude)) + errors · ν`, in white noise of variance 1.

    `factors` are those of `Skeleton.around`, and the `(n,)` `present` amplitudes those that they drift by.
    """
    tried, (before, after) = tried_amplitudes(joint), factors
    moves = follow_twists(tried[:, None] * joint.twist)
    cameras = (sections.poses @ before[:, :3])[:, None] @ moves @ after[:, None]
    moved = views(lattice, grid, cameras, sections.transfer).view(np.float32)
    fixed = np.concatenate([sections.values[:, None], others[:, None], errors], axis=1).view(np.float32)
    gram, cross = ((part @ fixed.swapaxes(1, 2)).astype(float) for part in (fixed, moved))
    # Products of the model with the image, with itself, and with the errors.
    power = gram[:, None, 1, 1] + 2 * cross[..., 1] + np.einsum("ngp,ngp->ng", moved, moved)
    cross += gram[:, None, 1]
    overlap, along, seen, curvature = cross[..., 0], cross[..., 2:], gram[:, 0, 2:], gram[:, 2:, 2:]
    drifts = (tried - present[:, None])[..., None] * np.append(joint.drift, 0)
    drifted = drifts @ curvature
    overlap = overlap + (drifts * seen[:, None]).sum(axis=-1)
    power, along = power + (drifts * (2 * along + drifted)).sum(axis=-1), along + drifted

    def marginal(variances: np.ndarray) -> np.ndarray:
        taken = along @ np.linalg.inv(curvature + np.diag(1 / variances))
        top = overlap - (taken * seen[:, None]).sum(axis=-1) + 1 / CONTRAST_VARIANCE
        bottom = power - (taken * along).sum(axis=-1) + 1 / CONTRAST_VARIANCE
        return (top**2 / bottom - np.log(bottom)) / 2

    return Scan(marginal(_HELD), marginal(LOOSE))
