"""Parts that the user has drawn."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ...errors import InputError
from .outline import Voxels

_LEAST_MASK = 0.003  # of the mass: a few voxels
_LEAST_REST = 0.05  # of the mass: less is what masks that were meant to hold it all have missed
_SAME = 0.7  # of the lesser mask. Soft masks overlap at their edges, but not so far.


def given_regions(voxels: Voxels, masks: dict[str, np.ndarray], group: np.ndarray) -> np.ndarray:
    """`(b, n)` the rest of the molecule, if there is any, and then the masks, which share any overlap."""
    own = {name: mask[voxels.inside] for name, mask in masks.items()}
    weights = voxels.masses / voxels.masses.sum()
    for name in (name for name, mask in own.items() if mask @ weights < _LEAST_MASK):
        raise InputError(
            f"{name} holds none of the molecule. Give a mask that was made on this result's map."
        )
    spread = {name: voxels.with_copies(mask, group) for name, mask in own.items()}
    for (first, a), (second, b) in combinations(spread.items(), 2):
        if np.minimum(a, b) @ weights > _SAME * min(a @ weights, b @ weights):
            raise InputError(
                f"{first} and {second} hold the same part of the molecule, or copies of it. Give one mask "
                "for each part."
            )
    total = np.sum(list(spread.values()), axis=0)
    rest = (1 - total).clip(0)
    if rest @ weights >= _LEAST_REST or len(group) > 1:
        return np.array([rest, *own.values()]) / total.clip(1) + 1e-9
    if len(own) == 1:
        raise InputError(f"{next(iter(own))} holds the whole molecule. Give a mask of one part.")
    near = np.array([mask + rest * (voxels.smooth(mask, widely=True) + 1e-9) for mask in own.values()])
    return near / near.sum(axis=0)
