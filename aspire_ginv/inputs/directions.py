"""Viewing directions that lie evenly."""

from __future__ import annotations

import numpy as np


def even_directions(count: int, half: bool) -> np.ndarray:
    """`(count, 3)` points of a Fibonacci spiral over the sphere, or over its upper half."""
    steps = np.arange(count)
    z = 1 - (1 if half else 2) * (steps + 0.5) / count
    turn_rad = np.pi * (3 - np.sqrt(5)) * steps
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn_rad), np.sqrt(1 - z**2) * np.sin(turn_rad), z])
