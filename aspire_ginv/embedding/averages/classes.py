"""2D class averages of a whole stack: learnt from a sample, and then summed in one pass over every image."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...images.frame import Frame, choose_frame
from ...io.inputs.stack import Stack
from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress
from ...runtime.threads import serial_blas, spans, thread_map
from ..images.model import DenoisingModel
from ..kernels.minimum import RotationMetric
from .polar import PolarGrid
from .posing import Poses, References, Rings
from .preparing import Aperture, Comparison
from .refining import Refinement
from .sorting import angles_onto_averages, candidate_neighbourhoods, largest_first, sort_into_classes
from .summing import AlignedSums, Share

_LARGEST_SIZE_PX = 128  # bounds the time and memory; classes are aligned on far coarser rings
_SAMPLE_PER_CLASS = 200  # particles, which make a readable average
_SAMPLE_RANGE = (6000, 20_000)  # the sample stays in memory, and is matched in every round
_BATCH = 256  # images that a thread reads at once, so that the stack is never in memory
_STREAMED_MATCHES = 2  # the second finds the class and angle at the first one's shift


class Classes(NamedTuple):
    """Each particle, moved by -offset after any recorded origin and then turned, lies on its class."""

    frame: Frame
    averages: np.ndarray  # (classes, size, size), the largest class first
    numbers: np.ndarray  # (n,) from 0
    angles_rad: np.ndarray  # (n,) as for `steerable.turn`
    offsets_px: np.ndarray  # (n, 2) (x, y) in the frame's pixels


@dataclass
class _Sample:
    rows: np.ndarray  # (m,) sorted
    model: DenoisingModel
    offsets_px: np.ndarray  # (m, 2) that the model found, in its own pixels
    poses: Poses


def average_classes(stack: Stack, neighbours: np.ndarray, count: int, embedded: Comparison) -> Classes:
    """`count` classes, seeded by an embedding's `(n, K)` neighbours.

    No image is mirrored, since RELION could not say so: the two sides of a view get a class each.
    """
    sample = _sorted_sample(stack, neighbours, count, embedded)
    frame = choose_frame(stack, max(_LARGEST_SIZE_PX, embedded.frame.size_px))
    zoom = embedded.frame.pixel / frame.pixel
    aperture = Aperture.of(sample.model, frame)
    grid = PolarGrid(frame.size_px, aperture.outer_diameter_px)
    rings = _read_rings(stack.take(sample.rows), sample.offsets_px * zoom, aperture, grid)
    with serial_blas():
        references = Refinement(grid, rings, sample.poses, count, embedded.reach_px * zoom).run()
    del rings
    poses, sums = _sum_everyone(stack, sample, references, aperture, grid)
    numbers, order = largest_first(poses.classes)
    return Classes(frame, sums.averages(one_filter=False)[order], numbers, poses.angles_rad, poses.shifts_px)


def _sorted_sample(stack: Stack, neighbours: np.ndarray, count: int, embedded: Comparison) -> _Sample:
    """The seeds' particles and others at random, centred, and in their first classes."""
    neighbourhoods = candidate_neighbourhoods(neighbours, count)
    priority = np.random.default_rng(0).random(len(stack))
    priority[neighbourhoods[neighbourhoods >= 0]] = -1
    size = max(int(np.clip(_SAMPLE_PER_CLASS * count, *_SAMPLE_RANGE)), int((priority < 0).sum()))
    rows = np.sort(np.argsort(priority)[:size])
    neighbourhoods = np.where(neighbourhoods < 0, -1, rows.searchsorted(neighbourhoods))
    model, coded = DenoisingModel.fit(
        stack.take(rows), embedded.frame, embedded.reach_px, 0, Checkpoints(), embedded.diameter_px
    )
    metric = RotationMetric(coded.coefficients, model.frequencies, embedded.mirrors)
    sorting = sort_into_classes(metric, neighbourhoods, count, mirrors=False)
    poses = Poses(sorting.classes, angles_onto_averages(metric, sorting), np.zeros((len(rows), 2)))
    return _Sample(rows, model, coded.offsets_px, poses)


def _read_rings(stack: Stack, offsets_px: np.ndarray, aperture: Aperture, grid: PolarGrid) -> Rings:
    n, mask = len(stack), aperture.mask()
    rings = Rings(
        np.empty((n, grid.spokes, len(grid.radii)), np.complex64), np.empty((n, len(grid.radii)), np.float32)
    )

    def read(span: slice) -> None:
        weighted = aperture.read(stack.take(np.arange(span.start, span.stop)), offsets_px[span])
        rings.samples[span], rings.transfers[span] = Rings.of(weighted, mask, grid)

    batches = spans(n, _BATCH)
    list(progress(thread_map(read, batches), "Reading images", len(batches)))
    return rings


def _sum_everyone(
    stack: Stack, sample: _Sample, references: References, aperture: Aperture, grid: PolarGrid
) -> tuple[Poses, AlignedSums]:
    """Poses of the whole stack, whose shifts include the first centring, and the classes' sums."""
    n, zoom = len(stack), sample.model.frame.pixel / aperture.frame.pixel
    poses = Poses(np.full(n, -1), np.zeros(n), np.zeros((n, 2)))
    sums = AlignedSums(aperture, references.count)
    poses.put(sample.rows, sample.poses)
    poses.shifts_px[sample.rows] += sample.offsets_px * zoom

    def measure(rows: np.ndarray) -> list[Share]:
        if len(new := rows[poses.classes[rows] < 0]):
            poses.put(new, _pose_afresh(stack.take(new), sample.model, references, aperture, grid))
        weighted = aperture.read(stack.take(rows), poses.shifts_px[rows])
        return sums.measure(weighted, poses.classes[rows], poses.angles_rad[rows], np.zeros(len(rows), bool))

    batches = [np.arange(span.start, span.stop) for span in spans(n, _BATCH)]
    for measured in progress(thread_map(measure, batches), "Averaging", len(batches)):
        sums.add(measured)
    return poses, sums


def _pose_afresh(
    stack: Stack, model: DenoisingModel, references: References, aperture: Aperture, grid: PolarGrid
) -> Poses:
    offsets_px = model.code_batch(stack).offsets_px * model.frame.pixel / aperture.frame.pixel
    rings = Rings.of(aperture.read(stack, offsets_px), aperture.mask(), grid)
    shifts_px = np.zeros((len(stack), 2))
    for _ in range(_STREAMED_MATCHES):
        classes, angles_rad, shifts_px = references.match(rings, shifts_px).poses
    return Poses(classes, angles_rad, offsets_px + shifts_px)
