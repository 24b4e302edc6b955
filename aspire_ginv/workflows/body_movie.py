"""A sharp movie of a model: the combined map, with one body moved through its range."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..heterogeneity.bodies.assembly import mover_of
from ..heterogeneity.bodies.fitting import BodyFit
from ..heterogeneity.bodies.moves import follow_twists
from ..io.outputs.maps import chimerax_script, write_map
from ..report.render import write_map_gif
from ..runtime.threads import thread_map
from ..volumes.window import Window

MOVIE_PX = 192  # at most, since a larger box makes each frame a file of hundreds of megabytes
IS_A_MODEL = "is a model, made by moving a sharp body. The frames of `aspire-ginv movie` are the evidence."
_FRAMES = 7  # odd, so that one lies in the middle; each is a map of the full box
_TAIL = 0.025  # of the particles, which lie beyond each end
_GIF_CYCLES = 23  # across the molecule: enough for a small picture, and quick to draw


def model_movie_names(body: int) -> list[str]:
    """Of the body with this number, from 1: the frames, the script and the GIF."""
    stem = f"model_{body}"
    return [*(f"{stem}_{k:03d}.mrc" for k in range(1, _FRAMES + 1)), f"{stem}.cxc", f"{stem}.gif"]


def movie_moves(fit: BodyFit, joint: int, voxel_px: float) -> np.ndarray:
    """`(frames, 4, 4)` through the middle 95% of the particles, or round. A fit's voxel is `voxel_px`."""
    own, amplitudes = fit.skeleton.joints[joint], fit.amplitudes[:, fit.skeleton.columns(joint)]
    ends = (
        np.array([-1, 1]) * own.reach * (1 - 1 / _FRAMES)
        if own.closed
        else np.quantile(amplitudes, [_TAIL, 1 - _TAIL])
    )
    return follow_twists(
        np.linspace(ends[0], ends[1], _FRAMES)[:, None] * own.twist * np.repeat([1, voxel_px], 3)
    )


def write_model_movie(
    folder: Path,
    body: int,
    maps: tuple[np.ndarray, np.ndarray],
    moves: np.ndarray,
    closed: bool,
    whole: Window,
    level: float,
    known: bool,
) -> None:
    """`maps` are the molecule and its moving part, in the frame of `whole`. `known`: it has a pixel size."""
    (*names, script, gif), (molecule, part) = model_movie_names(body), maps
    frame = whole.frame
    close, moved, rest = Window.tight(frame, whole.background, _GIF_CYCLES), mover_of(part), molecule - part

    def write_frame(number: int) -> np.ndarray:
        volume = moved(moves[number]) + rest
        write_map(folder / names[number], volume, frame.pixel if known else None, frame.origin)
        return np.sign(level) * close.from_frame(volume) * close.support

    small = list(thread_map(write_frame, range(len(names))))
    (folder / script).write_text(chimerax_script(names, level, f"This {IS_A_MODEL}", closed))
    write_map_gif(folder / gif, np.array(small), closed)
