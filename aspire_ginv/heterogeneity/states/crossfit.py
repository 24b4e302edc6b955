"""From the significant modes to cross-fitted likelihoods and their structure.

States that are told apart give better maps than Gaussian coefficients do, and those tell them apart better.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import rounds
from ..forward import SufficientStatistics
from ..likelihoods import Likelihoods
from ..modes.calibration import noise_variance
from ..modes.folds import FoldModes, gaussian_features, state_features
from ..modes.rare import Candidate, scan
from ..modes.significance import standard_scores
from ..modes.views import (
    differs_between_views,
    refit_mean,
    refit_on_even_views,
    varies_within_views,
    view_cells,
)
from ..thresholds import MIN_REFIT_GAIN, MIN_SCATTER_VARIANCE, MODE_Z, RARE_STATE_Z
from .changes import Changes
from .mixture import leading
from .shares import own_shares
from .structure import Structure, find_structure

_MOST_POSES = 400_000  # particles × equivalent poses whose likelihoods are held
_MOST_ROUNDS = 3  # refits: each gains about a third of what the last did
_RARE_SHARE = 0.02  # only a start


class CrossFit(NamedTuple):
    rows: np.ndarray  # (n,) of the sample: one for each particle that is no junk
    likelihoods: Likelihoods
    noise_variance: float  # which the likelihoods have been divided by
    basis: np.ndarray  # (m, m) takes the structure's coefficients to the modes'
    structure: Structure
    views: np.ndarray | None = None  # (n,) `view_cells`, if the coefficients differ between them

    @property
    def strengths(self) -> np.ndarray:
        """`(m,)` each mode's variance over the noise's, given the modes before it, if significant."""
        grams, overlaps = self.likelihoods.thinned(20_000)
        squares = standard_scores(SufficientStatistics(grams[:, 0], overlaps[:, 0]), len(self.basis)) ** 2
        excess = squares.mean(axis=0) - 1
        kept = (excess > MODE_Z * np.sqrt(2 / len(squares))) | (excess == excess.max())
        return np.where(kept, excess.clip(1e-3), 0)


def cross_fit_states(
    folds: FoldModes, any_mode: bool, support: np.ndarray, group: np.ndarray, checkpoints: Checkpoints
) -> CrossFit | None:
    """Refits the `folds`. None if no mode is significant, and the scan finds no state.

    `support` masks the mean.
    """
    sample = folds.sample
    rows = sample.once_each(np.flatnonzero(sample.weights > 0.5))
    rows = rows[:: -(-len(rows) * len(group) // _MOST_POSES)]
    if any_mode:
        features = gaussian_features(folds.modes.shape[-1])
        folds.use(checkpoints.remember_array("folds", partial(folds.refitted, features)))
    start = folds if any_mode else folds.with_modes(0 * folds.modes)
    candidate = checkpoints.remember_record("scan", Candidate, partial(scan, start, rows, checkpoints))
    if candidate.significance >= RARE_STATE_Z:
        known = folds.modes if any_mode else folds.modes[..., :0]
        folds.use(checkpoints.remember_array("rare", partial(_with_rare_state, folds, known, candidate)))
    elif not any_mode:
        return None
    cells = view_cells(sample.sections.poses[:, 2], group)
    first = checkpoints.remember_record("first", Likelihoods, partial(folds.likelihoods, rows, group))
    if by_view := differs_between_views(first, cells[rows]):
        refit_on_even_views(folds, support, group, checkpoints)
        if not (any_mode or varies_within_views(folds, rows, checkpoints)):
            return None
    variance = float(checkpoints.remember_array("noise-variance", partial(noise_variance, folds, rows)))
    before = 0.0
    for number in rounds(_MOST_ROUNDS + 1, "Finding the states"):
        saved, found = checkpoints.within(f"round-{number}"), first
        if by_view:
            refit_mean(folds, support, saved)
        if by_view or number:
            found = saved.remember_record("likelihoods", Likelihoods, partial(folds.likelihoods, rows, group))
        crossfit = _cross_fit(folds, rows, found, variance, saved)._replace(
            views=cells[rows] if by_view else None
        )
        mixture = crossfit.structure.mixture
        settled = number == _MOST_ROUNDS or mixture.log_likelihood < before * (1 + MIN_REFIT_GAIN)
        # Under a symmetry, a particle's mate is not known well enough to refit.
        if settled or len(mixture.points) == 1 or len(group) > 1:
            break
        before = mixture.log_likelihood
        folds.use(checkpoints.remember_array(f"folds-{number}", partial(_refitted, folds, crossfit, cells)))
    return crossfit if any_mode or len(mixture.points) > 1 else None


def _with_rare_state(folds: FoldModes, known: np.ndarray, candidate: Candidate) -> np.ndarray:
    """The `known` modes and one more, fitted to the particles that match the candidate."""
    # Scaled so that its coefficient has a variance of 1, as the others'.
    template = candidate.template[..., None] * np.float32(_RARE_SHARE**0.5)
    folds = folds.with_modes(np.concatenate([known, [template] * len(known)], axis=-1))
    shares, axes = np.array([1 - _RARE_SHARE, _RARE_SHARE]), np.eye(known.shape[-1] + 1)
    points = np.outer(np.array([0, 1]) - _RARE_SHARE, axes[-1]) / _RARE_SHARE**0.5
    return folds.refitted(state_features(points, shares, axes[:-1]))


def _cross_fit(
    folds: FoldModes, rows: np.ndarray, found: Likelihoods, variance: float, checkpoints: Checkpoints
) -> CrossFit:
    likelihoods = Likelihoods(*(part / np.float32(variance) for part in found))
    basis = likelihoods.noise_basis()
    modes = folds.modes.mean(axis=0) @ basis.astype(np.float32)
    changes = Changes.seen(folds.sample.lattice, folds.mean, modes, folds.normal)
    search = partial(find_structure, likelihoods.of(basis), changes)
    structure = checkpoints.remember_record("structure", Structure, search)
    return CrossFit(rows, likelihoods, variance, basis, structure)


def _refitted(folds: FoldModes, crossfit: CrossFit, cells: np.ndarray) -> np.ndarray:
    """A map for each point. The motions and the scatter keep theirs, as Gaussian.

    `cells` are the views of all the sample's rows.
    """
    mixture, basis = crossfit.structure.mixture, crossfit.basis
    shares = mixture.marginal(0)
    apart = mixture.points - shares @ mixture.points
    variances, directions = leading(
        mixture.covariance - (apart.T * shares) @ apart + mixture.scatter + mixture.known
    )
    roots = (directions * np.sqrt(variances.clip(0))[:, None])[variances > MIN_SCATTER_VARIANCE]
    priors = None
    if crossfit.views is not None:
        likelihoods = crossfit.likelihoods.of(basis)
        parts = (likelihoods.take(crossfit.views == cell) for cell in range(cells.max() + 1))
        priors = np.array([own_shares(part, mixture).marginal(0) for part in parts])[cells]
        shares = np.average(priors, axis=0, weights=folds.sample.weights)
    return folds.refitted(state_features(mixture.points @ basis.T, shares, roots @ basis.T, priors))
