"""From an output folder to a movie."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from ..embedding.averages.frames import MOST_PER_FRAME, average_frames
from ..errors import InputError
from ..heterogeneity.result import MotionResult
from ..images.frame import Frame, choose_frame
from ..io.inputs.stack import Stack
from ..io.outputs.atomic import atomic_file
from ..io.outputs.results import Result, read_result, reopen_input
from ..io.outputs.subset import ResultColumns
from ..labels import first_rows, usual_rows
from ..report.pictures import write_gif
from .map_movie import chosen_column, frame_count, write_map_movie
from .opening import RunOptions


def write_movie(
    folder: Path,
    output: Path,
    along: str | None,
    count: int | None,
    group: str | None,
    datadir: Path | None,
    options: RunOptions,
) -> str:
    """Write `output` and a GIF beside it, or a 3D movie named after it. Returns what to tell the user."""
    result = read_result(folder)
    rows, what = _group_rows(folder, result, group)
    if "motion" in result.run:
        return write_map_movie(MotionResult(folder, datadir, result), output, along, count, options)
    source, particles = ResultColumns(folder, result), reopen_input(folder, datadir=datadir)
    along, rows = chosen_column(source, along), usual_rows(rows, result.outlier_score)
    rows = rows[first_rows(particles.image_ids()[rows])[0]]  # an image that a table repeats counts once
    count = frame_count(count, len(rows), what)
    protected = [*particles.files, *(folder / name for name in result.run["files"])]
    phi = source.own[along]
    rows = np.sort(rows[np.argsort(phi[rows])][:: -(-len(rows) // (count * MOST_PER_FRAME))])
    settings = result.run["settings"]
    frame, gif = choose_frame(particles, options.size_px or settings["size"]), output.with_suffix(".gif")
    with (
        atomic_file(output, protected, options.overwrite) as stack_draft,
        atomic_file(gif, protected, options.overwrite) as gif_draft,
    ):
        _write_averages(particles.take(rows), phi[rows], count, frame, settings, stack_draft, gif_draft)
    return f"Averaged {len(rows):,} particles of {what} into {count} frames along {along}: {output} and {gif}"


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
