"""The images that a model is learnt from, read once and held as spectra."""

from __future__ import annotations

import numpy as np

from ..io.inputs.stack import Stack
from ..runtime.progress import progress
from ..runtime.threads import spans, thread_map
from ..runtime.workers import spread_into
from .extent import Extent, find_extent
from .frame import Frame, comparable_spectra, random_rows, read_cropped, recorded_centres
from .masking import Background, fit_background

BATCH = 128  # images that a thread reads at once, which bounds the memory of large boxes
GLANCE = 1500  # images that are enough to measure the particle
_TILTS = 500  # images, from which only one share is estimated


def read_sample(
    stack: Stack, rows: np.ndarray, frame: Frame, radius_px: float | None, tips: bool = False
) -> tuple[np.ndarray, Extent, Background]:
    """`frame.read_spectra` of these rows, the extent of the particles as picked, and their background.

    Background planes are fitted beyond `radius_px`, or if that is None, beyond the extent. For `tips`,
    see `find_extent`.
    """
    n, size, batches = len(rows), frame.size_px, spans(len(rows), BATCH)
    spectra = np.empty((n, size, size // 2 + 1), np.complex64)
    # The planes wait for the extent. Until then, each image lies in the place of its spectrum.
    images = spectra.view(np.float32)[:, :, :size]

    def keep(number: int, part: np.ndarray) -> None:
        images[batches[number]] = part

    done = spread_into(keep, _read_batch, frame, (stack.take(rows[span]) for span in batches))
    list(progress(done, "Reading images", len(batches)))

    glance = random_rows(images, GLANCE)
    corners = Background(size / 2)
    extent = find_extent(
        lambda some: comparable_spectra(images[some], stack, rows[some], frame, corners), glance, size, tips
    )
    few = glance[:_TILTS]
    centres_px = recorded_centres(stack, rows[few], frame)
    background = fit_background(images[few], radius_px or extent.radius_px, centres_px)

    def transform(span: slice) -> None:
        spectra[span] = comparable_spectra(images[span].copy(), stack, rows[span], frame, background)

    list(thread_map(transform, batches))
    return spectra, extent, background


def _read_batch(frame: Frame, stack: Stack) -> np.ndarray:
    return read_cropped(stack, np.arange(len(stack)), frame)
