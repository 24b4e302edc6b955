"""The model of a moving molecule: learnt from a sample, then applied to any particle."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..runtime.checkpoints import Arrays
from ..runtime.progress import progress, rounds
from ..runtime.threads import spans
from ..volumes.noise import Noise
from ..volumes.reconstruction import Sums
from ..volumes.sections import Sections, Window
from ..volumes.slicing import LEARNT
from .columns import (
    MEAN,
    MODES,
    Columns,
    Evidence,
    turned_amounts,
    usual_amounts,
)
from .junk import Ordinary, junk_traits
from .learning import Learner
from .refinement import refine_poses
from .significance import Trial, try_modes

_MOST_HELD_OUT = 3000
_SETTLING_STEPS, _FEWEST_STEPS, _MOST_STEPS, _LAST_STEPS = 2, 8, 30, 3
_FIRST_MEAN_ROWS = 20_000


class Weighing(NamedTuple):
    """What the model finds in each particle. `g` counts the poses that symmetry makes alike."""

    evidence: Evidence  # (n, g, m, m) and (n, g, m), on the modes that make the coordinates
    traits: np.ndarray  # (n, 5) for `junk`
    poses: np.ndarray  # (n, 3, 3) refined
    moves: np.ndarray  # (n, 2) voxels by which the refinement moved the image


@dataclass
class MotionModel:
    """The mean and the modes, with what is needed to weigh a particle against them.

    Attributes:
        maps, variances: as in `Learner`. The first `components` modes are those that hold.
        strengths: `(MODE_COUNT,)` each mode's variance in an image that did not shape it, over the noise's.
    """

    window: Window
    noise: Noise
    maps: np.ndarray
    variances: np.ndarray
    ordinary: Ordinary
    components: int
    strengths: np.ndarray

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self.window.lattice, self.maps)

    @cached_property
    def _mean_grid(self) -> np.ndarray:
        return self.window.lattice.transform(self.maps[..., [MEAN]])

    def __getstate__(self) -> dict[str, object]:
        # The cached grids are large, and soon made again.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def modes(self) -> np.ndarray:
        """`(size, size, size, components)`."""
        return self.maps[..., MODES][..., : self.components]

    def weigh(self, sections: Sections, group: np.ndarray) -> Weighing:
        """Whitens and refines `sections` in place. `group` is `(g, 3, 3)`, with the identity first."""
        columns, n = self._columns, len(sections)
        surplus = self.noise.whiten(self.window.lattice, sections, self._mean_grid)
        centres, kept = usual_amounts(n), slice(MODES.start, MODES.start + max(self.components, 1))
        evidence, (amounts, _) = columns.fit(sections, centres, self.variances)
        traits = junk_traits(evidence, amounts, sections.values, surplus)
        moves = refine_poses(self.window.lattice, sections, amounts, centres)
        # The modes are as strong as the particle is, and junk says nothing of the state.
        contrast = np.clip(amounts[:, MEAN] / max(self.ordinary.centres[0], 1e-6), 0.5, 2)[:, None]
        trust = self.ordinary.weights(traits)[:, None].clip(1e-3) * contrast
        found = []
        for turn in group:
            turned = sections.posed(sections.poses @ turn), turned_amounts(centres, turn)
            grams, overlaps = columns.marginal(*turned, self.variances, kept)
            found.append((grams * (trust * contrast)[:, :, None], overlaps * trust))
        return Weighing(
            Evidence(*(np.stack(parts, axis=1) for parts in zip(*found))), traits, sections.poses, moves
        )

    def to_arrays(self) -> Arrays:
        own = {
            name: np.asarray(getattr(self, name)) for name in ("maps", "variances", "components", "strengths")
        }
        return own | self.noise._asdict() | self.ordinary._asdict()

    @classmethod
    def from_arrays(cls, window: Window, arrays: Arrays) -> MotionModel:
        ordinary = Ordinary(*(arrays[name] for name in Ordinary._fields))
        first = Noise(*(arrays[name] for name in Noise._fields)), arrays["maps"], arrays["variances"]
        return cls(window, *first, ordinary, int(arrays["components"]), arrays["strengths"])


def learn_motion(
    window: Window, sections: Sections, owners: np.ndarray, focus: np.ndarray | None, found: bool, seed: int
) -> MotionModel:
    """Whitens and refines `sections` in place. Rows with one of the `(n,)` owners show one image.

    `focus` is a mask for the modes. `found` says that the poses came from matching these images to a map.
    """
    rng = np.random.default_rng(seed)
    lots = rng.permutation(owners.max() + 1)[owners]
    held_out = lots < min(_MOST_HELD_OUT, (lots.max() + 1) // 5)
    mean = first_mean(window, sections)
    grid = window.lattice.transform(mean[..., None])
    noise = Noise.fit(window, sections, grid)
    surplus = noise.whiten(window.lattice, sections, grid)
    supports = np.repeat(window.support[..., None], LEARNT, axis=-1)
    if focus is not None:
        supports[..., MODES] *= focus[..., None]
    learner = Learner(window.lattice, sections, surplus, lots % 2, mean, supports)
    if found:
        learner.loosen_poses()
    learner.use(np.arange(len(sections)))
    for step in range(_SETTLING_STEPS):
        learner.step(refine=step > 0)
    learner.use(np.flatnonzero(~held_out))
    _seek_modes(learner, rng)
    rows = np.flatnonzero(held_out)[np.unique(owners[held_out], return_index=True)[1]]
    columns, prior = Columns(window.lattice, learner.maps), (learner.centres[rows], learner.variances)
    trial = try_modes(columns, sections.take(rows), *prior, learner.weights[rows], rng)
    order = _keep_modes(learner, trial)
    if trial.holds.any():
        learner.use(np.arange(len(sections)))
        for step in progress(range(_LAST_STEPS), "Finishing the modes"):
            learner.step(refine=step == 0, sort=False)
    components = int(trial.holds.sum())
    return MotionModel(
        window, noise, learner.maps, learner.variances, learner.ordinary, components, trial.excess[order]
    )


def first_mean(window: Window, sections: Sections) -> np.ndarray:
    sums = Sums(window.lattice)
    for span in spans(min(len(sections), _FIRST_MEAN_ROWS), 512):
        sums.add(sections.take(span))
    return sums.solve() * window.support


def _seek_modes(learner: Learner, rng: np.random.Generator) -> None:
    """Step until no mode is still climbing out of the noise."""
    learner.start_modes(rng)
    for step in rounds(_MOST_STEPS, "Learning the modes"):
        before = learner.strengths
        learner.step(refine=step in (3, 6))
        if step + 1 >= _FEWEST_STEPS and (learner.strengths < 1.04 * before).all():
            break


def _keep_modes(learner: Learner, trial: Trial) -> np.ndarray:
    """Put the modes that hold first, and return the order. Those that fitted noise go, unless none holds."""
    order = np.argsort(~trial.holds, kind="stable")
    kept = trial.holds | trial.is_background | ~trial.holds.any()
    learner.maps[..., MODES] = (learner.maps[..., MODES] * kept)[..., order]
    return order
