"""The places of a subunit that switch, each with its strongest mode."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.progress import rounds
from ..forward import SufficientStatistics
from ..modes.sample import FOLDS
from ..thresholds import LINKED_SITES, MIN_SUBUNIT_STRENGTH, SITE_Z
from .arrangement import Arrangement
from .columns import Box
from .learning import SubunitLearner
from .locating import START_VOXELS, highest_peak
from .sample import SubunitSample
from .scatter import gaussian_moments
from .states import one_by_one, subunit_mixture

_TRIED, _KEPT = 3, 2  # sites. Two that switch make four states already
_COPIES = 12_000  # for a mode as strong as the noise. A weaker one gets more
_STEPS = 4  # the first two find the mode's shape, and the others sharpen it
_LEAST_STRENGTH = 0.5  # that a mode is scaled to, or a weak one would take long to grow


class Site(NamedTuple):
    learner: SubunitLearner
    strengths: np.ndarray  # (m,) of its modes


def find_sites(sample: SubunitSample, scores: np.ndarray, focus: np.ndarray) -> Site | None:
    """From the highest peaks of `variance_scores` within the focus, those whose first mode shows states."""
    found: list[tuple[Site, np.ndarray]] = []
    left = focus
    for _ in rounds(_TRIED, "Seeking subunits that switch"):
        scores = scores * (left > 0.5 * focus.max())
        if scores.max() < SITE_Z or len(found) == _KEPT:
            break
        site = _first_mode(sample, left, highest_peak(scores, sample.group))
        if site.strengths[0] < MIN_SUBUNIT_STRENGTH:
            break
        learner, left = site.learner, left * (1 - site.learner.region())
        if learner.arrangement.count > 1:
            likelihoods = learner.run(copies_for(site.strengths), None, rough=True).likelihoods
            if subunit_mixture(learner, likelihoods):
                found.append((site, gaussian_moments(likelihoods)[0]))
    if len(found) == 2 and found[0][0].learner.arrangement.count == found[1][0].learner.arrangement.count:
        return _both(*found[0], *found[1], focus)
    if found:
        found[0][0].learner.focus = focus
    return found[0][0] if found else None


def copies_for(strengths: np.ndarray) -> int:
    return int(_COPIES / np.clip(strengths.max(), 0.1, 1))


def improve_modes(learner: SubunitLearner, copies: int) -> np.ndarray:
    """One step with Gaussian coefficients. Returns the `(m,)` strengths that the modes had before it."""
    found = learner.run(copies, lambda likelihoods, _: gaussian_moments(likelihoods), rough=True)
    learner.step(found)
    return _strengths(found.likelihoods, learner.arrangement.count)


def rescale(learner: SubunitLearner, strengths: np.ndarray) -> None:
    learner.normalise(strengths.clip(_LEAST_STRENGTH))


def _first_mode(sample: SubunitSample, focus: np.ndarray, place: np.ndarray) -> Site:
    lattice, strengths = sample.window.lattice, np.ones(1)
    box = Box(lattice, place, lattice.size // 4 * 2 + 2)
    blob = np.exp(-0.5 * ((box.voxels - place) ** 2).sum(axis=-1, keepdims=True) / START_VOXELS**2)
    arrangement = Arrangement(sample.group, place.astype(float), np.arange(len(sample.group)) == 0)
    learner = SubunitLearner(sample, focus, arrangement, box, np.stack([blob.astype(np.float32)] * FOLDS))
    rescale(learner, strengths)
    for step in range(_STEPS):
        strengths = improve_modes(learner, copies_for(strengths))
        if step and strengths[0] < MIN_SUBUNIT_STRENGTH / 2:
            break
        if step % 2:
            learner.recentre()
        rescale(learner, strengths)
    return Site(learner, strengths)


def _strengths(likelihoods: SufficientStatistics, count: int) -> np.ndarray:
    """`(m,)` each mode's variance over the noise's, in images that did not shape it."""
    grams, overlaps = (part[:, 0].astype(float) for part in one_by_one(likelihoods, count))
    diagonal = np.einsum("ikk->ik", grams)
    energies = np.einsum("ikk->ik", likelihoods.grams).reshape(diagonal.shape).mean(axis=0)
    return (overlaps**2 - diagonal).sum(axis=0) / ((diagonal**2).sum(axis=0) + 1e-30) * energies


def _both(first: Site, own: np.ndarray, second: Site, theirs: np.ndarray, focus: np.ndarray) -> Site:
    """Two sites as parts of one subunit, from their `(n, g)` coefficients.

    The copy of the second that belongs to the first is one that switches with it, or else the nearest.
    """
    a, b, n = first.learner, second.learner, min(len(own), len(theirs))
    rotations, whole = b.arrangement.rotations, a.box.surrounding
    orders = (b.arrangement.subunits_of(a.arrangement.rotations @ rotation) for rotation in rotations)
    links = np.abs([np.corrcoef(own[:n].ravel(), theirs[:n, order].ravel())[0, 1] for order in orders])
    distances = np.linalg.norm(b.arrangement.places - a.arrangement.places[0], axis=1)
    rotation = rotations[links.argmax() if links.max() > LINKED_SITES else distances.argmin()]
    modes = [
        np.concatenate(
            [whole.cut_from(a.box, mine), b.box.rotated(other[..., 0], rotation, whole)[..., None]], -1
        )
        for mine, other in zip(a.modes, b.modes)
    ]
    learner = SubunitLearner(a.sample, focus, a.arrangement, whole, np.stack(modes))
    learner.recentre()
    return Site(learner, np.r_[first.strengths, second.strengths])
