"""From particles with refined poses to a `SubunitModel`, if their subunits have states."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter

from ...compiled.copies import CHANNELS
from ...runtime.progress import rounds
from ..forward import SufficientStatistics
from ..modes.sample import FOLDS
from ..states.mixture import Mixture, leading
from ..thresholds import MIN_SUBUNIT_SCATTER, MIN_SUBUNIT_STRENGTH
from .finding import is_concerted
from .learning import SubunitLearner
from .model import SubunitModel
from .patterns import PatternModel, PatternSpace
from .poses import pose_variances, refine_sample
from .sample import SubunitSample
from .scatter import Scatter
from .sites import Site, copies_for, find_sites, improve_modes, rescale
from .states import subunit_mixture

_TESTED_COPIES, _ALL_COPIES = 40_000, 80_000
_COMPARED = 2000  # particles, which show whether any have mixed patterns
_STEPS = 4  # in which a mode of half the noise's variance grows out of random numbers
_PACE = 0.8  # of a Newton step, which overshoots where neighbours overlap and are coupled


def seek_subunits(
    sample: SubunitSample, scores: np.ndarray, focus: np.ndarray, rng: np.random.Generator
) -> SubunitModel | None:
    """`scores` and the mask `focus` are on its lattice. Subunits that switch as one have no states."""
    if (site := find_sites(sample, scores, focus)) is None:
        return None
    if (variances := pose_variances(site.learner)) is not None:
        refine_sample(site.learner, variances, rng)
    learner = _with_all_modes(site, rng)
    learner.calibrate(rng)
    if learner.arrangement.count == 1 or not (
        states := subunit_mixture(learner, learner.run(_TESTED_COPIES, None).likelihoods)
    ):
        return None
    patterns = _in_own_basis(learner, *states)
    g, d = learner.arrangement.count, patterns.points.shape[1]

    def moments(likelihoods: SufficientStatistics, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Scatter.of(likelihoods, g, d).moments(patterns, seeds)

    found = learner.run(_ALL_COPIES, moments)
    some = SufficientStatistics(*(part[:_COMPARED] for part in found.likelihoods))
    if is_concerted(Scatter.of(some, g, d).likelihoods, patterns):
        return None
    learner.step(found, _PACE)
    learner.calibrate(rng)
    maps = learner.sample.mean, learner.box.centre, learner.modes
    return SubunitModel(
        sample.window, sample.zoom, sample.noise, *maps, learner.noise_variance, variances, patterns
    )


def _with_all_modes(site: Site, rng: np.random.Generator) -> SubunitLearner:
    """Three modes span four states, and one is for what varies within them. They start as smooth noise."""
    learner, strengths = site
    count, copies = CHANNELS - len(strengths), 2 * copies_for(strengths)
    near = gaussian_filter((learner.modes[0] ** 2).sum(axis=-1), 3.0) ** 0.5 * learner.support
    more = gaussian_filter(rng.standard_normal((*near.shape, count), np.float32), (1.5, 1.5, 1.5, 0))
    learner.modes = np.concatenate([learner.modes, np.stack([more * near[..., None]] * FOLDS)], axis=-1)
    rescale(learner, np.r_[strengths, np.zeros(count)])
    for step in rounds(_STEPS, "Learning a subunit's modes"):
        strengths = improve_modes(learner, copies)
        if step >= _STEPS - 2:
            kept = (strengths > MIN_SUBUNIT_STRENGTH) | (strengths == strengths.max())
            learner.modes, strengths = learner.modes[..., kept], strengths[kept]
        if step == _STEPS - 2 and len(strengths) > 1:
            learner.recentre()
        rescale(learner, strengths)
        if len(strengths) == 1:
            break
    return learner


def _in_own_basis(learner: SubunitLearner, mixture: Mixture, basis: np.ndarray) -> PatternModel:
    """Leaves the learner with modes that span the states, and then their scatter, all of variance 1."""
    variances, directions = leading(mixture.covariance)
    kept = (variances > MIN_SUBUNIT_STRENGTH) | (variances == variances.max())
    spanning, points = directions[kept].T, (mixture.points - mixture.centre) @ directions[kept].T
    widths, others = leading(mixture.scatter)
    scatter = (others.T * np.sqrt(widths.clip(0)))[:, widths > MIN_SUBUNIT_SCATTER]
    learner.mix(basis @ np.hstack([spanning * np.sqrt(variances[kept]), scatter])[:, :CHANNELS])
    space = PatternSpace(learner.arrangement, len(points))
    return PatternModel(space, points / np.sqrt(variances[kept]), space.independent(mixture.weights))
