"""From a result of --motion to a 3D movie: maps, a GIF and a ChimeraX script."""

from __future__ import annotations

import re
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..contents.motion_result import brightness
from ..errors import InputError
from ..images.frame import choose_frame
from ..images.masking import Background
from ..inputs.particles import Particles
from ..inputs.symmetry import recorded_group
from ..maps.frames import cut_into_frames, frame_maps, mean_map
from ..outputs.atomic import atomic_file
from ..outputs.maps import chimerax_script, read_mean, read_poses, write_map
from ..outputs.results import Result
from ..report.render import contour_level, write_map_gif
from ..runtime.memory import require_memory
from ..runtime.threads import serial_blas
from ..volumes.posed import Posed
from ..volumes.sections import Window

_MOST_PER_FRAME = 5000
_GIF_CYCLES = 23
_STILL = "Nothing moves above the noise in these particles, so whatever differs between the frames is noise."


class Shot(NamedTuple):
    """What a movie is to show."""

    rows: np.ndarray  # of the particles that may be used
    axis: int  # the coordinate, from 0
    frames: int
    size_px: int | None


def write_map_movie(
    folder: Path,
    result: Result,
    particles: Particles,
    shot: Shot,
    output: Path,
    protected: list[Path],
    overwrite: bool,
) -> str:
    """Returns what to tell the user."""
    axis, count = shot.axis, shot.frames
    paths = [output.with_name(f"{output.stem}_{number:03d}.mrc") for number in range(1, count + 1)]
    gif, script = output.with_suffix(".gif"), output.with_suffix(".cxc")
    if re.search(r"""[\x00-\x1f;*?\[]|'.*"|".*'""", output.name):
        raise InputError(f"ChimeraX could not open maps named after {output.name!r}. Give -o a plainer name.")
    moves = result.run["motion"]["components"] > 0
    with ExitStack() as files:
        *drafts, gif_draft, script_draft = (
            files.enter_context(atomic_file(path, protected, overwrite)) for path in (*paths, gif, script)
        )
        with serial_blas():
            window, maps = _reconstruct(folder, result, particles, shot)
        for draft, volume in zip(drafts, maps):
            write_map(draft, volume, None if particles.pixel_angstrom is None else window.frame.pixel)
        sign = brightness(window, maps.mean(axis=0))
        close = Window.tight(window.frame, window.background, _GIF_CYCLES)
        write_map_gif(
            gif_draft, np.array([sign * close.from_frame(volume) * close.support for volume in maps])
        )
        level = sign * contour_level(sign * maps.mean(axis=0) * window.support)
        remark = f"{count} maps along phi_{axis + 1}, by aspire-ginv." + ("" if moves else f" {_STILL}")
        script_draft.write_text(
            chimerax_script([path.name for path in paths], level, remark), "utf-8", "surrogateescape"
        )
    written = f"{paths[0]} to {paths[-1].name}, {gif} and {script}"
    done = f"Reconstructed {count} frames along phi_{axis + 1}: {written}"
    stale = output.with_name(f"{output.stem}_{count + 1:03d}.mrc")
    if stale.exists():
        done += f"\nWarning: {stale} and any after it are from an earlier movie, and are no part of this one."
    return done if moves else f"{done}\nWarning: {_STILL}"


def _reconstruct(folder: Path, result: Result, particles: Particles, shot: Shot) -> tuple[Window, np.ndarray]:
    rows, axis, count, size = shot
    settings, stored = result.run["settings"], read_poses(folder, len(particles))
    own, frame = choose_frame(particles, settings["size"]), choose_frame(particles, size or settings["size"])
    require_memory(
        5e8 + (500 + 50 * count) * frame.size_px**3,
        f"A movie of {count} maps of {frame.size_px} voxels",
        "Give a smaller --size, or fewer --frames.",
    )
    window = Window.whole(frame, Background(settings["diameter_px"] / 2 / frame.zoom, settings["tilt_share"]))
    group = recorded_group(settings)
    posed = Posed(particles, stored.rotations, stored.shifts_px * own.pixel / frame.pixel)
    runs = [rows[run] for run in cut_into_frames(result.coordinates[rows, axis], count, _MOST_PER_FRAME)]
    if frame == own and stored.symmetric[axis]:
        mean = read_mean(folder, frame.size_px)
    else:
        group, used = group[: None if stored.symmetric[axis] else 1], np.sort(np.concatenate(runs))
        mean = mean_map(window, posed.chunks(window, used), len(used), group)
    return window, frame_maps(window, mean, [(posed.chunks(window, run), len(run)) for run in runs], group)
