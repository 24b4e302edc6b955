"""What the report knows of one sharp map."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from ..io.outputs.directions import Directions
from .render import contour_level

LOCAL_PERCENTILES = 5, 95  # of the molecule's voxels, whose extremes are a few specks
_LEAST_SPAN = 1.3  # of a scale of resolution, so that chance differences stay pale


@dataclass
class MapQuality:
    """A row of maps.csv, with its `(k,)` FSC at `(k,)` frequencies. The resolution is read at `threshold`.

    cells: the rest of that row, and the map's `box_px` and `pixel`.
    volume: (s, s, s) masked, coarsened and bright. Its first voxel lies at `origin`.
    local: (s, s, s) its local resolution, and 0 outside its mask.
    """

    name: str
    resolution: float | None
    threshold: float
    frequencies: np.ndarray
    fsc: np.ndarray
    validated: bool = True
    cells: dict[str, Any] = field(default_factory=dict)
    volume: np.ndarray | None = None
    origin: float = 0.0
    local: np.ndarray | None = None
    directions: Directions | None = None

    @cached_property
    def level(self) -> float:
        assert self.volume is not None
        return contour_level(self.volume)

    @cached_property
    def local_range(self) -> list[float] | None:
        if self.volume is None or self.local is None:
            return None
        values = self.local[(self.volume > self.level) & (self.local > 0)]
        return (
            np.percentile(values, LOCAL_PERCENTILES).astype(float).round(2).tolist() if len(values) else None
        )

    def facts(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("name", "resolution", "threshold", "validated")}
        return self.cells | own | {"local": self.local_range}


def resolution_scale(best: float, worst: float) -> tuple[float, float]:
    """The ends of a colour scale for this range."""
    return best, max(worst, _LEAST_SPAN * best)


def local_shares(local: np.ndarray, scale: tuple[float, float]) -> np.ndarray:
    """A local resolution from 0 to 1 on that scale. It is carried on outside the mask, for interpolation."""
    local = np.where(local > 0, local, ndimage.maximum_filter(local, 1 + 2 * max(1, len(local) // 32)))
    return np.where(local > 0, (local - scale[0]) / (scale[1] - scale[0]), 1).clip(0, 1)
