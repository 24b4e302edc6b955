"""From posed particles to their fields, and each particle's bend and refined pose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...maps.fsc import last_shell
from ...maps.halves import half_maps
from ...maps.sharpening import sharpen
from ...runtime.checkpoints import Checkpoints
from ...volumes.posed import Posed
from ...volumes.rotations import rotation_matrices
from ...volumes.sections import Sections
from ...volumes.symmetry import spread_over_group
from ...volumes.window import Window
from .learning import FlexSample, learn_fields
from .model import LEAST_CYCLES, FlexModel
from .projection import RIGID, SHIFTS, TURNS

MOST_CYCLES = 26  # across the molecule. The work grows with their cube.
# Half of the particles are learnt from, within these bounds. A field has few numbers; the most take 400 MB.
_SAMPLE_ROWS = 12_000, 32_000
_LEAST_CLASS_ROWS = 300  # of a rare state's half, for its template
_SYMMETRIC_ROWS = 8000  # a smaller sample is expanded to about this many by symmetry
_RESOLVED_FSC = 0.5  # the fit ends there, well short of the resolution that a map will claim


class FlexInput(NamedTuple):
    """Attributes:
    window: the finest that may be fitted, in whose frame the particles are `posed`.
    classes: `(n,)` twice a particle's state, plus its half. The states differ by more than a bend.
    owners: `(n,)` the same for rows that show one particle.
    groups: each state's point group.
    modes: how many are significant.
    """

    window: Window
    posed: Posed
    classes: np.ndarray
    owners: np.ndarray
    groups: list[np.ndarray]
    modes: int


class Bends(NamedTuple):
    """Of each particle."""

    amplitudes: np.ndarray  # (n, k) in SDs
    turns: np.ndarray  # (n, 3) radians, which follow its pose
    shifts: np.ndarray  # (n, 2) by which its image lies off centre, in Å

    def refined(self, posed: Posed, pixel: float) -> Posed:
        """These particles, whose frame has this pixel size, in their refined poses."""
        poses = (posed.poses @ rotation_matrices(self.turns)).astype(np.float32)
        return Posed(posed.stack, poses, posed.shifts_px - self.shifts / pixel)


def fit_fields(inputs: FlexInput, checkpoints: Checkpoints) -> FlexModel:
    def compute() -> FlexModel:
        return learn_fields(*_resolved(inputs.window, _read_sample(inputs)), checkpoints)

    return checkpoints.remember_record("fields", FlexModel, compute)


def fit_bends(inputs: FlexInput, model: FlexModel, checkpoints: Checkpoints) -> Bends:
    coefficients = model.place(inputs.posed, inputs.classes, checkpoints)
    amplitudes = coefficients[:, RIGID : RIGID + len(model.sizes)]
    # Each straight map is then of the mean shape, in both halves alike. A symmetric one is not free to be.
    for kind in np.unique(inputs.classes):
        if len(inputs.groups[kind // 2]) == 1:
            amplitudes[inputs.classes == kind] -= amplitudes[inputs.classes == kind].mean(axis=0)
    return Bends(amplitudes, coefficients[:, TURNS], coefficients[:, SHIFTS])


def _read_sample(inputs: FlexInput) -> FlexSample:
    """Each particle is turned to a symmetry mate at random, so that the fields serve for all mates."""
    rng, classes, chosen = np.random.default_rng(0), inputs.classes, []
    count = int(np.clip(len(classes) // 2, *_SAMPLE_ROWS))
    for kind in np.unique(classes):
        own = rng.permutation(np.flatnonzero(classes == kind))
        chosen.append(own[: max(_LEAST_CLASS_ROWS, len(own) * count // len(classes))])
    rows, group = np.sort(np.concatenate(chosen)), min(inputs.groups, key=len)
    sections = inputs.posed.read(inputs.window, rows)
    if len(group) > 1:
        places, poses = spread_over_group(sections.poses, group, _SYMMETRIC_ROWS // len(rows), rng)
        sections, rows = sections.take(places).posed(poses), rows[places]
    return FlexSample(sections, classes[rows], inputs.owners[rows], inputs.groups, inputs.modes)


def _resolved(window: Window, sample: FlexSample) -> tuple[Window, FlexSample]:
    """Without the frequencies at which the consensus has more noise than signal."""
    halves = sample.classes % 2
    maps = half_maps(window, sample.sections, np.arange(len(halves)), halves, min(sample.groups, key=len))
    curve = sharpen(maps, None, window.background.radius_px / window.voxel_px).curves.corrected
    cycles = max(LEAST_CYCLES, last_shell(curve, _RESOLVED_FSC))
    if cycles >= window.lattice.radius:
        return window, sample
    kept, whole = np.flatnonzero((window.points**2).sum(axis=0) <= cycles**2), sample.sections
    sample.sections = Sections(
        whole.values.take(kept, axis=1), whole.transfer.take(kept, axis=1), whole.poses
    )
    return Window.tight(window.frame, window.background, cycles), sample
