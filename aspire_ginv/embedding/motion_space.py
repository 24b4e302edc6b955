"""Particle images up to their whole pose, so that what remains is the molecule's state."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..graph.euclidean import EuclideanMetric
from ..graph.metric import Metric
from ..graph.states import StateGraph
from ..images.frame import choose_frame
from ..images.sample import GLANCE, read_sample
from ..inputs.focus import read_focus
from ..inputs.poses import recorded_poses
from ..inputs.stack import Stack
from ..inputs.symmetry import point_group
from ..runtime.checkpoints import Arrays, Checkpoints
from ..runtime.progress import progress, stage
from ..runtime.threads import serial_blas, spans, thread_map
from ..runtime.workers import spread
from ..settings import Settings
from ..volumes.maps import Posed
from ..volumes.model import MotionModel, learn_motion
from ..volumes.search.driver import Agreed, PoseSearch
from ..volumes.sections import BATCH, Sections, Window
from ..volumes.symmetry import spread_over_group
from .image_space import CONTRAST
from .lengths import given_diameter_px, shift_reach_px
from .space import Space

FEWEST_PARTICLES = 200
SAMPLE_BYTES = 4e8
_SMALLEST_BOX_PX = 16
_CYCLES_PER_PX = 0.25  # across the particle, for each pixel of --size
_FEWEST_CYCLES = 16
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


class MotionSpace(Space):
    window: Window
    posed: Posed
    model: MotionModel
    graph: StateGraph
    states: States
    search: Agreed | None = None  # where the poses were found

    def __init__(self, stack: Stack, settings: Settings, dimensions: int) -> None:
        if (count := len(np.unique(stack.image_ids()))) < FEWEST_PARTICLES:
            raise InputError(
                f"Too few particles for --motion: {stack.name} holds {count:,}, and {FEWEST_PARTICLES} is "
                "the least. Real data need thousands. Give more, or leave --motion out."
            )
        self.settings, self.dimensions, self.frame = settings, dimensions, choose_frame(stack, settings.size)
        if self.frame.size_px < _SMALLEST_BOX_PX:
            raise InputError(
                f"--motion needs a box of {_SMALLEST_BOX_PX} px or more, and {stack.name} would be "
                f"{self.frame.size_px} px across. Check --size and the pixel sizes."
            )
        self.symmetry = stack.symmetry_given(settings.symmetry) or "C1"
        self.group, self.point_group = "so3", point_group(self.symmetry).astype(np.float32)
        self.focus = None if settings.mask is None else read_focus(settings.mask, stack)
        self._given = None if settings.find_poses else recorded_poses(stack)
        self._stack, self._diameter_px = stack, given_diameter_px(stack, settings, self.frame)
        if settings.max_shift and self._given is not None:
            raise InputError(
                f"--max-shift is for finding poses, and {stack.name} has them. Leave it out, or add "
                "--find-poses."
            )
        self._reach_px = shift_reach_px(stack, settings, self.frame)
        self.item_bytes = 400

    def fit(self, items: Stack, checkpoints: Checkpoints) -> tuple[Metric, np.ndarray | None]:
        with serial_blas():
            self.window = self._choose_window()
            self.posed = self._pose(checkpoints)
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

    def settings_used(self) -> dict[str, Any]:
        mask, diameter_px = self.settings.mask, 2 * self.window.background.radius_px
        return {
            "kernel": "integral",
            "motion": True,
            "size": self.frame.size_px,
            "diameter": None if self._stack.pixel_angstrom is None else diameter_px * self.frame.pixel,
            "diameter_px": diameter_px * self.frame.zoom,
            "tilt_share": self.window.background.tilt_share,
            "symmetry": self.symmetry,
            "mask": None if mask is None else str(mask),
            "find_poses": self._given is None,
        }

    def nuisances(self) -> dict[str, np.ndarray]:
        return {CONTRAST: self.states.traits[:, 0]}

    def _choose_window(self) -> Window:
        """The mask and background of the 2D embedding, widened to take in all of a focus."""
        frame, radius_px = self.frame, self._diameter_px and self._diameter_px / 2
        background = read_sample(self._stack, self._sample(GLANCE), frame, radius_px)[2]
        radius_px = background.radius_px
        if self.focus is not None and self.settings.diameter is None:
            places = np.argwhere(self.focus > 0.5 * self.focus.max()) - len(self.focus) // 2
            radius_px = max(radius_px, np.linalg.norm(places, axis=1).max() * frame.size_px / len(self.focus))
        background = background._replace(radius_px=float(min(radius_px, frame.size_px / 2)))
        return Window.tight(frame, background, max(_FEWEST_CYCLES, int(_CYCLES_PER_PX * frame.size_px)))

    def _pose(self, checkpoints: Checkpoints) -> Posed:
        stack, frame = self._stack, self.frame
        if self._given is not None:
            return Posed(stack, self._given, np.zeros((len(stack), 2), np.float32))
        search = PoseSearch(
            stack, frame, self.window.background, self.point_group, self._reach_px, self.settings.seed
        )
        posed, self.search = search.run(checkpoints)
        return posed

    def _sample(self, count: int) -> np.ndarray:
        n = len(self._stack)
        return np.sort(np.random.default_rng(self.settings.seed).permutation(n)[:count])

    def _learn(self) -> MotionModel:
        window, seed = self.window, self.settings.seed
        most = int(SAMPLE_BYTES / (12 * window.lattice.count))
        rows = self._sample(most)
        sections = self.posed.read(window, rows)
        owners = np.unique(self.posed.stack.image_ids()[rows], return_inverse=True)[1]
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
