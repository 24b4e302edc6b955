"""Particles' poses, as RELION's matrices: an image's spectrum at k is the map's at `Aᵀ(kx, ky, 0)`."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from .particles import Particles
from .source import PosedSource
from .stack import Stack

_ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")


def recorded_poses(stack: Stack) -> np.ndarray | None:
    """`(n, 3, 3)`, or None where there are none, or only the in-plane angles of a 2D classification."""
    angles_deg = recorded_angles(stack)
    if angles_deg is None:
        return None
    if not angles_deg.any():
        raise InputError(
            f"The poses of {stack.name} are all zero, so they come from no refinement. Give the particles of "
            "a 3D refinement, or add --find-poses (find_poses=True) to have them found."
        )
    return pose_matrices(angles_deg) if angles_deg[:, :2].any() else None


def recorded_angles(stack: Stack) -> np.ndarray | None:
    """`(n, 3)` rot, tilt and psi in degrees."""
    if isinstance(stack, PosedSource):
        return stack.angles_deg
    if isinstance(stack, Particles) and all(label in stack.table.relion for label in _ANGLES):
        return np.column_stack([stack.table.numbers(label) for label in _ANGLES])
    return None


def pose_matrices(angles_deg: np.ndarray) -> np.ndarray:
    """`(n, 3)` rot, tilt and psi to `(n, 3, 3)` float32."""
    (ca, cb, cg), (sa, sb, sg) = np.cos(np.radians(angles_deg.T)), np.sin(np.radians(angles_deg.T))
    rows = [
        [cg * cb * ca - sg * sa, cg * cb * sa + sg * ca, -cg * sb],
        [-sg * cb * ca - cg * sa, -sg * cb * sa + cg * ca, sg * sb],
        [sb * ca, sb * sa, cb],
    ]
    return np.ascontiguousarray(np.moveaxis(np.array(rows, np.float32), -1, 0))


def euler_degrees(poses: np.ndarray) -> np.ndarray:
    """The reverse of `pose_matrices`."""
    a = np.moveaxis(poses.astype(float), 0, -1)
    rot = np.arctan2(a[2, 1], a[2, 0])
    # Taken after rot, psi makes up for it at the poles, where only their sum or difference counts.
    psi = np.arctan2(*(a[row, 1] * np.cos(rot) - a[row, 0] * np.sin(rot) for row in (0, 1)))
    return np.degrees(np.column_stack([rot, np.arctan2(np.hypot(a[2, 0], a[2, 1]), a[2, 2]), psi]))
