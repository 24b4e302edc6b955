"""Particle images up to their whole pose, so that what remains is the molecule's state."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..embedding.graph.euclidean import EuclideanMetric
from ..embedding.graph.metric import Metric
from ..embedding.image_space import CONTRAST
from ..embedding.warm_up import compiling_the_modes
from ..errors import InputError
from ..images.frame import choose_frame
from ..io.inputs.poses import recorded_poses
from ..io.inputs.stack import Stack
from ..poses.consensus import PosedSpace
from ..runtime.checkpoints import Arrays, Checkpoints
from ..runtime.progress import stage
from ..runtime.threads import serial_blas
from ..volumes.posed import Posed
from ..volumes.symmetry import spread_over_group
from .modes.model import MotionModel
from .states.crossfit import CrossFit
from .states.graph import StateGraph
from .states.learning import learn_states
from .states.placing import Placed, StatePlacer
from .states.population import Population, Table

SAMPLE_BYTES = 4e8  # some 80,000 particles, beyond which the modes gain little
_SYMMETRIC_ROWS = 20_000  # a smaller sample is expanded to about this many by symmetry
_GRAPH_PARTICLES, _GRAPH_POSES = 6000, 40_000  # twenty or more for each node of the graph


class MotionSpace(PosedSpace):
    """Attributes:
    weighed: the cross-fitted likelihoods, whose rows are the stack's.
    findings: each particle's columns of embedding.csv, from `state` on.
    """

    model: MotionModel
    weighed: CrossFit
    graph: StateGraph
    population: Population
    placed: Placed
    findings: Table

    def fit(self, items: Stack, checkpoints: Checkpoints) -> tuple[Metric, np.ndarray | None]:
        with serial_blas(), compiling_the_modes():
            self.prepare(checkpoints)
            arrays = checkpoints.remember("modes", lambda: self._learn(checkpoints.within("modes")))
            self.model, self.weighed = (
                MotionModel.from_arrays(self.window, arrays),
                CrossFit.from_arrays(arrays),
            )
            with stage("states"):
                weighed, count = self.weighed, self.settings.states
                self.population = Population.fit(weighed.likelihoods, weighed.basis, weighed.structure, count)
            with stage("graph"):
                self._placer = self._fit_graph()
                self.graph = self._placer.graph
            with stage("placing"):
                self.placed = self._placer.place_all(self.posed, checkpoints)
                self.findings = self._findings()
                self.population = self.population.counted(self.findings)
        return EuclideanMetric(self.placed.coordinates), None

    def measure(self, items: Any) -> Metric:
        if (
            not isinstance(items, Stack)
            or (poses := recorded_poses(items)) is None
            or not self.keeps_given_poses
        ):
            raise InputError(
                "New particles can be placed only if they and the fitted ones came with poses, from one "
                "refinement. Fit them all together instead."
            )
        frame = choose_frame(items, self.frame.size_px)
        if frame.size_px != self.frame.size_px or abs(frame.pixel / self.frame.pixel - 1) > 0.01:
            raise InputError(
                f"The images of {items.name} do not cover the same field as those that were fitted. "
                "Give images of the same box and pixel size."
            )
        model = replace(self.model, window=replace(self.window, frame=frame))
        posed = Posed(items, poses, np.zeros((len(items), 2), np.float32))
        with serial_blas():
            return EuclideanMetric(
                self._placer._replace(model=model).place_all(posed, Checkpoints()).coordinates
            )

    def nuisances(self) -> dict[str, np.ndarray]:
        return {CONTRAST: self.placed.statistics[:, 0]}

    def _learn(self, checkpoints: Checkpoints) -> Arrays:
        window, seed, group = self.window, self.settings.seed, self.point_group
        most = int(SAMPLE_BYTES / (12 * window.lattice.count))
        rows = self._sample(most)
        with stage("read"):
            sections = self.posed.read(window, rows)
        if len(group) > 1:
            copies = min(most, _SYMMETRIC_ROWS) // len(rows)
            places, poses = spread_over_group(sections.poses, group, copies, np.random.default_rng(seed))
            sections, rows = sections.take(places).posed(poses), rows[places]
        owners = np.unique(self.owners[rows], return_inverse=True)[1]
        focus = None if self.focus is None else window.from_frame(self.focus).clip(0, 1)
        found, trusted = self._given is None, not self.ctf_failed
        model, weighed = learn_states(
            window, sections, owners, group, focus, found, trusted, seed, checkpoints
        )
        return model.to_arrays() | weighed._replace(rows=rows[weighed.rows]).to_arrays()

    def _fit_graph(self) -> StatePlacer:
        likelihoods = self.weighed.likelihoods
        group = self.point_group[: likelihoods.grams.shape[1]]
        some = likelihoods.thinned(min(_GRAPH_PARTICLES, _GRAPH_POSES // len(group)))
        graph = StateGraph.fit(some, self.dimensions, self.settings.seed)
        return StatePlacer(
            self.model, graph, self.population, group, int(some.overlaps.var(axis=1).mean(axis=0).argmax())
        )

    def _findings(self) -> Table:
        """A particle that shaped the modes would look too sure, so it gets what the other folds say of it."""
        columns = self.placed.findings
        columns[self.weighed.rows] = self.population.findings(self.weighed.likelihoods)
        columns[self.model.junk.is_junk(self.placed.statistics), :2] = np.nan
        return dict(zip(self.population.finding_names, columns.T))
