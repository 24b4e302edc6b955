"""A joint in a paper's terms: a rotation about an axis, and a shift along it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Screw(NamedTuple):
    """What an amplitude of 1 does. Lengths are in the unit of the twist's voxel, from the box's centre."""

    axis: np.ndarray  # (3,) of length 1. A positive turn is right-handed about it.
    point: np.ndarray  # (3,) on the axis
    turn_deg: float
    shift: float  # along the axis

    @classmethod
    def of(cls, twist: np.ndarray, near: np.ndarray, voxel: float) -> Screw:
        """`axis = ω / |ω|`, `shift = v · axis`, and the point of `ω × v / |ω|² + s · axis` nearest to `near`.

        A pure slide's axis runs through `near`, which is in voxels.
        """
        turn, slide = twist[:3], twist[3:]
        rate = float(np.linalg.norm(turn))
        axis = turn / rate if rate else slide / np.linalg.norm(slide)
        point = np.cross(turn, slide) / rate**2 + axis * (axis @ near) if rate else near
        return cls(axis, point * voxel, float(np.degrees(rate)), float(slide @ axis) * voxel)


def centre_of_mass(masses: np.ndarray) -> np.ndarray:
    """(x, y, z) in voxels from the centre of a `(size, size, size)` box."""
    places = np.arange(len(masses)) - len(masses) // 2
    return np.array([masses.sum(axis=a) @ places for a in ((0, 1), (0, 2), (1, 2))]) / (masses.sum() + 1e-30)
