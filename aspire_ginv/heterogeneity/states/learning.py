"""All that is learnt from the sample: the modes, and the population's structure in their coefficients."""

from __future__ import annotations

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import stage
from ...volumes.sections import Sections
from ...volumes.window import Window
from ..modes.folds import FoldModes
from ..modes.learning import Learner
from ..modes.model import MotionModel
from ..modes.sample import FOLDS
from ..modes.seeking import find_modes, find_modes_after_subtraction, first_sample
from .crossfit import CrossFit, cross_fit_states
from .structure import Structure

_STILL_ROWS = 2000  # for coordinates that are only noise
_GRAPH_POSES = 40_000  # particles × symmetry mates, for coordinates alone


def learn_states(
    window: Window,
    sections: Sections,
    owners: np.ndarray,
    blocks: np.ndarray,
    group: np.ndarray,
    focus: np.ndarray | None,
    found: bool,
    trusted: bool,
    seed: int,
    checkpoints: Checkpoints,
    subtracted: bool = False,
    conditions: np.ndarray | None = None,
    states_known: bool = False,
) -> tuple[MotionModel, CrossFit]:
    """Whitens and refines `sections` in place. `owners` and `blocks` are as for `first_sample`.

    `focus` is a mask for the modes. `found` says that the poses came from matching these images to a map.
    Unless the images' model is `trusted`, no mode is taken as significant. `subtracted` says that part of
    the signal was subtracted from them. If the `states_known` are those of subunits, none are sought here,
    and a few modes do for the junk and the coordinates.
    """
    rng, support = np.random.default_rng(seed), window.support
    with stage("modes"):
        sample, mean, noise = first_sample(window, sections, owners, blocks, found, rng)
        sample.conditions = conditions
        focus = None if focus is None else support * focus
        learner = Learner(
            sample, mean, support, support if focus is None or subtracted else focus, checkpoints
        )
        if subtracted:
            count, remnants = find_modes_after_subtraction(learner, focus, rng)
        else:
            count, remnants = find_modes(learner, rng, states_known), learner.modes[..., :0]
        count *= trusted
    with stage("states"):
        folds = FoldModes(
            sample, learner.mean, learner.modes[..., : count or 1], learner.focus, learner.normal
        )
        if states_known and count:
            rows = sample.once_each(np.flatnonzero(sample.weights > 0.5))
            rows = rows[:: -(-len(rows) * len(group) // _GRAPH_POSES)]
            crossfit = CrossFit(
                rows, folds.likelihoods(rows, group), 1.0, np.eye(count), Structure.still(count)
            )
            strengths = crossfit.strengths
        elif (
            found_states := trusted
            and not states_known
            and cross_fit_states(folds, count > 0, support, group, checkpoints)
        ):
            crossfit = found_states
            strengths = crossfit.strengths
        else:
            folds.use(np.stack([learner.modes[..., :1]] * FOLDS))
            rows = sample.once_each(np.arange(len(sections)))
            rows, strengths = rows[:: -(-len(rows) // _STILL_ROWS)], np.zeros(1)
            crossfit = CrossFit(rows, folds.likelihoods(rows, group[:1]), 1.0, np.eye(1), Structure.still(1))
    maps = folds.mean, folds.modes.mean(axis=0)
    variances = sample.prior.variances, np.array(crossfit.noise_variance)
    return MotionModel(window, noise, learner.junk, *maps, *variances, strengths, remnants), crossfit
