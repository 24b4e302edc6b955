"""From an output folder to a movie."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from ..embedding.averages.frames import MOST_PER_FRAME, average_frames
from ..errors import InputError
from ..images.copies import first_rows
from ..images.frame import Frame, choose_frame
from ..io.inputs.stack import Stack
from ..io.outputs.atomic import atomic_file
from ..io.outputs.results import Result, reopen_input
from ..io.outputs.subset import ResultColumns
from ..report.contents.embedding import usual_rows
from ..report.pictures import write_gif
from .map_choice import sound_rows
from .map_movie import plan_movie, write_map_movie

_DEFAULT_FRAMES = 12  # enough to play smoothly, and few enough for each to hold many particles


def write_movie(
    folder: Path,
    output: Path,
    along: str | None,
    count: int | None,
    size: int | None,
    group: str | None,
    datadir: Path | None,
    overwrite: bool,
) -> str:
    """Write `output` and a GIF beside it, or a 3D movie named after it. Returns what to tell the user."""
    source = ResultColumns(folder)
    result, along = source.result, _chosen_column(source, along)
    rows, what = _group_rows(folder, result, group)
    rows = sound_rows(source) if "motion" in result.run else usual_rows(rows, result.outlier_score)
    particles = reopen_input(folder, datadir=datadir)
    if "motion" not in result.run:  # an image that a table repeats has one place, and counts once
        rows = rows[first_rows(particles.image_ids()[rows])[0]]
    unused = along == "state" and count is not None
    count = count or min(_DEFAULT_FRAMES, max(2, len(rows) // 10), len(rows) // 2)
    if 2 * count > len(rows):
        raise InputError(
            f"{what} has {len(rows)} usable particles, and a frame needs two. "
            f"Give --frames {len(rows) // 2} or fewer."
        )
    protected = [*particles.files, *(folder / name for name in result.run["files"])]
    if "motion" in result.run:
        plan = plan_movie(source, along, rows, count)
        done = write_map_movie(source, particles, plan, size, output, protected, overwrite)
        return f"{done}\nWarning: --frames was not used, as each state is one frame." if unused else done
    phi = source.own[along]
    rows = np.sort(rows[np.argsort(phi[rows])][:: -(-len(rows) // (count * MOST_PER_FRAME))])
    settings = result.run["settings"]
    frame, gif = choose_frame(particles, size or settings["size"]), output.with_suffix(".gif")
    with (
        atomic_file(output, protected, overwrite) as stack_draft,
        atomic_file(gif, protected, overwrite) as gif_draft,
    ):
        _write_averages(particles.take(rows), phi[rows], count, frame, settings, stack_draft, gif_draft)
    return f"Averaged {len(rows):,} particles of {what} into {count} frames along {along}: {output} and {gif}"


def _chosen_column(source: ResultColumns, along: str | None) -> str:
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


def _write_averages(
    stack: Stack, phi: np.ndarray, count: int, frame: Frame, settings: dict[str, Any], path: Path, gif: Path
) -> None:
    reach_px, mirrors = settings["max_shift"] / frame.zoom, settings["group"] == "o2"
    diameter_px = settings.get("diameter_px")  # 0.1.0 recorded none, so it is found again
    images = average_frames(
        stack, phi, count, frame, reach_px, mirrors, diameter_px and diameter_px / frame.zoom
    )
    with mrcfile.new(path) as file:
        file.set_data(images.astype(np.float32))
        file.set_image_stack()
        file.voxel_size = 0 if stack.pixel_angstrom is None else frame.pixel
    write_gif(gif, images)


def _group_rows(folder: Path, result: Result, group: str | None) -> tuple[np.ndarray, str]:
    """The group's rows, and what to call them."""
    embedded = np.isfinite(result.coordinates[:, 0])
    if result.groups is None:
        if group is not None:
            raise InputError(f"{folder} was embedded without --by, so it has no groups. Leave --group out.")
        return np.flatnonzero(embedded), str(folder)
    labels, counts = np.unique(result.groups[embedded], return_counts=True)
    group = labels[counts.argmax()] if group is None else group
    if group not in labels:
        raise InputError(
            f"{folder} has no embedded group {group}. Give --group one of: {', '.join(labels[:50])}."
        )
    return np.flatnonzero(result.groups == group), f"group {group} of {folder}"
