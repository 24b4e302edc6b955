"""What a journal asks of each map: its local and directional resolution, and its views."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..io.outputs.directions import Directions
from ..maps.directional import Unevenness, cone_axes, count_views, directional_fsc
from ..maps.local_resolution import local_resolution, spacing_px
from ..maps.sharpening import SharpMap
from ..maps.whitening import whiten


class Validation(NamedTuple):
    """`local` is `(size, size, size)`, and 0 outside the mask."""

    local: np.ndarray
    directions: Directions
    uneven: Unevenness | None


def validate(
    sharp: SharpMap, poses: np.ndarray, group: np.ndarray, pixel: float, voxel_angstrom: float | None
) -> Validation:
    """For a map from `(n, 3, 3)` poses. Lengths are in the unit of `pixel`, its voxel's side."""
    white, size = whiten(sharp), len(sharp.volume)
    local = local_resolution(white, sharp.mask, spacing_px(sharp.resolution_px, voxel_angstrom))
    local *= np.float32(pixel)
    shells, curves, mean_fsc, uneven = directional_fsc(white, group)
    count, (worst, *_, best) = curves.shape[1], np.lexsort([mean_fsc, shells.round(6)])
    shown = np.array([sharp.curves.corrected[:count], curves[worst], curves[best]])
    field, views = size * pixel, count_views(poses, group)
    return Validation(
        local,
        Directions(cone_axes(), field / shells, mean_fsc, views, np.arange(count) / field, shown),
        uneven,
    )
