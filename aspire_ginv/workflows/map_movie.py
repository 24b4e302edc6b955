"""From a result of --motion to a 3D movie: maps, a GIF and a ChimeraX script."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import mrcfile
import numpy as np

from ..errors import InputError
from ..images.frame import choose_frame
from ..io.inputs.particles import Particles
from ..io.inputs.twins import particle_owners
from ..io.outputs.atomic import atomic_file
from ..io.outputs.maps import check_chimerax_name, chimerax_script, write_map
from ..io.outputs.subset import ResultColumns
from ..maps.frames import cut_into_frames
from ..maps.halves import require_room
from ..maps.movie import equal_steps, movie_maps
from ..report.contents.motion_result import brightness
from ..report.render import contour_level, write_map_gif
from ..runtime.threads import serial_blas
from ..volumes.sections import Window
from .map_choice import rows_by_state
from .posed_result import open_posed

_GIF_CYCLES = 23  # across the particle: as much as the picture's 48 steps along a ray can show
_MORE_PER_VOXEL = 80  # bytes beyond a half map's: the mean's grid, and the filters' sums
_STILL = "Nothing moves above the noise in these particles, so whatever differs between the frames is noise."


class MoviePlan(NamedTuple):
    """What a movie is to show."""

    along: str  # a column of the result
    frames: list[np.ndarray]  # the rows of each
    closed: bool  # the last frame leads on to the first
    warnings: list[str]


def plan_movie(source: ResultColumns, along: str, rows: np.ndarray, count: int) -> MoviePlan:
    """A frame for each state, or the `rows` in equal steps of a position or equal counts of a coordinate."""
    motion, values, closed = source.run["motion"], source.own[along][rows], False
    moves = motion["states"] > 1 or motion["positions"] if "state" in source.own else motion["components"]
    warnings = [] if moves else [_STILL]
    if along == "state":
        states = rows_by_state(source)
        warnings += [
            f"State {number} has fewer than two particles, so it has no frame."
            for number, own in enumerate(states, 1)
            if len(own) < 2
        ]
        if len(frames := [own for own in states if len(own) >= 2]) < 2:
            raise InputError(f"{source.folder} has one state, which makes no movie. Give --along phi_1.")
        return MoviePlan(along, frames, closed, warnings)
    if along.startswith("position_"):
        closed = motion["closed"][int(along.removeprefix("position_")) - 1]
        known = np.isfinite(values)
        rows, runs = rows[known], equal_steps(values[known], count, closed)
    else:
        runs = cut_into_frames(values, count, len(rows))
    return MoviePlan(along, [rows[run] for run in runs], closed, warnings)


def write_map_movie(
    source: ResultColumns,
    particles: Particles,
    plan: MoviePlan,
    size_px: int | None,
    output: Path,
    protected: list[Path],
    overwrite: bool,
) -> str:
    """Returns what to tell the user."""
    check_chimerax_name(output.name)
    count, settings, warnings = len(plan.frames), source.run["settings"], list(plan.warnings)
    paths = [output.with_name(f"{output.stem}_{number:03d}.mrc") for number in range(1, count + 1)]
    gif, script = output.with_suffix(".gif"), output.with_suffix(".cxc")
    frame = choose_frame(particles, size_px or settings["size"])
    require_room(frame.size_px, "A movie", _MORE_PER_VOXEL)
    opened = open_posed(source.folder, settings, particles, frame.size_px)
    whole = Window.whole(frame, opened.reader.background)
    close = Window.tight(frame, opened.reader.background, _GIF_CYCLES)
    way = "through the states" if plan.along == "state" else f"along {plan.along}"
    with ExitStack() as files:
        *drafts, gif_draft, script_draft = (
            files.enter_context(atomic_file(path, protected, overwrite)) for path in (*paths, gif, script)
        )
        owners = particle_owners(particles)
        if plan.along.startswith("phi_"):
            symmetric = opened.symmetric[int(plan.along.removeprefix("phi_")) - 1]
        else:
            symmetric = all(
                opened.is_symmetric(rows, owners % 2, source.run["motion"]) for rows in plan.frames
            )
        store = _MapFiles(drafts, None if particles.pixel_angstrom is None else frame.pixel, frame.origin)
        with serial_blas():
            group = opened.group[: None if symmetric else 1]
            mean, maps = movie_maps(opened.reader, opened.posed, plan.frames, owners, group, store)
        sign, small = brightness(whole, mean), []
        for number, volume in enumerate(maps):
            store[number] = volume
            small.append(sign * close.from_frame(volume) * close.support)
        write_map_gif(gif_draft, np.array(small), plan.closed)
        level = sign * contour_level(sign * mean * whole.support)
        remark = " ".join([f"{count} maps {way}, by aspire-ginv.", *warnings])
        text = chimerax_script([path.name for path in paths], level, remark, plan.closed)
        script_draft.write_text(text, "utf-8", "surrogateescape")
    if (stale := output.with_name(f"{output.stem}_{count + 1:03d}.mrc")).exists():
        warnings.append(f"{stale} and any after it are from an earlier movie, and are no part of this one.")
    done = f"Reconstructed {count} frames {way}: {paths[0]} to {paths[-1].name}, {gif} and {script}"
    return "\nWarning: ".join([done, *warnings])


class _MapFiles:
    """A `MapStore` in the frames' own files."""

    def __init__(self, paths: list[Path], voxel_angstrom: float | None, origin: float) -> None:
        self._paths, self._place = paths, (voxel_angstrom, origin)

    def __getitem__(self, frame: int) -> np.ndarray:
        return mrcfile.read(self._paths[frame])

    def __setitem__(self, frame: int, volume: np.ndarray) -> None:
        self._paths[frame].unlink(missing_ok=True)
        write_map(self._paths[frame], volume, *self._place)
