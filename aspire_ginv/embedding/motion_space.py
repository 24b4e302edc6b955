"""Particle images up to their whole pose, so that what remains is the molecule's state."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..graph.euclidean import EuclideanMetric
from ..graph.likelihoods import StateGraph
from ..graph.metric import Metric
from ..images.frame import choose_frame
from ..inputs.poses import recorded_poses
from ..inputs.stack import Stack
from ..modes.model import MotionModel, learn_motion
from ..runtime.checkpoints import Arrays, Checkpoints
from ..runtime.progress import progress, stage
from ..runtime.threads import serial_blas, spans, thread_map
from ..runtime.workers import spread
from ..volumes.posed import Posed
from ..volumes.sections import BATCH, Sections
from ..volumes.symmetry import spread_over_group
from .image_space import CONTRAST
from .posed_space import PosedSpace

SAMPLE_BYTES = 4e8
_SYMMETRIC_ROWS = 20_000  # a smaller sample is expanded to about this many by symmetry
_GRAPH_PARTICLES, _GRAPH_POSES = 6000, 40_000
_CHUNK = 128 * BATCH  # images between checkpoints


class States(NamedTuple):
    """What is kept of each particle."""

    coordinates: np.ndarray  # (n, M)
    traits: np.ndarray  # (n, 5) for `volumes.junk`
    poses: np.ndarray  # (n, 3, 3) refined
    shifts_px: np.ndarray  # (n, 2) refined, as in `Posed`
    turns: np.ndarray  # (n,) the element of the group that lays the particle's asymmetry on the others'
    amounts: np.ndarray  # (n, 2, m) of the modes: their mean over the group, and the rest after that turn


class _Coder(NamedTuple):
    model: MotionModel
    graph: StateGraph
    group: np.ndarray
    asymmetric_mode: int


class MotionSpace(PosedSpace):
    model: MotionModel
    graph: StateGraph
    states: States

    def fit(self, items: Stack, checkpoints: Checkpoints) -> tuple[Metric, np.ndarray | None]:
        with serial_blas():
            self.prepare(checkpoints)
            with stage("modes"):
                arrays = checkpoints.remember("modes", lambda: self._learn().to_arrays())
                self.model = MotionModel.from_arrays(self.window, arrays)
            with stage("graph"):
                self._coder = self._fit_graph()
                self.graph = self._coder.graph
            with stage("states"):
                self.states = _code(self._coder, self.posed, checkpoints)
        return EuclideanMetric(self.states.coordinates), None

    def measure(self, items: Any) -> Metric:
        if not isinstance(items, Stack) or (poses := recorded_poses(items)) is None or self._given is None:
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
            return EuclideanMetric(_code(self._coder._replace(model=model), posed, Checkpoints()).coordinates)

    def nuisances(self) -> dict[str, np.ndarray]:
        return {CONTRAST: self.states.traits[:, 0]}

    def _learn(self) -> MotionModel:
        window, seed = self.window, self.settings.seed
        most = int(SAMPLE_BYTES / (12 * window.lattice.count))
        rows = self._sample(most)
        sections = self.posed.read(window, rows)
        owners = np.unique(self.owners[rows], return_inverse=True)[1]
        if len(self.point_group) > 1:
            copies = min(most, _SYMMETRIC_ROWS) // len(rows)
            places, poses = spread_over_group(
                sections.poses, self.point_group, copies, np.random.default_rng(seed)
            )
            sections, owners = sections.take(places).posed(poses), owners[places]
        focus = None if self.focus is None else window.from_frame(self.focus).clip(0, 1)
        return learn_motion(window, sections, owners, focus, self._given is None, seed)

    def _fit_graph(self) -> _Coder:
        model, group = self.model, self.point_group
        rows = self._sample(min(_GRAPH_PARTICLES, _GRAPH_POSES // len(group)))
        sections = self.posed.read(self.window, rows)
        parts = thread_map(
            lambda span: model.weigh(sections.take(span), group).evidence, spans(len(sections), BATCH)
        )
        grams, overlaps = map(np.concatenate, zip(*parts))
        graph = StateGraph.fit(grams, overlaps, self.dimensions, self.settings.seed)
        return _Coder(model, graph, group, int(overlaps.var(axis=1).mean(axis=0).argmax()))


def _code(coder: _Coder, posed: Posed, checkpoints: Checkpoints) -> States:
    def compute(chunk: slice) -> Arrays:
        batches = (
            np.arange(chunk.start, chunk.stop)[span] for span in spans(chunk.stop - chunk.start, 2 * BATCH)
        )
        tasks = (Posed(posed.stack.take(rows), posed.poses[rows], posed.shifts_px[rows]) for rows in batches)
        return States(*map(np.concatenate, zip(*spread(_states_of, coder, tasks))))._asdict()

    chunks = progress(spans(len(posed.stack), _CHUNK), "Placing the particles")
    parts = [checkpoints.remember(f"states-{chunk.start}", partial(compute, chunk)) for chunk in chunks]
    return States(*(np.concatenate([part[name] for part in parts]) for name in States._fields))


def _states_of(coder: _Coder, posed: Posed) -> States:
    model, window = coder.model, coder.model.window
    sections = Sections(*window.cut(posed.stack, posed.shifts_px), posed.poses.copy())
    (grams, overlaps), traits, poses, moves = model.weigh(sections, coder.group)
    amounts = np.linalg.solve(grams + np.eye(grams.shape[-1]), overlaps[..., None])[..., 0]
    turns = amounts[:, :, coder.asymmetric_mode].argmax(axis=1)
    shifts_px = (posed.shifts_px + moves * window.voxel_px).astype(np.float32)
    coordinates = coder.graph.place(grams, overlaps).astype(np.float32)
    symmetric = amounts.mean(axis=1)
    parts = np.stack([symmetric, amounts[np.arange(len(turns)), turns] - symmetric], axis=1)
    return States(coordinates, traits, poses, shifts_px, turns, parts.astype(np.float32))
