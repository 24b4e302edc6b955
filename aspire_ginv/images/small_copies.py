"""Large images are read and Fourier-cropped once, however many stages need them.

A copy equals the crop that it stands for, bit for bit, so no result depends on how many are kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..io.inputs.file_stack import FileStack
from ..io.inputs.stack import Stack
from ..runtime.scratch import ScratchArrays, scratch_budget_bytes
from .frame import Frame, crop, input_pixels, read_batches


@contextmanager
def keeping_small_copies(stack: FileStack, frame: Frame, sample: tuple[Frame, np.ndarray]) -> Iterator[None]:
    """Inside, `read_cropped` of the stack, or of any part taken from it, keeps what it makes.

    That is every row in `frame`, and the rows of a `sample` in a frame of its own.
    """
    if frame.size_px >= stack.box_px.max() or stack.small_copies is not None:
        yield
        return
    stack.small_copies = copies = _Copies(stack, frame, sample)
    try:
        yield
    finally:
        stack.small_copies = None
        copies.close()


class _Copies:
    """An `inputs.stack.SmallCopies`."""

    def __init__(self, stack: FileStack, frame: Frame, sample: tuple[Frame, np.ndarray]) -> None:
        self.frame, (memory_bytes, disk_bytes) = frame, scratch_budget_bytes()
        signs = np.ones(len(stack)) if stack.signs is None else stack.signs
        images = np.unique(stack.image_ids() + 1j * signs * input_pixels(stack), return_inverse=True)[1]
        # For each frame, the number of every input row's copy, or -1. Rows that name one image share it.
        self._kept: dict[Frame, tuple[np.ndarray, ScratchArrays]] = {}
        wanted = {sample[0]: sample[1], frame: np.arange(len(stack))}
        for own, rows in wanted.items():
            distinct, numbers = np.unique(images[rows]), np.full(stack.rows.max() + 1, -1)
            numbers[stack.rows] = np.where(np.isin(images, distinct), np.searchsorted(distinct, images), -1)
            needed = 4 * own.size_px**2 * len(distinct)
            in_memory = min(needed, memory_bytes if own == frame else memory_bytes // 2)
            on_disk = min(needed - in_memory, disk_bytes if own == frame else disk_bytes // 2)
            memory_bytes, disk_bytes = memory_bytes - in_memory, disk_bytes - on_disk
            self._kept[own] = numbers, ScratchArrays(len(distinct), (own.size_px,) * 2, in_memory, on_disk)

    def read(self, stack: Stack, indices: np.ndarray, frame: Frame) -> np.ndarray:
        assert isinstance(stack, FileStack)
        out = np.empty((len(indices), frame.size_px, frame.size_px), np.float32)
        rows, missing = stack.rows[indices], np.arange(len(indices))
        if frame in self._kept:
            numbers, arrays = self._kept[frame]
            missing = arrays.get(numbers[rows], out)
        for places, images, pixel in read_batches(stack, indices[missing]):
            places = missing[places]
            small = crop(images, pixel, frame)
            if len(places) == len(indices):
                out = small
            else:
                out[places] = small
            for own, (numbers, arrays) in self._kept.items():
                if (wanted := arrays.would_keep(numbers[rows[places]])).any():
                    copies = small[wanted] if own == frame else crop(images[wanted], pixel, own)
                    arrays.put(numbers[rows[places]][wanted], copies)
        return out

    def close(self) -> None:
        for _, arrays in self._kept.values():
            arrays.close()
