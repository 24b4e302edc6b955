"""Viewing directions that lie evenly, and how much of Fourier space some directions see."""

from __future__ import annotations

import numpy as np

ENOUGH_SEEN = 0.92  # of Fourier space, for a map
_NEAR_PLANE = np.sin(np.radians(6))  # a frequency this near to an image's plane is seen by it
_THIN = 0.03  # of even coverage


def even_directions(count: int, half: bool) -> np.ndarray:
    """`(count, 3)` points of a Fibonacci spiral over the sphere, or over its upper half."""
    steps = np.arange(count)
    z = 1 - (1 if half else 2) * (steps + 0.5) / count
    turn_rad = np.pi * (3 - np.sqrt(5)) * steps
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn_rad), np.sqrt(1 - z**2) * np.sin(turn_rad), z])


def seen_share(directions: np.ndarray, group: np.ndarray) -> float:
    """Of Fourier space, by images from the `(n, 3)` directions and from their copies under `group`."""
    normals = (directions @ group).reshape(-1, 3)
    crossings = (np.abs(normals @ even_directions(200, half=True).T) < _NEAR_PLANE).mean(axis=0)
    return float((crossings > _THIN * _NEAR_PLANE).mean())
