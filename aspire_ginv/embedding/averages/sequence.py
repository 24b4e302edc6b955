"""Sort particles into frames along a coordinate, and turn them all into one in-plane frame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.minimum import RotationMetric
from ..kernels.steerable import energies, turn

_ROUNDS = 3  # the first aligns to the next frame, and the others to the frame's own average


class Frames(NamedTuple):
    """For each frame: its particles, and the `steerable.turn` of each."""

    rows: list[np.ndarray]
    angles_rad: list[np.ndarray]
    mirrored: list[np.ndarray]
    averages: np.ndarray  # (frames, q) coefficients


def align_frames(
    metric: RotationMetric, rows: np.ndarray, values: np.ndarray, count: int, most: int
) -> Frames:
    """Cut `rows` into `count` equal runs of their `values`, and align at most `most` of each run.

    The middle frame starts from its most typical particle, and each other frame from its neighbour.
    """
    runs = np.array_split(rows[np.argsort(values, kind="stable")], count)
    runs = [run[:: -(-len(run) // most)] for run in runs]
    frames = Frames(
        runs,
        [np.empty(0)] * count,
        [np.empty(0)] * count,
        np.empty((count, len(metric.frequencies)), np.complex64),
    )
    middle = count // 2
    few = metric.take(runs[middle][:: -(-len(runs[middle]) // 64)])
    typical = few.coefficients[np.median(few.tile(few), axis=1).argmin()]
    for frame in [*range(middle, count), *range(middle - 1, -1, -1)]:
        start = typical if frame == middle else frames.averages[frame + (1 if frame < middle else -1)]
        members, average = metric.take(runs[frame]), start
        for _ in range(_ROUNDS):
            angles, mirrored = _onto(average, members)
            average = turn(members.coefficients, metric.frequencies, angles, mirrored).mean(axis=0)
        # The rounds may have drifted, so turn the whole frame back onto its neighbour.
        drift = _onto(start, RotationMetric(average[None], metric.frequencies, mirrors=False))[0]
        frames.angles_rad[frame], frames.mirrored[frame] = angles + drift, mirrored
        frames.averages[frame] = turn(average[None], metric.frequencies, drift, np.zeros(1, bool))[0]
    return frames


def _onto(reference: np.ndarray, members: RotationMetric) -> tuple[np.ndarray, np.ndarray]:
    unit = reference[None] / np.sqrt(energies(reference).clip(1e-30))
    target = RotationMetric(unit, members.frequencies, mirrors=members.sides == 2)
    return target.correlate(members, np.zeros(len(members), int), np.arange(len(members)))[1:]
