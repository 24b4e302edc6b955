"""Local refinement of each particle's pose, by the rotations and shifts that the model finds in it."""

from __future__ import annotations

import numpy as np

from ...volumes.lattice import Lattice
from ...volumes.rotations import rotation_matrices
from ...volumes.sections import Sections
from ..forward import MEAN, SHIFTS, TURNS


def refine_poses(
    lattice: Lattice, sections: Sections, coefficients: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """One Gauss–Newton step, in place. Returns the `(n, 2)` voxels by which the images were moved.

    The prior's `(n, c)` centres move the other way, so that it still holds each pose to where it began.
    """
    contrast = np.maximum(coefficients[:, [MEAN]], 0.5)
    turns, shifts = coefficients[:, TURNS] / contrast, coefficients[:, SHIFTS] / contrast
    moves = -(sections.poses @ shifts[:, :, None])[:, :2, 0]
    sections.values *= lattice.ramps(moves)
    sections.poses[:] = sections.poses @ rotation_matrices(turns)
    centres[:, TURNS] -= turns
    centres[:, SHIFTS] -= shifts
    return moves
