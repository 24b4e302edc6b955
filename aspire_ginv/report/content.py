"""What a report shows, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:  # a plain embedding does not wait for the imports of the analysis in 3D
    from .motion import MotionView

THUMBNAIL_LIMIT = 4000  # more particles than this get pictures for a sample only
THUMBNAIL_SIZE = 48  # px; a multiple of JPEG's 8 px blocks, so that tiles do not bleed
STRIP_LIMIT = 600  # 200 groups of 3


@dataclass
class Thumbnails:
    """Small pictures of some or all particles.

    indices: (m,) rows of the input, from 0.
    images: (m, s, s) the particles.
    averages: (m, s, s) the averages of their aligned neighbours, or the model of a motion at their poses.
    """

    indices: np.ndarray
    images: np.ndarray
    averages: np.ndarray


@dataclass
class Strip:
    """Averages along one coordinate (counted from 1) of one group ("" without groups).

    values: (f,) the mean coordinate of each frame.
    frames: (f, s, s).
    """

    group: str
    coordinate: int
    values: np.ndarray
    frames: np.ndarray


@dataclass
class ClassAverages:
    """numbers: (n,) each particle's class, from 0. images: (c, s, s), the largest class first."""

    numbers: np.ndarray
    images: np.ndarray


@dataclass
class MaskPicture:
    """The (s, s) mean image, and the mask's diameter in its pixels (None for no mask) and in words."""

    mean_image: np.ndarray
    diameter_px: float | None
    width: str


@dataclass
class Report:
    """Everything on the page.

    coordinates: (n, M), with a row of NaN for a particle that was not embedded.
    outlier_score: (n,).
    columns: (n,) each, the input's columns, numeric or text.
    groups: (n,) labels of the groups that were embedded separately.
    spectra: the eigenvalues of phi_1, phi_2, ... by group label ("" without groups).
    stack_id: by which `select` knows a selection from this page. Point sets have none.
    """

    title: str
    coordinates: np.ndarray
    outlier_score: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    groups: np.ndarray | None = None
    spectra: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    thumbnails: Thumbnails | None = None
    strips: list[Strip] = field(default_factory=list)
    classes: ClassAverages | None = None
    mask: MaskPicture | None = None
    motion: MotionView | None = None
    stack_id: str | None = None
