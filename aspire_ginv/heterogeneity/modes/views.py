"""States that lie differently in the ice, so that the modes' coefficients depend on the view.

In the plane of a crowded view, a mean of all particles is that view's own state. Its particles then seem
to be at the mean, and the same state seen from elsewhere does not, so two states pass for four.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...io.inputs.directions import even_directions
from ...runtime.checkpoints import Checkpoints
from ...runtime.threads import spans
from ..likelihoods import Likelihoods
from ..thresholds import BETWEEN_VIEWS_Z, CROWDED_DENSITY, MIN_VARIANCE_BETWEEN_VIEWS
from .folds import FoldModes, gaussian_features
from .sample import FOLDS
from .significance import ModeTest, validate_modes

_CELLS = 24  # of viewing axes, each some 30° across
_KERNEL_RAD, _KERNEL_CELLS = np.radians(8), 600  # narrower than a crowded view, whose peak it would flatten
_EVEN_DENSITY = 0.4  # of that of even views. Thinner ones are too few to set the weight of all the others
_REFITS, _MEAN_STEPS = 3, 2  # each step halves the mean's error, or better
_TESTED_ROWS = 1500  # of each fold


def view_cells(directions: np.ndarray, group: np.ndarray, count: int = _CELLS) -> np.ndarray:
    """`(n,)` the cell of each `(n, 3)` viewing axis. Symmetry mates share one."""
    axes, cells = even_directions(count, half=True).astype(np.float32), np.full(len(directions), count)
    for span in spans(len(directions), 4096):
        for turn in group:
            cells[span] = np.minimum(cells[span], np.abs(directions[span] @ turn @ axes.T).argmax(axis=1))
    return cells


def view_densities(directions: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(n,)` at each viewing axis, over that of even views."""
    axes, cells = even_directions(_KERNEL_CELLS, half=True), view_cells(directions, group[:1], _KERNEL_CELLS)
    kernel = sum(np.exp((np.abs(axes @ turn @ axes.T) - 1) / _KERNEL_RAD**2) for turn in group)
    return (kernel @ np.bincount(cells, minlength=len(axes)) / np.mean(kernel, axis=1))[cells] / len(cells)


def crowded_share(directions: np.ndarray, group: np.ndarray) -> float:
    return float((view_densities(directions, group) > CROWDED_DENSITY).mean())


def differs_between_views(likelihoods: Likelihoods, cells: np.ndarray) -> bool:
    """By an analysis of variance of each mode's coefficient, over the `(n,)` cells."""
    precisions = np.einsum("igkk->ik", likelihoods.grams).astype(float) / likelihoods.grams.shape[1] + 1e-12
    overlaps = likelihoods.overlaps.mean(axis=1)
    overlaps = overlaps - precisions * overlaps.sum(axis=0) / precisions.sum(axis=0)
    members = (np.unique(cells)[:, None] == cells).astype(float)
    total = (overlaps**2 / precisions).mean(axis=0)
    between = ((members @ overlaps) ** 2 / (members @ precisions)).sum(axis=0) / len(cells)
    freedoms = len(members) - 1
    chance = (total - between) * freedoms / len(cells)
    significant = (between - chance) * np.sqrt(freedoms / 2) > BETWEEN_VIEWS_Z * chance
    signal = max(total.max() - 1, 0.5)  # beyond the noise's variance. A first, rough mode shows too little
    return bool((significant & (between - chance > MIN_VARIANCE_BETWEEN_VIEWS * signal)).any())


def refit_on_even_views(
    folds: FoldModes, support: np.ndarray, group: np.ndarray, checkpoints: Checkpoints
) -> None:
    """Weigh crowded views down, from now on, and refit the mean and the modes in turn.

    Their Newton steps take a state's views to be like those of all particles, which is then nearly so.
    """
    sample = folds.sample
    evening = np.minimum(1, _EVEN_DENSITY / view_densities(sample.sections.poses[:, 2], group))
    folds.sample = replace(sample, weights=sample.weights * evening)
    folds.normal = folds.sample.normal_spectrum(np.arange(len(evening)))
    for number in range(_REFITS):
        refit_mean(folds, support, checkpoints.within(f"even-{number}"))
        refit = partial(folds.refitted, gaussian_features(folds.modes.shape[-1]))
        folds.use(checkpoints.remember_array(f"even-folds-{number}", refit))


def refit_mean(folds: FoldModes, support: np.ndarray, checkpoints: Checkpoints) -> None:
    for step in range(_MEAN_STEPS):
        folds.mean = checkpoints.remember_array(f"mean-{step}", partial(folds.refitted_mean, support))
        folds.use(folds.modes)


def varies_within_views(folds: FoldModes, rows: np.ndarray, checkpoints: Checkpoints) -> bool:
    """`validate_modes`, on all folds together. What only sets one view apart may be a fault of its poses."""
    sample, rng, tests = folds.sample, np.random.default_rng(0), []
    for fold, modes in enumerate(folds.modes):
        own = rows[sample.ranks[rows] % FOLDS == fold]
        own = np.sort(own[np.argsort(-sample.weights[own], kind="stable")[:_TESTED_ROWS]])
        saved = checkpoints.within(f"within-views-{fold}")
        tests.append(validate_modes(folds.mean, modes, folds.normal, sample, own, rng, saved))
    excess, error, background = np.mean(tests, axis=0)
    return bool(ModeTest(excess, error / FOLDS**0.5, background).significant.any())
