"""The model of a molecule whose subunits have states: learnt from a sample, then applied to any particle."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...runtime.threads import spans
from ...volumes.noise import Noise
from ...volumes.posed import Posed
from ...volumes.sections import by_direction
from ...volumes.window import Window
from ..forward import Columns, Prior, SufficientStatistics, infer
from ..modes.refinement import refine_poses
from .columns import Box, SubunitColumns, contrasts_of, subunit_likelihoods
from .patterns import PatternModel
from .scatter import Scatter


@dataclass
class SubunitModel:
    """Attributes:
    window: finer than that of the whole molecule's modes.
    zoom: its frame's pixels for each of theirs.
    mean: `(size, size, size)` over the window's lattice.
    modes: `(folds, size, size, size, m)` of the first subunit, in a box round the voxel `centre`. Each fold's
        were learnt without its particles. The first span the `patterns`' points; the rest are `Scatter`.
    pose_variances: those of the `Prior`, if each pose is refined first.
    """

    window: Window
    zoom: float
    noise: Noise
    mean: np.ndarray
    centre: np.ndarray
    modes: np.ndarray
    noise_variance: float
    pose_variances: np.ndarray | None
    patterns: PatternModel

    @property
    def box(self) -> Box:
        return Box(self.window.lattice, self.centre, self.modes.shape[1])

    @cached_property
    def _columns(self) -> list[SubunitColumns]:
        return [
            SubunitColumns(self.box, own, self.patterns.space.arrangement.rotations) for own in self.modes
        ]

    @cached_property
    def _still(self) -> Columns:
        return Columns(self.window.lattice, self.mean, np.zeros((*self.mean.shape, 0), np.float32))

    @cached_property
    def _mean_grid(self) -> np.ndarray:
        return self.window.lattice.transform(self.mean[..., None])

    def __getstate__(self) -> dict[str, object]:
        # The cached grids are large, and soon made again.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def likelihoods(self, task: tuple[Posed, np.ndarray]) -> SufficientStatistics:
        """`(n, g d, g d)` and `(n, g d)` of a small stack, with shifts in the coarser frame's pixels.

        With it come its `(n,)` folds. Any will do for a particle that the model has not seen.
        """
        posed, folds = task
        sections = replace(posed, shifts_px=posed.shifts_px * self.zoom).extract(self.window)
        self.noise.whiten(self.window.lattice, sections, self._mean_grid)
        n, g, d = len(sections), self.patterns.space.arrangement.count, self.patterns.points.shape[1]
        out = SufficientStatistics(np.empty((n, g * d, g * d), np.float32), np.empty((n, g * d), np.float32))
        order = by_direction(sections.poses)
        for fold, columns in enumerate(self._columns):
            rows = order[folds[order] == fold]
            for span in spans(len(rows), columns.batch):
                statistics = columns.slices(part := sections.take(own := rows[span]), self._still)[0]
                if self.pose_variances is not None:
                    prior = Prior.usual(len(part), self.pose_variances)
                    refine_poses(self.window.lattice, part, infer(statistics, prior).means, prior.centres)
                    statistics = columns.slices(part, self._still)[0]
                found = subunit_likelihoods(statistics, contrasts_of(statistics), self.noise_variance)
                out.grams[own], out.overlaps[own] = Scatter.of(found, g, d).likelihoods
        return out
