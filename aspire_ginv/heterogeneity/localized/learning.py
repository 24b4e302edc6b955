"""The modes and states of a small mask, learnt from re-boxed sections as those of a whole molecule are."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress, stage
from ...runtime.threads import spans, thread_map
from ...runtime.workers import spread
from ...volumes.finer import finer_window
from ...volumes.noise import Noise
from ...volumes.posed import Posed
from ...volumes.reconstruction import Backprojector
from ...volumes.sections import BATCH, Sections, by_direction
from ...volumes.window import Window
from ..forward import STILL, Columns, Prior
from ..likelihoods import Likelihoods
from ..modes.folds import FoldModes
from ..modes.learning import Learner
from ..modes.sample import Sample
from ..modes.seeking import keep_modes, learn_modes
from ..states.crossfit import CrossFit, cross_fit_states
from .reboxing import Reboxer

_FINEST_ANGSTROM = 5.5  # beyond which one image holds little of a few residues, and costs ever more
_MOST_CYCLES = 40  # across the molecule, whose still columns then take 280 MB
_BOX_CYCLES = 16  # across the small box at most, as across a whole molecule
_ROOM = 1.5  # the box over the mask's width, so that the modes do not meet their periodic images
_SMALLEST_BOX = 20  # voxels
_LEAST_GAIN = 1.4  # in resolution, for which the second reading of the images is worth its time
_MEAN_ROWS = 6000  # their map's noise then adds about a hundredth to an image's
_C1 = np.eye(3, dtype=np.float32)[None]


class LocalBox(NamedTuple):
    """As the attributes of a `Reboxer`."""

    window: Window
    zoom: float
    centre: np.ndarray
    size: int


@dataclass
class LocalModel:
    """The `mean` and the `(size, size, size, m)` `modes` are in the small box."""

    reboxer: Reboxer
    mean: np.ndarray
    modes: np.ndarray
    noise_variance: float

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self.reboxer.lattice, self.mean, self.modes)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def likelihoods(self, posed: Posed) -> Likelihoods:
        """Of a small stack."""
        found = self._columns.likelihoods(self.reboxer.extract(posed), _fixed_prior(len(posed.poses)), _C1)
        return Likelihoods(*(part / np.float32(self.noise_variance) for part in found))

    def stretched(self, stretch: float) -> LocalModel:
        """For another stack, whose `Frame` has this stretch."""
        window = self.reboxer.window
        return replace(
            self, reboxer=replace(self.reboxer, window=window.on(window.frame._replace(stretch=stretch)))
        )

    def modes_beside(self, window: Window, mean: np.ndarray) -> np.ndarray:
        """Over another window's lattice, and on the scale of its `mean`."""
        own = self.reboxer
        maps = own.window.to_frame(np.concatenate([own.mean[..., None], own.in_whole(self.modes)], axis=-1))
        whole, *modes = (window.from_frame(each) for each in np.moveaxis(maps, -1, 0))
        return np.stack(modes, axis=-1) * np.float32((whole * mean).sum() / (whole**2).sum())


def local_box(window: Window, posed: Posed, focus: np.ndarray) -> LocalBox | None:
    """For a cubic mask over the frame. None if it is too large to gain from a box of its own."""
    places = np.argwhere(focus > 0.5 * focus.max())[:, ::-1] - len(focus) // 2
    places_px = places * window.frame.size_px / len(focus)
    middle_px = (places_px.min(axis=0) + places_px.max(axis=0)) / 2
    width_px = _ROOM * 2 * (np.linalg.norm(places_px - middle_px, axis=1).max() + 1)
    cycles = min(_MOST_CYCLES, _BOX_CYCLES * window.field_px / width_px)
    if posed.stack.pixel_angstrom is not None:
        cycles = min(cycles, window.field_px * window.frame.pixel / _FINEST_ANGSTROM)
    finer, zoom = finer_window(window, posed.stack, int(cycles))
    if finer.resolution * _LEAST_GAIN > window.resolution:
        return None
    size = max(2 * round(width_px * zoom / finer.voxel_px / 2), _SMALLEST_BOX)
    return LocalBox(finer, zoom, np.rint(middle_px * zoom / finer.voxel_px).astype(int), size)


def learn_locally(
    box: LocalBox, posed: Posed, whole: Sample, focus: np.ndarray, seed: int, checkpoints: Checkpoints
) -> tuple[LocalModel, CrossFit] | None:
    """`whole` is the sample of the `posed` particles that knows their junk. None if nothing varies."""
    rng = np.random.default_rng(seed)
    with stage("re-boxing"):
        reboxer, sections = checkpoints.remember_record(
            "reboxed",
            tuple[Reboxer, Sections],
            lambda: _rebox_all(box, posed, whole.weights, rng.spawn(1)[0]),
        )
    n, support = len(sections), reboxer.support
    sample = replace(whole, lattice=reboxer.lattice, sections=sections, prior=_fixed_prior(n))
    inside = reboxer.box.cut_from(reboxer.box.surrounding, box.window.from_frame(focus).clip(0, 1)) * support
    with stage("modes"):
        learner = _LocalLearner(sample, reboxer.local_mean.copy(), support, inside, checkpoints)
        keep_modes(learner, test := learn_modes(learner, rng))
    with stage("states"):
        folds = FoldModes(sample, learner.mean, learner.modes, inside, learner.normal)
        crossfit = cross_fit_states(folds, bool(test.significant.any()), support, _C1, checkpoints)
    if crossfit is None:
        return None
    return LocalModel(reboxer, folds.mean, folds.modes.mean(axis=0), crossfit.noise_variance), crossfit


class _LocalLearner(Learner):
    """Pose, contrast and junk are settled by the whole molecule, and a small box would only blur them."""

    def step(self, refine: bool = False, sort: bool = True) -> None:
        self._steps += 1
        found = self.checkpoints.remember(f"step-{self._steps}", lambda: self._stepped(sort))
        self.mean, self.modes, self.strengths = found["mean"], found["modes"], found["strengths"]

    def _update_variances(self, scatter: np.ndarray, uncertainty: np.ndarray) -> None:
        pass


def _fixed_prior(n: int) -> Prior:
    return Prior.usual(n, np.zeros(STILL))


def _rebox_all(
    box: LocalBox, posed: Posed, weights: np.ndarray, rng: np.random.Generator
) -> tuple[Reboxer, Sections]:
    """The mean and the noise come from some particles, which are read once. The others pass in batches."""
    window, shuffled = box.window, rng.permutation(len(weights))
    first, rest = (rows[by_direction(posed.poses[rows])] for rows in np.split(shuffled, [_MEAN_ROWS]))
    some = replace(posed, shifts_px=posed.shifts_px * box.zoom).read(window, first)
    sums = Backprojector(window.lattice)
    for span in spans(len(first), 4 * BATCH):
        sums.backproject(some.take(span), weights[first[span]])
    mean = sums.solve() * window.support
    noise = Noise.fit(window, some, window.lattice.transform(mean[..., None]))
    reboxer = Reboxer(window, box.zoom, noise, mean, box.centre, box.size)
    reboxer.prepare()
    parts = list(thread_map(lambda span: reboxer.reboxed(some.take(span)), spans(len(first), BATCH)))
    batches = spans(len(rest), BATCH)
    found = spread(Reboxer.extract, reboxer, (posed.take(rest[span]) for span in batches))
    parts += progress(found, "Re-boxing the images", len(batches))
    arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in vars(some))
    return reboxer, Sections(*arrays).take(np.argsort(np.r_[first, rest]))
