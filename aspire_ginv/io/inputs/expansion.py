"""The point group by which a table has been symmetry-expanded, from the poses of each image's rows."""

from __future__ import annotations

import numpy as np

from .stack import Stack
from .symmetry import point_group

_IMAGES = 200
_NEAR_DEG = 15  # by which a local refinement may have moved a typical row
_POLYHEDRA = {12: ["T", "Txyz"], 24: ["O"], 60: ["I2", "I1", "I3", "I4"]}
_MOST_ROWS = 200  # for an image


def expanded_symmetry(stack: Stack, poses: np.ndarray) -> str | None:
    """Its name, if most images have one row for each of its rotations. `poses` are `(n, 3, 3)`."""
    _, images, counts = np.unique(stack.image_ids(), return_inverse=True, return_counts=True)
    order = int(np.median(counts))
    if not 1 < order <= _MOST_ROWS or (counts == order).mean() < 0.5:
        return None
    rows = np.flatnonzero(counts[images] == order)
    rows = rows[np.argsort(images[rows], kind="stable")].reshape(-1, order)[:_IMAGES]
    turns = (poses[rows[:, :1]].swapaxes(2, 3) @ poses[rows]).reshape(len(rows), order, 9)
    names = [f"C{order}", *[f"D{order // 2}", f"D{order // 2}y"] * (order % 2 == 0 and order > 2)]
    names += _POLYHEDRA.get(order, [])
    # For each rotation of a group, the trace of its difference from the image's nearest row.
    fits = [
        np.median((turns @ point_group(name).reshape(-1, 9).T).max(axis=1), axis=0).min() for name in names
    ]
    best = int(np.argmax(np.round(fits, 3)))
    return names[best] if fits[best] > 1 + 2 * np.cos(np.radians(_NEAR_DEG)) else None
