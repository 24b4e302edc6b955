"""A result of --motion, opened to reconstruct from its particles at any size."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..images.frame import choose_frame
from ..images.masking import Background
from ..io.inputs.particles import Particles
from ..io.inputs.symmetry import recorded_group
from ..io.outputs.maps import read_poses
from ..maps.asymmetry import keeps_symmetry
from ..maps.reading import SectionReader
from ..runtime.threads import serial_blas
from ..volumes.posed import Posed
from ..volumes.sections import Window


class PosedResult(NamedTuple):
    reader: SectionReader
    posed: Posed  # with shifts in the reader's pixels
    group: np.ndarray  # (g, 3, 3)
    symmetric: np.ndarray  # as in `StoredPoses`

    def is_symmetric(self, rows: np.ndarray, halves: np.ndarray, motion: dict[str, Any]) -> bool:
        """Whether these rows keep the symmetry. `halves` is `(n,)` 0 or 1, and `motion` is run.json's."""
        frame, background = self.reader.frame, self.reader.background
        if len(self.group) == 1 or not motion["components"]:
            return True
        cycles = round(2 * background.radius_px * frame.pixel / motion["resolution"])
        with serial_blas():
            return keeps_symmetry(
                Window.tight(frame, background, cycles), self.posed, rows, halves, self.group
            )


def open_posed(
    folder: Path, settings: dict[str, Any], particles: Particles, size_px: int | None
) -> PosedResult:
    """`settings` are run.json's. With no size, maps are at the particles' own pixel size."""
    stored, own = read_poses(folder, len(particles)), choose_frame(particles, settings["size"])
    frame = choose_frame(particles, size_px or int(particles.box_px.max()))
    background = Background(settings["diameter_px"] / 2 / frame.zoom, settings["tilt_share"])
    return PosedResult(
        SectionReader.of(particles, frame, background),
        Posed(particles, stored.rotations, stored.shifts_px * own.pixel / frame.pixel),
        recorded_group(settings).astype(np.float32),
        stored.symmetric,
    )
