"""The model of a molecule that changes: learnt from a sample, then applied to any particle."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...volumes.noise import Noise
from ...volumes.sections import Sections
from ...volumes.window import Window
from ..forward import Columns, Prior, infer
from ..likelihoods import Likelihoods
from .junk import JunkModel, junk_statistics
from .refinement import refine_poses
from .subtraction import remove_remnants


class ParticleFits(NamedTuple):
    """What the model finds in each particle."""

    likelihoods: Likelihoods  # of the modes' coefficients
    statistics: np.ndarray  # (n, 5) `junk_statistics`
    poses: np.ndarray  # (n, 3, 3) refined
    moves: np.ndarray  # (n, 2) voxels by which the refinement moved the image


@dataclass
class MotionModel:
    """Attributes:
    mean, modes: as in `Learner`. There is always one mode, which is noise if none is significant.
    variances: those of the `Prior`.
    noise_variance: of the whitened images.
    strengths: each mode's variance in an image that did not shape it, over the noise's, if significant.
    remnants: `(size, size, size, r)` what a signal subtraction left, which is taken out of each image.
    """

    window: Window
    noise: Noise
    junk: JunkModel
    mean: np.ndarray
    modes: np.ndarray
    variances: np.ndarray
    noise_variance: np.ndarray
    strengths: np.ndarray
    remnants: np.ndarray

    @property
    def components(self) -> int:
        """How many modes are significant."""
        return int(np.count_nonzero(self.strengths))

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self.window.lattice, self.mean, self.modes)

    @cached_property
    def _with_remnants(self) -> Columns:
        modes = self.modes[..., : self.components and None]
        return Columns(self.window.lattice, self.mean, np.concatenate([modes, self.remnants], axis=-1))

    @cached_property
    def _mean_grid(self) -> np.ndarray:
        return self.window.lattice.transform(self.mean[..., None])

    def __getstate__(self) -> dict[str, object]:
        # The cached grids are large, and soon made again.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def fit(self, sections: Sections, group: np.ndarray) -> ParticleFits:
        """Whitens and refines `sections` in place. `group` is `(g, 3, 3)`, with the identity first."""
        lattice, prior = self.window.lattice, Prior.usual(len(sections), self.variances)
        excess_power = self.noise.whiten(lattice, sections, self._mean_grid)
        if count := self.remnants.shape[-1]:
            remove_remnants(self._with_remnants, count, sections, prior)
        sums = self._columns.sufficient_statistics(sections)
        coefficients = infer(sums, prior).means
        statistics = junk_statistics(sums, coefficients, sections.values, excess_power)
        moves = refine_poses(lattice, sections, coefficients, prior.centres)
        grams, overlaps = self._columns.likelihoods(sections, prior, group)
        # Junk carries no information on the state.
        trust = (self.junk.weights(statistics)[:, None, None].clip(1e-3) / self.noise_variance).astype("f4")
        return ParticleFits(
            Likelihoods(grams * trust[..., None], overlaps * trust), statistics, sections.poses, moves
        )
