"""The likelihood of each amplitude of a joint, given an image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...volumes.lattice import Lattice
from ...volumes.sections import Sections
from ..forward import BLUR, STILL, Prior, SufficientStatistics, integrate_still
from ..likelihoods import Likelihoods
from .moves import follow_twists
from .skeleton import Joint
from .views import views

# Voxels, RMS, between the tried amplitudes. At 0.8 a spline favours those, which widens a small spread.
STEP = 0.6
CONTRAST_VARIANCE = 0.3**2  # wider than ice and scaling make it in real particles
# Variances of the still columns. In `LOOSE` the image alone gives the pose: 6°, and 2 voxels.
LOOSE = np.array([0.01] * 3 + [4.0] * 3 + [0.1, 0, 0])
_HELD = LOOSE * (np.arange(STILL) == BLUR)  # where the given pose is taken as right


class Scan(NamedTuple):
    """Log likelihoods are `(n, g)`, at the joint's `tried_amplitudes`."""

    held: np.ndarray  # with the particle's pose as it is given: the sharper
    loose: np.ndarray  # with any error of that pose integrated out: the unbiased


def tried_amplitudes(joint: Joint) -> np.ndarray:
    """Both ends are there, even where they meet."""
    return np.linspace(-joint.reach, joint.reach, 2 * max(2, int(np.ceil(joint.reach / STEP))) + 1)


def scan_joint(
    lattice: Lattice,
    joint: Joint,
    grid: np.ndarray,
    sections: Sections,
    others: np.ndarray,
    still: tuple[SufficientStatistics, np.ndarray],
    factors: tuple[np.ndarray, np.ndarray],
    present: np.ndarray,
) -> Scan:
    """The model is `contrast × (others + body(amplitude))` and the still columns, in white noise.

    `still` is their `Columns.slices`, in the sections' frame. `factors` are those of `Skeleton.around`, and
    the `(n,)` `present` amplitudes those that they drift by.
    """
    tried, (before, after), (statistics, slices) = tried_amplitudes(joint), factors, still
    moves = follow_twists(tried[:, None] * joint.twist)
    cameras = (sections.poses @ before[:, :3])[:, None] @ moves @ after[:, None]
    models = views(lattice, grid, cameras, sections.transfer).view(np.float32)
    models += others.view(np.float32)[:, None]
    cross, overlaps = (models @ slices)[..., :STILL], models @ sections.values.view(np.float32)[..., None]
    # The first body's drift is a small twist of the whole, and so a sum of the still columns.
    drifts = (tried - present[:, None])[..., None] * np.pad(joint.drift, (0, STILL - 6))
    drifted = drifts @ statistics.grams
    powers = np.einsum("ngp,ngp->ng", models, models) + (drifts * (2 * cross + drifted)).sum(axis=-1)
    own = SufficientStatistics(powers[..., None, None], overlaps + drifts @ statistics.overlaps[..., None])

    def log_likelihoods(variances: np.ndarray) -> np.ndarray:
        prior = Prior(np.zeros((len(sections), STILL)), variances)
        found = Likelihoods(*integrate_still(own, (cross + drifted)[:, :, None], statistics, prior))
        return found.blurred(np.array([[CONTRAST_VARIANCE]])).values @ np.array([1, -0.5, 1])  # round 1

    return Scan(log_likelihoods(_HELD), log_likelihoods(LOOSE))
