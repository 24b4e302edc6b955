"""The pass over all particles: each one's coordinates, state and positions."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Arrays, Checkpoints
from ...runtime.progress import progress
from ...runtime.threads import spans
from ...runtime.workers import spread
from ...volumes.posed import Posed
from ...volumes.sections import BATCH, Sections
from ..likelihoods import Likelihoods
from ..modes.model import MotionModel
from .graph import StateGraph
from .population import Population

_CHUNK = 32 * BATCH  # images between checkpoints
_KEPT_MODES = 6  # the strongest, which settle whether a change keeps the symmetry


class Placed(NamedTuple):
    """What is kept of each particle."""

    coordinates: np.ndarray  # (n, M)
    findings: np.ndarray  # (n, columns) as `Population.findings`
    statistics: np.ndarray  # (n, 5) `junk_statistics`
    poses: np.ndarray  # (n, 3, 3) refined
    shifts_px: np.ndarray  # (n, 2) refined, as in `Posed`
    turns: np.ndarray  # (n,) the element of the group that lays the particle's asymmetry on the others'
    coefficients: (
        np.ndarray
    )  # (n, 2, m) of the modes: their mean over the group, and the rest after that turn


class StatePlacer(NamedTuple):
    model: MotionModel
    graph: StateGraph
    population: Population
    group: np.ndarray
    asymmetric_mode: int

    def place_all(self, posed: Posed, checkpoints: Checkpoints) -> Placed:
        def compute(chunk: slice) -> Arrays:
            rows = np.arange(chunk.start, chunk.stop)
            tasks = (posed.take(rows[span]) for span in spans(len(rows), 2 * BATCH))
            return Placed(*map(np.concatenate, zip(*spread(_place_batch, self, tasks))))._asdict()

        chunks = progress(spans(len(posed.stack), _CHUNK), "Placing the particles")
        parts = [checkpoints.remember(f"placed-{chunk.start}", partial(compute, chunk)) for chunk in chunks]
        return Placed(*(np.concatenate([part[name] for part in parts]) for name in Placed._fields))


def _place_batch(placer: StatePlacer, posed: Posed) -> Placed:
    window = placer.model.window
    sections = Sections(*window.cut(posed.stack, posed.shifts_px), posed.poses.copy())
    (grams, overlaps), statistics, poses, moves = placer.model.fit(sections, placer.group)
    means = np.linalg.solve(grams + np.eye(grams.shape[-1]), overlaps[..., None])[..., 0]
    turns, symmetric = means[:, :, placer.asymmetric_mode].argmax(axis=1), means.mean(axis=1)
    coefficients = np.stack([symmetric, means[np.arange(len(turns)), turns] - symmetric], axis=1)
    likelihoods = Likelihoods(grams, overlaps)
    return Placed(
        placer.graph.place(likelihoods).astype(np.float32),
        placer.population.findings(likelihoods),
        statistics.astype(np.float32),
        poses,
        (posed.shifts_px + moves * window.voxel_px).astype(np.float32),
        turns.astype(np.int16),
        coefficients[..., :_KEPT_MODES].astype(np.float32),
    )
