"""What rigid moves leave unexplained in a series of maps."""

from __future__ import annotations

import numpy as np

from .outline import Voxels
from .registration import pull_back
from .series import Series, twice_as_fine

_PASSES = 2  # the second takes from each part the ghost of another that swings through it


def leftover(voxels: Voxels, series: Series, regions: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """`(n,)` `Var_k(map_k − Σ_b part_b moved by move_bk)`, less the noise's.

    Each part's density is fitted inside its region. Unlike `disagreement`, this lets parts overlap.
    """
    points, count = voxels.points, len(series.shares)
    maps, fine = series.sharp[:, ::2, ::2, ::2][:, voxels.inside], series.sharp
    left = maps
    for done in range(_PASSES if len(regions) > 1 else 1):
        if done:
            fine = np.array([twice_as_fine(voxels.volume(values)) for values in left])
        for region, own in zip(regions, moves):
            part = twice_as_fine(
                voxels.volume(region * (series.shares @ pull_back(fine, own, points, 2)[:, 0]))
            )
            left = left - pull_back([part] * count, np.linalg.inv(own), points, 2)[:, 0]
    return series.shares @ (left - series.shares @ left) ** 2 - series.noise
