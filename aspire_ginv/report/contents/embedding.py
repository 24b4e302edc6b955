"""The pictures that the report shows: particles, several kinds of average, and the mask."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...embedding.averages.sequence import align_frames
from ...embedding.averages.sorting import candidate_neighbourhoods, sort_into_classes
from ...embedding.image_space import ImageSpace
from ...embedding.images.model import DenoisingModel
from ...embedding.kernels.steerable import turned_means
from ...embedding.pipeline import Embedding, Part
from ...images.frame import crop_spectra, frequency_radii, read_spectra, to_images
from ...io.inputs.indices import stack_id
from ...io.inputs.particles import Particles
from ...labels import usual_rows
from ...runtime.threads import spans, thread_map
from ..content import (
    STRIP_LIMIT,
    THUMBNAIL_LIMIT,
    THUMBNAIL_SIZE,
    ClassAverages,
    MaskPicture,
    Report,
    Strip,
    Thumbnails,
)

_LEADING = 3  # coordinates with strips: those that the warnings check
_STRIP_FRAMES = 8  # as many as fit across the page
_PER_FRAME = 200  # particles, which make a readable average
_CLASSES = 24  # a quick look; the time grows with them
_CLASS_SIZE = 40  # particles, on average, at the least
_BLUR_SAMPLES = 9  # σ of the low-pass that makes one noisy particle visible, in Fourier samples


def report_content(
    title: str,
    embedding: Embedding,
    particles: Particles | None,
    labels: np.ndarray | None,
    neighbours: dict[str, np.ndarray],
    settings: dict[str, Any],
    warnings: list[str],
) -> Report:
    spectra = {part.label: part.placement.spectrum.eigenvalues for part in embedding.parts if part.placement}
    report = Report(
        title, embedding.coordinates, embedding.outlier_score, {}, labels, spectra, settings, warnings
    )
    if particles is not None:
        report.stack_id = stack_id(particles.table.rows_digest(), particles.pixels_digest())
    if particles is not None and isinstance(space := embedding.space, ImageSpace):
        report.columns = particles.columns()
        report.thumbnails = _thumbnails(space, particles, neighbours)
        report.classes = _quick_classes(space, neighbours["indices"])
        report.mask = _mask_picture(space, settings)
        parts = sorted((part for part in embedding.parts if part.placement), key=lambda part: -len(part.rows))
        jobs = [
            (part, axis) for part in parts for axis in range(min(_LEADING, embedding.coordinates.shape[1]))
        ]
        report.strips = list(thread_map(lambda job: _strip(space, embedding, *job), jobs[:STRIP_LIMIT]))
    return report


def _thumbnails(space: ImageSpace, particles: Particles, neighbours: dict[str, np.ndarray]) -> Thumbnails:
    rows = np.flatnonzero(neighbours["indices"][:, 0] >= 0)
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:THUMBNAIL_LIMIT])
    side = min(THUMBNAIL_SIZE, space.frame.size_px)
    blur = np.exp(-0.5 * (frequency_radii(side) / _BLUR_SAMPLES) ** 2).astype(np.float32)
    images, averages = np.empty((2, len(rows), side, side), np.float32)

    def draw(span: slice) -> None:
        batch = rows[span]
        spectra = read_spectra(particles, batch, space.frame)
        images[span] = to_images(crop_spectra(spectra, np.arange(len(batch)), side) * blur)
        turns = np.radians(neighbours["angles"][batch]), neighbours["mirrored"][batch]
        means = turned_means(
            space.coded.coefficients, space.model.frequencies, neighbours["indices"][batch], *turns
        )
        averages[span] = space.model.draw(means, side)

    list(thread_map(draw, spans(len(rows), 128)))
    return Thumbnails(rows, images, averages)


def _quick_classes(space: ImageSpace, neighbours: np.ndarray) -> ClassAverages:
    count, metric = int(np.clip(len(neighbours) // _CLASS_SIZE, 2, _CLASSES)), space.rotations
    sorting = sort_into_classes(metric, candidate_neighbourhoods(neighbours, count), count, metric.sides == 2)
    return ClassAverages(sorting.classes, space.model.draw(sorting.averages))


def _mask_picture(space: ImageSpace, settings: dict[str, Any]) -> MaskPicture | None:
    if not isinstance(model := space.model, DenoisingModel):
        return None
    width = f"{settings['diameter']:.0f} Å" if settings["diameter"] else f"{settings['diameter_px']:.0f} px"
    return MaskPicture(model.mean_image, model.diameter_px, width)


def _strip(space: ImageSpace, embedding: Embedding, part: Part, axis: int) -> Strip:
    rows, phi = usual_rows(part.rows, embedding.outlier_score), embedding.coordinates[:, axis]
    frames = align_frames(
        space.rotations, rows, phi[rows], min(_STRIP_FRAMES, max(2, len(rows) // 4)), _PER_FRAME
    )
    pictures = space.model.draw(frames.averages, min(THUMBNAIL_SIZE, space.frame.size_px))
    return Strip(part.label, axis + 1, np.array([phi[members].mean() for members in frames.rows]), pictures)
