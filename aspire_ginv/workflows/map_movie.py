"""From a result of --motion to a 3D movie: maps, a GIF and a ChimeraX script."""

from __future__ import annotations

import re
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import mrcfile
import numpy as np

from ..errors import InputError, TooFewParticles
from ..heterogeneity.result import MotionResult
from ..io.outputs.atomic import atomic_file
from ..io.outputs.maps import check_chimerax_name, chimerax_script, write_map
from ..io.outputs.subset import ResultColumns
from ..maps.frames import cut_into_frames, equal_steps, frame_maps, mean_map
from ..maps.halves import require_room
from ..report.render import signed_contour_level, write_map_gif
from ..runtime.threads import serial_blas
from ..volumes.window import Window
from .opening import RunOptions

_DEFAULT_FRAMES = 12  # enough to play smoothly, and few enough for each to hold many particles
_GIF_CYCLES = 23  # across the particle: as much as the picture's 48 steps along a ray can show
_MORE_PER_VOXEL = 80  # bytes beyond a half map's: the mean's grid, and the filters' sums
_STILL = "Nothing moves above the noise in these particles, so whatever differs between the frames is noise."


class MoviePlan(NamedTuple):
    """What a movie is to show."""

    along: str  # a column of the result
    frames: list[np.ndarray]  # the rows of each
    closed: bool  # the last frame leads on to the first
    warnings: list[str]


def chosen_column(source: ResultColumns, along: str | None) -> str:
    """By default the first position, or else the states if there are several, or else phi_1."""
    found = [name for name in source.own if re.fullmatch("position_[0-9]+", name)]
    found += ["state"] if source.run.get("motion", {}).get("states", 1) > 1 else []
    coordinates = [name for name in source.own if name.startswith("phi_")]
    if along is None or along in found + coordinates:
        return along or (found + coordinates)[0]
    choices = ", ".join([*found, f"{coordinates[0]} to {coordinates[-1]}"])
    newer = "state" not in source.own and along.startswith(("state", "position"))
    again = " For states and positions, embed again with --motion." if newer else ""
    raise InputError(f"{source.folder} has no {along} to follow. Give --along one of {choices}.{again}")


def frame_count(count: int | None, particles: int, what: str) -> int:
    count = count or min(_DEFAULT_FRAMES, max(2, particles // 10), particles // 2)
    if 2 * count > particles:
        raise InputError(
            f"{what} has {particles} usable particles, and a frame needs two. Give --frames {particles // 2} "
            "or fewer."
        )
    return count


def _plan_movie(source: MotionResult, along: str, rows: np.ndarray, count: int) -> MoviePlan:
    """A frame for each state, or the `rows` in equal steps of a position or equal counts of a coordinate."""
    motion, values, closed = source.run["motion"], source.own[along][rows], False
    moves = motion["states"] > 1 or motion["positions"] if "state" in source.own else motion["components"]
    warnings = [] if moves else [_STILL]
    if along == "state":
        states = source.rows_by_state()
        warnings += [
            f"State {number} has fewer than two particles, so it has no frame."
            for number, own in enumerate(states, 1)
            if len(own) < 2
        ]
        if len(frames := [own for own in states if len(own) >= 2]) < 2:
            raise TooFewParticles(
                source.folder, "It has one state, which makes no movie. Give --along phi_1."
            )
        return MoviePlan(along, frames, closed, warnings)
    if along.startswith("position_"):
        closed = motion["closed"][int(along.removeprefix("position_")) - 1]
        known = np.isfinite(values)
        rows, runs = rows[known], equal_steps(values[known], count, closed)
    else:
        runs = cut_into_frames(values, count, len(rows))
    return MoviePlan(along, [rows[run] for run in runs], closed, warnings)


def write_map_movie(
    source: MotionResult,
    output: Path,
    along: str | None = None,
    count: int | None = None,
    options: RunOptions = RunOptions(),  # noqa: B008
) -> str:
    """Returns what to tell the user."""
    check_chimerax_name(output.name)
    along, rows = chosen_column(source, along), source.sound_rows()
    plan = _plan_movie(source, along, rows, frame_count(count, len(rows), str(source.folder)))
    unused = ["--frames was not used, as each state is one frame."] * (along == "state" and count is not None)
    count, warnings = len(plan.frames), plan.warnings
    paths = [output.with_name(f"{output.stem}_{number:03d}.mrc") for number in range(1, count + 1)]
    gif, script = output.with_suffix(".gif"), output.with_suffix(".cxc")
    window, posed = source.at_size(options.size_px or source.window.frame.size_px)
    frame, owners = window.frame, source.blocks
    require_room(frame.size_px, "A movie", options.size_flag, _MORE_PER_VOXEL)
    close = Window.tight(frame, window.background, _GIF_CYCLES)
    way = "through the states" if plan.along == "state" else f"along {plan.along}"
    with ExitStack() as files:
        *drafts, gif_draft, script_draft = (
            files.enter_context(atomic_file(path, source.files, options.overwrite))
            for path in (*paths, gif, script)
        )
        if plan.along.startswith("phi_"):
            symmetric = source.poses.symmetric[int(plan.along.removeprefix("phi_")) - 1]
        else:
            symmetric = all(source.is_symmetric(rows, owners % 2) for rows in plan.frames)
        store = _MapFiles(drafts, frame.pixel if source.unit == "Å" else None, frame.origin)
        with serial_blas():
            group = source.group[: None if symmetric else 1]
            mean = mean_map(window, posed, np.unique(np.concatenate(plan.frames)), group, owners)
            maps = frame_maps(window, posed, mean, plan.frames, group, store, owners)
        sign, small = window.brightness(mean), []
        for number, volume in enumerate(maps):
            store[number] = volume
            small.append(sign * close.from_frame(volume) * close.support)
        write_map_gif(gif_draft, np.array(small), plan.closed)
        level = signed_contour_level(mean, window.support, sign)
        remark = " ".join([f"{count} maps {way}, by aspire-ginv.", *warnings])
        text = chimerax_script([path.name for path in paths], level, remark, plan.closed)
        script_draft.write_text(text, "utf-8", "surrogateescape")
    if (stale := output.with_name(f"{output.stem}_{count + 1:03d}.mrc")).exists():
        warnings.append(f"{stale} and any after it are from an earlier movie, and are no part of this one.")
    done = f"Reconstructed {count} frames {way}: {paths[0]} to {paths[-1].name}, {gif} and {script}"
    return "\nWarning: ".join([done, *warnings, *unused])


class _MapFiles:
    """A `MapStore` in the frames' own files."""

    def __init__(self, paths: list[Path], voxel_angstrom: float | None, origin: float) -> None:
        self._paths, self._place = paths, (voxel_angstrom, origin)

    def __getitem__(self, frame: int) -> np.ndarray:
        return mrcfile.read(self._paths[frame])

    def __setitem__(self, frame: int, volume: np.ndarray) -> None:
        self._paths[frame].unlink(missing_ok=True)
        write_map(self._paths[frame], volume, *self._place)
