"""What a command is given: particles or point sets with the groups of --by, and how to run."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..io.inputs.grouping import about_class_numbers, group_labels
from ..io.inputs.particles import Particles, read_particles
from ..io.inputs.structures import holds_points, read_points
from ..io.inputs.symmetry import symmetry_name
from ..runtime.progress import stage
from ..settings import Settings


@dataclass
class Input:
    path: Path
    items: Particles | np.ndarray
    by: str | None = None
    labels: np.ndarray | None = None

    @property
    def particles(self) -> Particles | None:
        return self.items if isinstance(self.items, Particles) else None


class RunOptions(NamedTuple):
    """What changes no finding. `size_px` is the box of any maps, which the user gives by `size_flag`."""

    scheduler: str | None = None
    overwrite: bool = False
    size_px: int | None = None
    size_flag: str = "--size"


def open_input(
    path: Path,
    datadir: Path | None,
    passthrough: Path | None,
    pixel_size: float | None,
    phase_flipped: bool,
    by: str | None,
    settings: Settings,
) -> Input:
    if settings.symmetry is not None:
        symmetry_name(settings.symmetry)
    with stage("open"):
        if holds_points(path):
            given = {
                "--datadir": datadir,
                "--passthrough": passthrough,
                "--pixel-size": pixel_size is not None,
                "--phase-flipped": phase_flipped,
                "--by": by,
            }
            for flag in filter(given.get, given):
                raise InputError(f"{path} holds point sets, and {flag} is for images. Leave it out.")
            return Input(path, read_points(path))
        particles = read_particles(
            path, datadir=datadir, passthrough=passthrough, phase_flipped=phase_flipped, pixel_size=pixel_size
        )
        if by is None:
            return Input(path, particles)
        labels = group_labels(particles, by, mirrors=settings.group == "o2", symmetry=settings.symmetry)
        if by == "class":
            particles.warnings += about_class_numbers(particles)
        return Input(path, particles, by, labels)
