"""A sharp movie of each field: the straight map, bent through the range of its particles."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.ndimage

from ..heterogeneity.flex.basis import grid_places
from ..heterogeneity.flex.model import FlexModel
from ..heterogeneity.flex.templates import resized
from ..io.outputs.maps import chimerax_script, write_map
from ..report.render import signed_contour_level, write_map_gif
from ..runtime.threads import thread_map
from ..volumes.slabs import stretched
from ..volumes.window import FullWindow, Window

IS_A_MODEL = "is a model, made by bending a sharp map. The frames of `aspire-ginv movie` are the evidence."
_SDS = -2, -1, 0, 1, 2  # a frame for each
_MOST_VOXELS = 96  # across a frame, since ten fields have fifty
_GRID = 24  # on which a field is inverted
_GIF_CYCLES = 23  # across the molecule: enough for a small picture, and quick to draw
_GIFS = 3  # of the largest fields


def write_field_movies(
    folder: Path, model: FlexModel, window: FullWindow, volume: np.ndarray, known: bool
) -> None:
    """`volume` is the sharp map, masked, in the window's box. `known`: it has a pixel size."""
    frame, sign = window.frame, window.brightness(volume)
    close = Window.tight(frame, window.background, _MOST_VOXELS // 2 - 1)
    size, voxel = close.lattice.size, close.voxel_px * frame.pixel
    origin = frame.origin + frame.size_px // 2 * frame.pixel - size // 2 * voxel
    level, straight = signed_contour_level(volume, window.support, sign), close.from_frame(volume)
    splines = scipy.ndimage.spline_filter(straight, 2, np.float32)
    moves = model.molecule.nodes.moves(model.fields / voxel, grid_places(_GRID, size * voxel))
    moves = moves.reshape(_GRID, _GRID, _GRID, 3, -1).transpose(4, 3, 0, 1, 2)[:, ::-1]
    reach = 1 + max(_SDS) * np.abs(moves).max(initial=0)
    near = np.nonzero(scipy.ndimage.distance_transform_edt(np.abs(straight) < 0.05 * abs(level)) < reach)

    def write(number: int) -> None:
        # What lies at r came from r − a u + a² (u·∇)u, to second order.
        move = moves[number - 1]
        bend = (np.array(np.gradient(move, size / _GRID, axis=(1, 2, 3))) * move[:, None]).sum(axis=0)
        first, second = (np.array([stretched(part, size)[near] for part in each]) for each in (move, bend))
        names = [f"model_{number}_{k + 1:03d}.mrc" for k in range(len(_SDS))]
        frames = np.zeros((len(_SDS), *straight.shape), np.float32)
        for name, sds, bent in zip(names, _SDS, frames):
            places = np.array(near) - sds * first + sds**2 * second
            bent[near] = scipy.ndimage.map_coordinates(splines, places, order=2, prefilter=False)
            write_map(folder / name, bent, voxel if known else None, origin)
        (folder / f"model_{number}.cxc").write_text(chimerax_script(names, level, f"This {IS_A_MODEL}"))
        if number <= _GIFS:
            small = [resized(bent, min(size, 2 * _GIF_CYCLES + 2)) for bent in frames]
            write_map_gif(folder / f"model_{number}.gif", sign * np.array(small), False)

    list(thread_map(write, range(1, len(moves) + 1)))
