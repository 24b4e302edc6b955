"""What the page shows of a molecule's states and motions, as plain data, and packed for its scripts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..maps.halves import FEWEST_PER_HALF
from .pixels import grey_levels, jpeg_sheet
from .populations import pack_landscape, pack_tally, table_rows
from .render import contour_level, flat_views, reach_voxels, render_maps, tint_colours
from .surfaces import CONTOURS, JPEG_QUALITY, pack_grid, pack_series
from .wording import put_in_words

_VARIANCE_SIDE_PX, _FLAT_SIDE_PX = 208, 96  # a single picture can afford more than a series
_MESH_SIDE = 34  # voxels; a little finer than the maps that come, so that their outlines are smooth
_STRONGLY = 0.5  # a correlation that leaves a quarter of a finding's variance to something else
_OBLIQUE = [0.53, -0.75, 0.39]  # a first view along no axis of symmetry
_GRID_LEVELS = 100  # whole numbers up to a map's peak, which is finer than its noise


@dataclass
class MapMovie:
    """`(f, s, s, s)` maps along one position, and its `(f,)` rising value at each."""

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
    """A molecule, its states and its motions.

    states, landscape: the columns of states.csv and landscape.csv, by name.
    closed: for each position, whether it is a full circle.
    findings: (n,) each, the columns `state`, `position_1`, ... of embedding.csv.
    mean, variance: (s, s, s) maps, `[z, y, x]`, in which the molecule is bright.
    voxel, box: the sides of their voxel and of the particles' whole box, in `unit`, which is "Å" or "px".
    movies: along `position_1`, `position_2`, ...
    state_maps: (k, s, s, s), filtered alike, if there are several states.
    follows: (c,) each, how far each of the `followers` follows something else, from 0 to 1, by its name.
    run: for the methods: `version`, `symmetry`, `modes`, `masked`, `statesGiven`; and `sampling_facts`.
        Under a symmetry also `breaksSymmetry`, `subunits`, and `particles` and `junk`, which are not rows.
    profiles: the conditions' landscapes, from `pack_profiles`.
    copies: the most rows that one particle has.
    """

    states: dict[str, np.ndarray]
    landscape: dict[str, np.ndarray] | None
    closed: list[bool]
    findings: dict[str, np.ndarray]
    mean: np.ndarray
    variance: np.ndarray
    voxel: float
    box: float
    unit: str
    run: dict[str, Any]
    movies: list[MapMovie] = field(default_factory=list)
    state_maps: np.ndarray | None = None
    followers: list[str] = field(default_factory=list)
    follows: dict[str, np.ndarray] = field(default_factory=dict)
    search: PoseSearchView | None = None
    profiles: list[dict[str, Any]] = field(default_factory=list)
    copies: int = 1


def pack_motion(motion: MotionView, budget: int) -> dict[str, Any]:
    """With meshes as fine as `budget` bytes allow."""
    level, states = contour_level(motion.mean), motion.state_maps
    count = 1 + sum(len(movie.maps) for movie in motion.movies) + (0 if states is None else len(states))

    def series(maps: np.ndarray) -> dict[str, Any]:
        return pack_series(maps, motion.voxel, level, _MESH_SIDE, budget * len(maps) // count)

    rows = {"particles": len(motion.findings["state"]), "junk": int(np.isnan(motion.findings["state"]).sum())}
    facts = (
        rows
        | motion.run
        | {
            "states": table_rows(motion.states),
            "closed": [bool(closed) for closed in motion.closed],
            "unit": motion.unit,
            "posesFound": motion.search is not None,
            "followers": motion.followers,
            "follows": [
                [str(name), [round(float(value), 2) if np.isfinite(value) else None for value in values]]
                for name, values in motion.follows.items()
            ],
            "strongly": _STRONGLY,
            "maps": [],
            "bodies": [],
            "pending": [],
        }
    )
    return {
        "facts": facts,
        "words": put_in_words(facts),
        "landscape": motion.landscape and pack_landscape(motion.landscape, motion.findings),
        "profiles": motion.profiles,
        "tally": pack_tally(motion.findings, motion.closed),
        "fewestForMap": 4 * FEWEST_PER_HALF * motion.copies,  # twice the least, as halves may be uneven
        "box": float(motion.box),
        "contours": CONTOURS,
        "reach": reach_voxels(motion.mean > CONTOURS[0] * level) * motion.voxel,
        "facing": _towards_change(motion.variance) if count > 1 else _OBLIQUE,
        "mean": series(motion.mean[None]),
        "movies": [series(movie.maps) | {"values": movie.values.tolist()} for movie in motion.movies],
        "states": None if states is None else series(states) | {"grid": _rounded_grid(states, motion.voxel)},
        "variance": _pack_variance(motion, level) if count > 1 and motion.variance.any() else None,
        "search": motion.search and _pack_search(motion.search),
    }


def _towards_change(variance: np.ndarray) -> list[float]:
    """The unit vector (x, y, z) towards the voxel that varies most."""
    peak = np.unravel_index(np.nan_to_num(variance).argmax(), variance.shape)
    way = np.array(peak[::-1]) - len(variance) // 2
    return (way / np.linalg.norm(way)).tolist() if way.any() else _OBLIQUE


def _rounded_grid(maps: np.ndarray, voxel: float) -> dict[str, Any]:
    return pack_grid(np.rint(np.nan_to_num(maps) * (_GRID_LEVELS / (np.nanmax(maps) or 1))), voxel)


def _pack_variance(motion: MotionView, level: float) -> dict[str, Any]:
    """Colours follow the deviation, or the peak of the variance would hide the rest."""
    deviation = np.sqrt(motion.variance.clip(0))
    sheets = {"surface": render_maps(motion.mean[None], _VARIANCE_SIDE_PX, deviation, level)}
    for name in ("slices", "projections"):
        views = flat_views(deviation[None], _FLAT_SIDE_PX, name == "projections")
        sheets[name] = tint_colours(views / (views.max() or 1)).astype(np.uint8)
    packed = {name: jpeg_sheet(frames, JPEG_QUALITY) for name, frames in sheets.items()}
    return packed | {"grid": _rounded_grid(deviation, motion.voxel)}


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
        **{
            name: jpeg_sheet(grey_levels(images), JPEG_QUALITY)
            for name, images in pairs.items()
            if len(images)
        },
    }
