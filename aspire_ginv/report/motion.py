"""What the page shows of a molecule's motion in 3D, as plain data, and packed for `motion.js`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .pixels import grey_levels, jpeg_sheet
from .render import contour_level, flat_views, render_maps, tint_colours

_MOVIE_SIDE_PX = 128
_STILL_SIDE_PX = 208
_FLAT_SIDE_PX = 96
_QUALITY = 88
_DENSITY_BINS = 60
_LOSS, _GAIN = np.array([[33, 102, 172], [200, 25, 45]], np.float32)


@dataclass
class MapMovie:
    """`(f, s, s, s)` maps along one coordinate (counted from 1), and its `(f,)` value at each."""

    coordinate: int
    values: np.ndarray
    maps: np.ndarray


@dataclass
class PoseSearchView:
    """Poses that were found and not given.

    resolution: a sentence on how well independent starts agree.
    directions: (n, 3) unit vectors, (x, y, z).
    averages, projections: (c, s, s) class averages, and the map seen as each of them.
    """

    resolution: str
    directions: np.ndarray
    averages: np.ndarray
    projections: np.ndarray


@dataclass
class MotionView:
    """A molecule and its motion.

    components: how many modes stand above the noise. At 0 no frames and no variance are shown.
    mean, variance: (s, s, s) maps, `[z, y, x]`.
    follows: (M,) each, how far each coordinate follows something else, from 0 to 1, by its name.
    """

    components: int
    verdict: str
    mean: np.ndarray
    variance: np.ndarray
    voxel_angstrom: float | None
    movies: list[MapMovie] = field(default_factory=list)
    follows: dict[str, np.ndarray] = field(default_factory=dict)
    search: PoseSearchView | None = None


def pack_motion(motion: MotionView, coordinates: np.ndarray) -> dict[str, Any]:
    """`coordinates` is `(n, M)`."""
    moves, level = motion.components > 0, contour_level(motion.mean)
    return {
        "components": int(motion.components),
        "verdict": str(motion.verdict),
        "boxAngstrom": round(len(motion.mean) * motion.voxel_angstrom) if motion.voxel_angstrom else None,
        "mean": _pack_mean(motion.mean, level) if motion.search or not moves else None,
        "variance": _pack_variance(motion, level) if moves else None,
        "movies": [_pack_movie(movie, coordinates) for movie in motion.movies if moves],
        "follows": [
            [str(name), [round(float(value), 2) if np.isfinite(value) else None for value in values]]
            for name, values in motion.follows.items()
        ],
        "search": motion.search and _pack_search(motion.search),
    }


def _pack_mean(mean: np.ndarray, level: float) -> dict[str, Any]:
    surface = render_maps(mean[None], _STILL_SIDE_PX, level=level)
    return {"surface": jpeg_sheet(surface, _QUALITY), **_grey_views(mean[None])}


def _pack_variance(motion: MotionView, level: float) -> dict[str, Any]:
    """Colours follow the deviation, or the peak of the variance would hide the rest."""
    deviation = np.sqrt(motion.variance.clip(0))
    sheets = {"surface": render_maps(motion.mean[None], _STILL_SIDE_PX, deviation, level)}
    for name, views in _both_flat_views(deviation[None]).items():
        sheets[name] = tint_colours(views / (views.max() or 1)).astype(np.uint8)
    return {name: jpeg_sheet(frames, _QUALITY) for name, frames in sheets.items()}


def _pack_movie(movie: MapMovie, coordinates: np.ndarray) -> dict[str, Any]:
    changes = flat_views(movie.maps - movie.maps.mean(axis=0), _FLAT_SIDE_PX, projected=True)
    changes /= np.abs(changes).max() or 1
    coloured = 255 + np.abs(changes)[..., None] * np.where(changes[..., None] > 0, _GAIN - 255, _LOSS - 255)
    return {
        "coordinate": int(movie.coordinate),
        "values": [float(value) for value in movie.values],
        "density": _histogram(coordinates[:, movie.coordinate - 1], movie.values),
        "surface": jpeg_sheet(render_maps(movie.maps, _MOVIE_SIDE_PX), _QUALITY),
        "changes": jpeg_sheet(coloured.astype(np.uint8), _QUALITY),
        **_grey_views(movie.maps),
    }


def _both_flat_views(maps: np.ndarray) -> dict[str, np.ndarray]:
    return {name: flat_views(maps, _FLAT_SIDE_PX, name != "slices") for name in ("slices", "projections")}


def _grey_views(maps: np.ndarray) -> dict[str, Any]:
    """One grey scale for all frames, so that a change of density shows."""
    return {
        name: jpeg_sheet(grey_levels(views.reshape(1, -1, views.shape[-1])), _QUALITY)
        for name, views in _both_flat_views(maps).items()
    }


def _histogram(values: np.ndarray, marks: np.ndarray) -> dict[str, Any]:
    """A histogram of `(n,)` values that spans the marks, but not the few values that would squeeze it."""
    values = values[np.isfinite(values)]
    ends = [*np.quantile(values, [0.002, 0.998]), *marks]
    counts, edges = np.histogram(values.astype(float), _DENSITY_BINS, (float(min(ends)), float(max(ends))))
    return {"counts": counts.tolist(), "low": float(edges[0]), "high": float(edges[-1])}


def _pack_search(search: PoseSearchView) -> dict[str, Any]:
    x, y, z = search.directions[np.isfinite(search.directions).all(axis=1)].T
    rows = int(np.clip(np.sqrt(len(z) / 30), 6, 36))
    # Equal steps of z and of the azimuth make cells of equal area.
    counts = np.histogram2d(
        z.clip(-1, 1), np.degrees(np.arctan2(y, x)), (rows, 2 * rows), [(-1, 1), (-180, 180)]
    )
    pairs = {"averages": search.averages, "projections": search.projections}
    return {
        "resolution": str(search.resolution),
        "coverage": counts[0].astype(int).tolist(),
        "count": len(search.averages),
        **{name: jpeg_sheet(grey_levels(images), _QUALITY) for name, images in pairs.items() if len(images)},
    }
