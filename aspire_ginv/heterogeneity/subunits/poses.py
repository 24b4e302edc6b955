"""A large change of one subunit pulls the consensus pose with it, and so displaces all the others.

The still columns take that out of the mean map, but not out of the subunits' own modes. There it would pass
for further states, so such poses are refined with the modes in place.
"""

from __future__ import annotations

import numpy as np

from ...runtime.threads import spans, thread_map
from ...volumes.sections import by_direction
from ..forward import SHIFTS, STILL, TURNS, Prior, SufficientStatistics, infer
from ..modes.refinement import refine_poses
from ..modes.sample import FOLDS
from ..thresholds import MIN_SUBUNIT_STRENGTH
from .columns import usual_prior
from .learning import SubunitLearner

_PARTICLES, _STEPS = 600, 10  # which give the poses' variances to a tenth, by so many steps of EM


def pose_variances(learner: SubunitLearner) -> np.ndarray | None:
    """`(STILL,)` of the `Prior`. None if the poses' errors add too little scatter to the modes to matter."""
    sample, columns = learner.sample, learner.columns(0)
    rows = np.arange(0, len(sample.sections), FOLDS)[:_PARTICLES]
    parts = [
        columns.slices(sample.sections.take(rows[span]), sample.still)[0]
        for span in spans(len(rows), columns.batch)
    ]
    statistics, prior = SufficientStatistics(*map(np.concatenate, zip(*parts))), usual_prior(len(rows))
    prior.variances[TURNS], prior.variances[SHIFTS] = 0.03**2, 0.5**2
    for _ in range(_STEPS):
        means, covariances = infer(statistics, prior)
        squares = (means**2 + np.einsum("ikk->ik", covariances)).mean(axis=0)[:STILL]
        prior.variances[TURNS], prior.variances[SHIFTS] = squares[TURNS].mean(), squares[SHIFTS].mean()
    site = learner.arrangement.site
    displacement = prior.variances[SHIFTS][0] + prior.variances[TURNS][0] * (site @ site) * 2 / 3
    slopes = np.concatenate(np.gradient(learner.modes[0], axis=(0, 1, 2)), axis=-1)
    scatter = displacement * np.trace(learner.energies(slopes))

    return prior.variances if scatter > MIN_SUBUNIT_STRENGTH else None


def refine_sample(learner: SubunitLearner, variances: np.ndarray, rng: np.random.Generator) -> None:
    """One Gauss–Newton step for each particle, and then a new mean map."""
    sample = learner.sample
    sections = sample.sections

    def work(fold: int) -> None:
        columns, rows = learner.columns(fold), np.arange(fold, len(sections), FOLDS)
        rows = rows[by_direction(sections.poses[rows])]
        for span in spans(len(rows), columns.batch):
            part, prior = sections.take(own := rows[span]), Prior.usual(span.stop - span.start, variances)
            found = infer(columns.slices(part, sample.still)[0], prior).means
            refine_poses(sample.window.lattice, part, found, prior.centres)
            sections.values[own], sections.poses[own] = part.values, part.poses

    list(thread_map(work, range(FOLDS)))
    learner.sample = sample.with_new_mean(rng)
