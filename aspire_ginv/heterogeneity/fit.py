"""The fitted model, which is saved as fit.npz, and its findings for any particle."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..images.frame import choose_frame
from ..io.inputs.stack import Stack
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import progress
from ..runtime.threads import spans
from ..runtime.workers import spread
from ..volumes.posed import Posed
from ..volumes.sections import BATCH
from ..volumes.symmetry import symmetrise
from ..volumes.window import Window
from .localized.learning import LocalModel
from .modes.model import MotionModel, ParticleFits
from .states.graph import StateGraph
from .states.population import Population
from .subunits.finding import Subunits

_CHUNK = 32 * BATCH  # images between checkpoints
_KEPT_MODES = 6  # the strongest, which settle whether a change keeps the symmetry


class Placed(NamedTuple):
    """What is kept of each particle."""

    coordinates: np.ndarray  # (n, M)
    findings: np.ndarray  # (n, columns) as `Population.findings`
    statistics: np.ndarray  # (n, 5) `junk_statistics`
    poses: np.ndarray  # (n, 3, 3) refined
    shifts_px: np.ndarray  # (n, 2) refined, as in `Posed`
    mates: np.ndarray  # (n,) the element of the group that lays the particle's asymmetry on the others'
    coefficients: np.ndarray  # (n, 2, m) of the modes: their mean over the group, and the rest at that mate


@dataclass(frozen=True)
class MotionFit:
    """Attributes:
    model: the mean, the modes, the noise and the junk.
    population: the states and positions, in the modes' coefficients.
    graph: the coordinates, likewise.
    group: `(g, 3, 3)` the point group, with the identity first.
    asymmetric_mode: the one that differs most between a particle's symmetry mates.
    subunits: if those have states of their own. The population's states are then their patterns.
    local: if a small mask has a box of its own. Its modes then give the likelihoods.
    """

    model: MotionModel
    population: Population
    graph: StateGraph
    group: np.ndarray
    asymmetric_mode: int
    subunits: Subunits | None = None
    local: LocalModel | None = None

    def fit_particles(self, posed: Posed) -> ParticleFits:
        """Of a small stack. With no significant mode the symmetry mates could not differ, so one is taken."""
        fits = self.model.fit(
            posed.extract(self.model.window), self.group[: None if self.model.components else 1]
        )
        return fits if self.local is None else fits._replace(likelihoods=self.local.likelihoods(posed))

    def place(self, posed: Posed, checkpoints: Checkpoints) -> Placed:
        """The pass over all particles."""

        def compute(chunk: slice) -> Placed:
            rows = np.arange(chunk.start, chunk.stop)
            tasks = (posed.take(rows[span]) for span in spans(len(rows), 2 * BATCH))
            return Placed(*map(np.concatenate, zip(*spread(_place_batch, self, tasks))))

        chunks = progress(spans(len(posed.stack), _CHUNK), "Placing the particles")
        parts = [
            checkpoints.remember_record(f"placed-{chunk.start}", Placed, partial(compute, chunk))
            for chunk in chunks
        ]
        return Placed(*map(np.concatenate, zip(*parts)))

    def for_other(self, stack: Stack) -> MotionFit:
        """The same fit, for other particles of the same refinement."""
        window = self.model.window
        frame = choose_frame(stack, window.frame.size_px)
        if frame.size_px != window.frame.size_px or abs(frame.pixel / window.frame.pixel - 1) > 0.01:
            raise InputError(
                f"The images of {stack.name} do not cover the same field as those that were fitted. "
                "Give images of the same box and pixel size."
            )
        local = self.local and self.local.stretched(frame.stretch)
        return replace(self, model=replace(self.model, window=window.on(frame)), local=local)

    def variance_map(self) -> np.ndarray:
        """`(size, size, size)` over the whole frame, of the significant modes."""
        window, modes = self.model.window, self.model.modes[..., self.model.strengths > 0]
        lattice = Window.whole(window.frame, window.background).lattice
        return symmetrise(lattice, (window.to_frame(modes) ** 2).sum(axis=-1), self.group).clip(0)


def _place_batch(fit: MotionFit, posed: Posed) -> Placed:
    likelihoods, statistics, poses, moves = fit.fit_particles(posed)
    grams, overlaps = likelihoods
    means = np.linalg.solve(grams + np.eye(grams.shape[-1]), overlaps[..., None])[..., 0]
    mates, symmetric = means[:, :, fit.asymmetric_mode].argmax(axis=1), means.mean(axis=1)
    coefficients = np.stack([symmetric, means[np.arange(len(mates)), mates] - symmetric], axis=1)
    return Placed(
        fit.graph.place(likelihoods).astype(np.float32),
        fit.population.findings(likelihoods, posed.conditions),
        statistics.astype(np.float32),
        posed.rotations(poses),
        (posed.shifts_px + moves * fit.model.window.voxel_px).astype(np.float32),
        mates.astype(np.int16),
        coefficients[..., :_KEPT_MODES].astype(np.float32),
    )
