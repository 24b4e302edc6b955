"""Images spread over any number of files, in any order."""

from __future__ import annotations

import os
from dataclasses import dataclass, field

import numpy as np

from ...labels import factorize
from .stack import Ctf, SmallCopies, Stack, check_finite
from .stack_file import StackFile


@dataclass(eq=False, repr=False)
class FileStack(Stack):
    """A file is open only while it is read, and none is mapped into memory.

    Attributes:
        stack_of_row: `(n,)` index into `stacks`.
        image_of_row: `(n,)` place in that file, from 0.
        rows: `(n,)` row of the input, from 0, for messages.
    """

    name: str
    stacks: list[StackFile]
    stack_of_row: np.ndarray
    image_of_row: np.ndarray
    rows: np.ndarray
    pixel_angstrom: np.ndarray | None = None
    ctf: Ctf | None = None
    origins_px: np.ndarray | None = None
    signs: np.ndarray | None = None
    small_copies: SmallCopies | None = None
    box_px: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.box_px = np.array([stack.box_px for stack in self.stacks], int)[self.stack_of_row]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"small_copies": None}  # they stay with this process

    def read(self, indices: np.ndarray) -> np.ndarray:
        indices = np.asarray(indices, np.intp)
        if not len(indices):
            return np.empty((0, self.box_px[0], self.box_px[0]), np.float32)
        boxes = self.box_px[indices]
        if (boxes != boxes[0]).any():
            raise ValueError("images that are read together must share one box")
        stacks, images = self.stack_of_row[indices], self.image_of_row[indices]
        out = np.empty((len(indices), boxes[0], boxes[0]), np.float32)
        order = np.lexsort((images, stacks))
        for places in np.split(order, np.flatnonzero(np.diff(stacks[order])) + 1):
            self.stacks[stacks[places[0]]].read_into(out, places, images[places])
        check_finite(out, lambda i: self._describe(indices[i]))
        return out

    def expect(self, indices: np.ndarray) -> None:
        stacks = self.stack_of_row[indices]
        for stack in np.unique(stacks):
            self.stacks[stack].expect(self.image_of_row[indices][stacks == stack])

    def take(self, indices: np.ndarray) -> FileStack:
        used, stack_of_row = np.unique(self.stack_of_row[indices], return_inverse=True)
        return FileStack(
            self.name,
            [self.stacks[i] for i in used],
            stack_of_row,
            self.image_of_row[indices],
            self.rows[indices],
            *self._known_about(indices),
            None if self.signs is None else self.signs[indices],
            self.small_copies,
        )

    def image_ids(self) -> np.ndarray:
        # A table may spell one file in several ways.
        _, files = factorize(os.path.realpath(stack.path) for stack in self.stacks)
        return files[self.stack_of_row] * (self.image_of_row.max() + 1) + self.image_of_row

    def _describe(self, i: int) -> str:
        path = self.stacks[self.stack_of_row[i]].path
        return (
            f"{self.name}, row {self.rows[i] + 1} (index {self.rows[i]}): "
            f"image {self.image_of_row[i] + 1} of {path}"
        )
