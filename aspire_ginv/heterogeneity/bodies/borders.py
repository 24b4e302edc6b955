"""Shift the parts' borders until their moving density gives the change that the maps show.

`Segmenter` judges each voxel by itself, which fails where one part swings through another's place.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ...volumes.shrinking import map_spectra, to_maps
from .registration import pull_back
from .segmentation import Partition, Segmenter
from .series import Series, twice_as_fine

_STEEPNESS = 16.0  # log odds across a blurred border, which is then about a voxel wide again
_STIFFNESS = 1e-5  # of the whole change, for log odds of 1 in one place: holds only what nothing else decides
_STEPS = 20  # more change a region by under 1%


class BorderMisfit:
    """`Σ movable × Var_k(map_k − Σ_b filter(region_b × density) moved by move_bk)`, the first part held."""

    def __init__(self, segmenter: Segmenter, split: Partition, density: np.ndarray) -> None:
        self.voxels, self.density, self.terms = segmenter.voxels, density, []
        for one, moves, movable in zip(segmenter.series, split.moves, segmenter.movable):
            maps = pull_back(one.sharp, moves[0], self.voxels.points, 2)[:, 0]
            self.terms.append((one, np.linalg.inv(moves[0]) @ moves[1:], maps, movable / (one.noise + 1e-30)))

    def __call__(self, regions: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit of all `(b - 1, n)` regions but the first, and its gradient."""
        voxels, total, gradient = self.voxels, 0.0, np.zeros(regions.shape)
        for one, moves, left, weights in self.terms:
            for region, own in zip(regions, moves):
                part = twice_as_fine(_filtered(one, voxels.volume(region * self.density)))
                left = left - pull_back([part] * len(own), np.linalg.inv(own), voxels.points, 2)[:, 0]
            left = left - one.shares @ left
            total += one.shares @ left**2 @ weights
            volumes = [voxels.volume(values * weights) for values in left]
            for b, own in enumerate(moves):
                back = voxels.volume(one.shares @ pull_back(volumes, own, voxels.points)[:, 0])
                gradient[b] -= 2 * self.density * _filtered(one, back)[voxels.inside]
        return total, gradient


def shift_borders(segmenter: Segmenter, split: Partition, density: np.ndarray) -> Partition:
    """`region = expit(blur(old region − ½) × steepness + blur(u))`, for the u that lessens `BorderMisfit`."""
    voxels, misfit = segmenter.voxels, BorderMisfit(segmenter, split, density)
    start = _STEEPNESS * (
        np.array([voxels.smooth(region, widely=True) for region in split.regions[1:]]) - 0.5
    )
    scale = misfit(np.zeros_like(start))[0]

    def regions_of(u: np.ndarray) -> np.ndarray:
        return expit(start + [voxels.blur(own) for own in u.reshape(start.shape)])

    def cost(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = misfit(regions := regions_of(u))
        slopes = np.ravel([voxels.blur(own) for own in gradient * regions * (1 - regions)])
        return value / scale + _STIFFNESS * u @ u, slopes / scale + 2 * _STIFFNESS * u

    found = minimize(
        cost, np.zeros(start.size), jac=True, method="L-BFGS-B", options={"maxfun": _STEPS, "gtol": 0}
    )
    regions = regions_of(found.x)
    regions /= regions.sum(axis=0).clip(1)
    return Partition(np.vstack([1 - regions.sum(axis=0), regions]).clip(1e-9), split.moves, split.copies)


def _filtered(series: Series, volume: np.ndarray) -> np.ndarray:
    return to_maps(map_spectra(volume) * series.sharpening)
