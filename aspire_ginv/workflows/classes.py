"""From an output folder to class averages and their STAR file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from ..embedding.averages.classes import Classes, average_classes
from ..embedding.averages.preparing import Comparison
from ..errors import InputError
from ..images.frame import input_pixels
from ..io.inputs.stack import Stack
from ..io.outputs.atomic import atomic_file
from ..io.outputs.particle_star import write_particle_table
from ..io.outputs.results import read_result, reopen_input
from ..labels import first_rows

_PLAIN_REACH = 0.1  # of the box
_DEFAULT_COUNT = 50  # at most, unless more are asked for: what can be looked over at a glance
_DEFAULT_SIZE = 200  # particles, which make a readable average


def write_classes(
    folder: Path, output: Path, count: int | None, datadir: Path | None, overwrite: bool
) -> str:
    """Write `output` and a STAR file beside it. Returns a line that says what was done."""
    result = read_result(folder)
    if "motion" in result.run:
        raise InputError(
            f"{folder} was made with --motion, so its neighbours are alike in state and not in view. "
            "For class averages, embed the particles into another folder without --motion."
        )
    particles, star = reopen_input(folder, datadir=datadir), output.with_suffix(".star")
    distinct, places = first_rows(particles.image_ids())  # a repeated image counts once
    stack, count = particles.take(distinct), _checked_count(folder, len(distinct), count)
    protected = [*particles.files, *(folder / name for name in result.run["files"])]
    with (
        atomic_file(output, protected, overwrite) as stack_draft,
        atomic_file(star, protected, overwrite) as star_draft,
    ):
        neighbours = result.neighbors["indices"][distinct]
        neighbours = np.where(neighbours < 0, -1, places.astype(np.int32)[neighbours])
        classes = average_classes(stack, neighbours, count, _comparison(stack, result.run["settings"]))
        with mrcfile.new(stack_draft, classes.averages) as file:
            file.set_image_stack()
            file.voxel_size = 0 if stack.pixel_angstrom is None else classes.frame.pixel
        numbers, angles_deg, origins_px = (part[places] for part in _as_relion(classes, stack))
        write_particle_table(
            star_draft, particles, {"rlnClassNumber": numbers}, folder, (angles_deg, origins_px)
        )
    sizes = np.bincount(classes.numbers)
    return (
        f"Averaged {len(stack):,} particles into {count} {'classes' if count > 1 else 'class'}, "
        f"from {sizes[0]:,} particles down to {sizes[-1]:,}: {output} and {star}"
    )


def _checked_count(folder: Path, n: int, count: int | None) -> int:
    if count and 2 * count > n:
        raise InputError(
            f"{folder} has {n:,} particles, too few for {count} classes. Give --n {n // 2} or fewer."
        )
    return count or int(np.clip(n // _DEFAULT_SIZE, 2, _DEFAULT_COUNT))


def _comparison(stack: Stack, settings: dict[str, Any]) -> Comparison:
    """--plain searches for no offsets, but it does not declare the particles centred."""
    recorded = Comparison.recorded(stack, settings)
    return (
        recorded._replace(reach_px=_PLAIN_REACH * recorded.frame.size_px) if settings["plain"] else recorded
    )


def _as_relion(classes: Classes, stack: Stack) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Class numbers from 1, `(n, 3)` Euler angles in degrees, and `(n, 2)` origins in stored pixels."""
    angles_deg = np.zeros((len(stack), 3))
    angles_deg[:, 2] = (np.degrees(classes.angles_rad) + 180) % 360 - 180
    origins_px = -classes.offsets_px * classes.frame.pixel / input_pixels(stack)[:, None]
    return classes.numbers + 1, angles_deg, origins_px + (0 if stack.origins_px is None else stack.origins_px)
