"""A stack with its poses, from which sections are read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..images.frame import Frame, input_pixels
from ..io.inputs.stack import Stack
from ..runtime.threads import spans
from .sections import Sections, Window, read_sections

_CHUNK_BYTES = 2**25  # of sections at a time: small beside a run's memory, and many batches for the threads


@dataclass
class Posed:
    """Particles with their `(n, 3, 3)` poses, and `(n, 2)` shifts that add to their recorded origins."""

    stack: Stack
    poses: np.ndarray
    shifts_px: np.ndarray  # in the frame's pixels

    def take(self, rows: np.ndarray) -> Posed:
        return Posed(self.stack.take(rows), self.poses[rows], self.shifts_px[rows])

    def origins_px(self, frame: Frame) -> np.ndarray:
        """`(n, 2)` the recorded origins with the shifts added, in each image's stored pixels."""
        shifts_px = self.shifts_px * frame.pixel / input_pixels(self.stack)[:, None]
        return shifts_px if self.stack.origins_px is None else shifts_px + self.stack.origins_px

    def read(self, window: Window, rows: np.ndarray) -> Sections:
        return read_sections(window, self.stack, rows, self.poses[rows], self.shifts_px[rows])

    def chunks(self, window: Window, rows: np.ndarray) -> Iterator[Sections]:
        length = max(64, _CHUNK_BYTES // (12 * window.lattice.count))
        return (self.read(window, rows[span]) for span in spans(len(rows), length))
