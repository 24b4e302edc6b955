"""A stack with its poses, from which sections are read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..inputs.stack import Stack
from ..runtime.threads import spans
from .sections import Sections, Window, read_sections

_CHUNK_BYTES = 2**25


@dataclass
class Posed:
    """Particles with their `(n, 3, 3)` poses, and `(n, 2)` shifts that add to their recorded origins."""

    stack: Stack
    poses: np.ndarray
    shifts_px: np.ndarray  # in the frame's pixels

    def read(self, window: Window, rows: np.ndarray) -> Sections:
        return read_sections(window, self.stack, rows, self.poses[rows], self.shifts_px[rows])

    def chunks(self, window: Window, rows: np.ndarray) -> Iterator[Sections]:
        length = max(64, _CHUNK_BYTES // (12 * window.lattice.count))
        return (self.read(window, rows[span]) for span in spans(len(rows), length))
