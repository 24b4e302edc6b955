"""A stack with its poses, from which sections are read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..images.frame import Frame, input_pixels
from ..io.inputs.stack import Stack
from ..labels import first_rows
from ..runtime.progress import progress
from ..runtime.threads import spans
from ..runtime.workers import spread_into
from .calibration import Calibration
from .sections import BATCH, Sections
from .window import Window, magnified

_TASK_PIXELS = 2**21  # in one task: few enough for the last cache, and enough to hide Python's own time
_CHUNK_BYTES = 2**25, 2**29


def chunk_bytes(size: int) -> int:
    """Of sections at a time. The larger the grid, the more it takes for a fetched cell to be used again."""
    return int(np.clip(64 * size**3, *_CHUNK_BYTES))


@dataclass
class Posed:
    """Particles with their `(n, 3, 3)` poses, and `(n, 2)` shifts that add to their recorded origins."""

    stack: Stack
    poses: np.ndarray
    shifts_px: np.ndarray  # in the frame's pixels
    conditions: np.ndarray | None = None  # (n,) from 0, where there are several
    calibration: Calibration | None = None  # of those

    def take(self, rows: np.ndarray) -> Posed:
        conditions = None if self.conditions is None else self.conditions[rows]
        return Posed(
            self.stack.take(rows), self.poses[rows], self.shifts_px[rows], conditions, self.calibration
        )

    def rotations(self, poses: np.ndarray) -> np.ndarray:
        """The `(n, 3, 3)` poses of these particles' sections, without any magnification."""
        if self.calibration is not None and self.conditions is not None:
            poses = self.calibration.magnified(poses, self.conditions, -1)
        return magnified(poses, self.stack, -1)

    def origins_px(self, frame: Frame) -> np.ndarray:
        """`(n, 2)` the recorded origins with the shifts added, in each image's stored pixels."""
        shifts_px = self.shifts_px * frame.pixel / input_pixels(self.stack)[:, None]
        return shifts_px if self.stack.origins_px is None else shifts_px + self.stack.origins_px

    def extract(self, window: Window, blank: bool = False) -> Sections:
        """All of a small stack, on this thread. If `blank`, the values are 0 and no image is read."""
        if blank:
            sections = window.blank_sections(self.stack, self.poses)
        else:
            sections = window.extract(self.stack, self.poses, self.shifts_px)
        if self.calibration is None or self.conditions is None:
            return sections
        return self.calibration.applied(window, sections, self.conditions)

    def read(self, window: Window, rows: np.ndarray) -> Sections:
        return self._read(window, rows, "Reading images", _empty_sections(len(rows), window))

    def chunks(self, window: Window, rows: np.ndarray, label: str, blank: bool = False) -> Iterator[Sections]:
        """These rows' sections, in order, some thousands at a time. Each chunk overwrites the one before."""
        length = max(64, chunk_bytes(window.lattice.size) // (12 * window.points.shape[1]))
        room = _empty_sections(min(len(rows), length), window)
        for span in progress(spans(len(rows), length), label):
            yield self._read(window, rows[span], None, room.take(slice(span.stop - span.start)), blank)

    def _read(
        self, window: Window, rows: np.ndarray, label: str | None, out: Sections, blank: bool = False
    ) -> Sections:
        batches = spans(len(rows), int(np.clip(_TASK_PIXELS // window.frame.size_px**2, 1, BATCH)))

        def keep(number: int, part: Sections) -> None:
            span = batches[number]
            out.transfer[span], out.poses[span] = part.transfer, part.poses
            if not blank:
                out.values[span] = part.values

        done = spread_into(keep, _extract, (window, blank), (self.take(rows[span]) for span in batches))
        list(progress(done, label, len(batches)) if label else done)
        return out


@dataclass
class PosedCopies(Posed):
    """Neighbouring rows with one of the `(n,)` originals are an image in several poses, and are read once."""

    originals: np.ndarray = field(kw_only=True)

    @classmethod
    def of(cls, posed: Posed, rows: np.ndarray, rotations: np.ndarray) -> PosedCopies:
        """These rows, with their poses multiplied on the right by `(n, 3, 3)` rotations."""
        own = posed.take(rows)
        return cls(**vars(own) | {"poses": (own.poses @ rotations).astype(np.float32)}, originals=rows)

    def take(self, rows: np.ndarray) -> PosedCopies:
        return PosedCopies(**vars(super().take(rows)), originals=self.originals[rows])

    def extract(self, window: Window, blank: bool = False) -> Sections:
        first, places = first_rows(self.originals)
        sections = super().take(first).extract(window, blank).take(places)
        return sections.posed(sections.poses @ self.poses[first[places]].swapaxes(1, 2) @ self.poses)


def _empty_sections(n: int, window: Window) -> Sections:
    shape = (n, window.points.shape[1])
    return Sections(
        np.zeros(shape, np.complex64), np.empty(shape, np.float32), np.empty((n, 3, 3), np.float32)
    )


def _extract(how: tuple[Window, bool], posed: Posed) -> Sections:
    return posed.extract(*how)
