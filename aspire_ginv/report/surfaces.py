"""Maps for `viewer.js`: as meshes at several contour levels, as still pictures, and as small grids.

Places are (x, y, z) from the voxel `size // 2`, in Å, or in pixels if those have no size.
"""

from __future__ import annotations

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from ..runtime.threads import thread_map
from .packing import pack_steps, packed_size
from .pixels import grey_levels, jpeg_sheet
from .render import contour_level, flat_views, lanczos_weights, reach_voxels, render_coloured, render_maps

CONTOURS = (0.55, 0.75, 1.0, 1.25, 1.5)  # times the usual level: from weak parts to the core alone
JPEG_QUALITY = 88  # lower, and the blocks show on a smooth surface
_STILL_SIDE_PX, _FLAT_SIDE_PX = 128, 96  # three side by side fill a phone's width
_BODY_SIDE_PX = 208  # a single picture can afford more than a series
# As in finding.js.
_BODY_COLOURS = ("9ec1e6", "f59a3c", "5cb86a", "d8699f", "a488d6", "d9c23a", "3fb8b8", "b9805a")
_STEPS_PER_VOXEL = 32  # of a vertex; with fewer, the shading is visibly rough
_FEWEST_VOXELS = 12  # across a mesh, below which no shape is left
_LOSS, _GAIN = np.array([[33, 102, 172], [200, 25, 45]], np.float32)


def pack_series(maps: np.ndarray, voxel: float, level: float, side: int, budget: int) -> dict[str, Any]:
    """`(f, s, s, s)` maps to show in turn, meshed on `side` voxels or as many as `budget` bytes allow."""
    maps = np.nan_to_num(np.asarray(maps, np.float32), posinf=0, neginf=0)
    stills = {"surface": jpeg_sheet(render_maps(maps, _STILL_SIDE_PX, level=level), JPEG_QUALITY)}
    for name in ("slices", "projections"):
        views = flat_views(maps, _FLAT_SIDE_PX, name == "projections")
        # One grey scale for all frames, so that a change of density shows.
        stills[name] = jpeg_sheet(grey_levels(views.reshape(1, -1, views.shape[-1])), JPEG_QUALITY)
    if len(maps) > 1:
        stills["changes"] = _pack_changes(maps)
    room, reach = budget - packed_size(stills), reach_voxels(maps.max(axis=0) > CONTOURS[0] * level)
    while (size := packed_size(meshes := _pack_meshes(maps, voxel, level, reach, side))) > room:
        if side == _FEWEST_VOXELS:
            return stills
        # A mesh grows as the square of its side. The tenth less spares most third tries.
        side = max(_FEWEST_VOXELS, int(0.9 * side * np.sqrt(max(room, 0) / size)))
    return stills | meshes


def pack_body_picture(volume: np.ndarray, regions: np.ndarray) -> dict[str, str]:
    """For a browser without WebGL: three views, with each of the `regions`, from 1, in its colour."""
    level = contour_level(volume)
    view = partial(render_coloured, volume, level, reach_voxels(volume > level), _BODY_SIDE_PX)
    # One at a time, since a blend of two bodies' numbers would be a third body's colour.
    pictures = [
        view(regions == body, np.array([(0, 0, 0), (*bytes.fromhex(colour),)]))
        for body, colour in zip(range(1, regions.max() + 1), cycle(_BODY_COLOURS))
    ]
    return jpeg_sheet(np.max(pictures, axis=0)[None], JPEG_QUALITY)


def pack_grid(values: np.ndarray, voxel: float) -> dict[str, Any]:
    """`(..., s, s, s)` whole numbers, `[z, y, x]`."""
    return {"size": values.shape[-1], "voxel": float(voxel), "packed": pack_steps(values)}


def _pack_meshes(maps: np.ndarray, voxel: float, level: float, reach: float, side: int) -> dict[str, Any]:
    """Of the cube within `reach` voxels of the middle. `meshes` is by map, and then by contour."""
    from skimage.measure import marching_cubes

    size, step = maps.shape[-1], 2 * reach / side
    weights = lanczos_weights(size, reach, side)

    def contours(volume: np.ndarray) -> list[dict[str, str] | None]:
        for _ in range(3):
            volume = np.tensordot(volume, weights, (0, 1))
        # The border closes a surface that the cube cuts.
        volume = np.pad(volume.T, 1, constant_values=min(0, level, volume.min()))
        heights = [
            height if volume.min() < height < volume.max() else None
            for height in np.multiply(level, CONTOURS)
        ]
        return [
            None if height is None else _pack_mesh(*marching_cubes(volume, height)[:2]) for height in heights
        ]

    return {
        "corner": float(((size - 1) / 2 - size // 2 - reach - step / 2) * voxel),
        "unit": float(step * voxel / _STEPS_PER_VOXEL),
        "meshes": list(thread_map(contours, maps)),
    }


def _pack_mesh(vertices: np.ndarray, faces: np.ndarray) -> dict[str, str]:
    return {"vertices": pack_steps(np.rint(vertices.T * _STEPS_PER_VOXEL)), "faces": pack_steps(faces.T)}


def _pack_changes(maps: np.ndarray) -> dict[str, str]:
    changes = flat_views(maps - maps.mean(axis=0), _FLAT_SIDE_PX, projected=True)
    changes /= np.abs(changes).max() or 1
    coloured = 255 + np.abs(changes)[..., None] * np.where(changes[..., None] > 0, _GAIN - 255, _LOSS - 255)
    return jpeg_sheet(coloured.astype(np.uint8), JPEG_QUALITY)
