"""Aligned, CTF-corrected averages of the images themselves, along a coordinate."""

from __future__ import annotations

import numpy as np

from ...images.frame import Frame
from ...io.inputs.stack import Stack
from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress
from ...runtime.threads import spans, thread_map
from ..images.model import DenoisingModel
from ..kernels.minimum import RotationMetric
from .preparing import Aperture
from .sequence import Frames, align_frames
from .summing import AlignedSums, Share

MOST_PER_FRAME = 1000  # so that a movie of a million particles reads only some thousands


def average_frames(
    stack: Stack,
    values: np.ndarray,
    count: int,
    frame: Frame,
    reach_px: float,
    mirrors: bool,
    diameter_px: float | None = None,
) -> np.ndarray:
    """`(count, size, size)` averages of equal runs of the `(n,)` values. Each needs two images or more.

    Lengths are in the frame's pixels. Without `diameter_px`, it is found from the data.
    """
    model, coded = DenoisingModel.fit(stack, frame, reach_px, 0, Checkpoints(), diameter_px)
    metric = RotationMetric(coded.coefficients, model.frequencies, mirrors)
    frames = align_frames(metric, np.arange(len(stack)), values, count, MOST_PER_FRAME)
    return _sum_frames(stack, model, coded.offsets_px, frames).averages(one_filter=True)


def _sum_frames(stack: Stack, model: DenoisingModel, offsets_px: np.ndarray, frames: Frames) -> AlignedSums:
    aperture = Aperture.of(model, model.frame)
    sums = AlignedSums(aperture, len(frames.rows))
    numbers = np.repeat(range(len(frames.rows)), [*map(len, frames.rows)])
    rows, angles_rad, mirrored = map(np.concatenate, (frames.rows, frames.angles_rad, frames.mirrored))

    def measure(span: slice) -> list[Share]:
        weighted = aperture.read(stack.take(rows[span]), offsets_px[rows[span]])
        signs = model.cleaning.apply(model.read(stack, rows[span]))
        weighted.spectra[signs < 0] *= -1
        return sums.measure(weighted, numbers[span], angles_rad[span], mirrored[span])

    batches = spans(len(rows), 128)
    for measured in progress(thread_map(measure, batches), "Averaging", len(batches)):
        sums.add(measured)
    return sums
