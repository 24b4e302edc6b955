"""From the modes that hold to cross-fitted likelihoods and their structure.

States that are told apart give better maps than Gaussian coefficients do, and those tell them apart better.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import rounds
from ...runtime.records import Arrays
from ..forward import SufficientStatistics
from ..likelihoods import Likelihoods
from ..modes.calibration import noise_variance
from ..modes.folds import FoldModes, gaussian_features, state_features
from ..modes.rare import scan
from ..modes.significance import standard_scores
from ..thresholds import MIN_REFIT_GAIN, MIN_SCATTER_VARIANCE, MODE_Z, RARE_STATE_Z
from .changes import Changes
from .mixture import leading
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

    @property
    def strengths(self) -> np.ndarray:
        """`(m,)` each mode's variance over the noise's, given the modes before it, or 0 if it is not sure."""
        grams, overlaps = self.likelihoods.thinned(20_000)
        squares = standard_scores(SufficientStatistics(grams[:, 0], overlaps[:, 0]), len(self.basis)) ** 2
        excess = squares.mean(axis=0) - 1
        sure = (excess > MODE_Z * np.sqrt(2 / len(squares))) | (excess == excess.max())
        return np.where(sure, excess.clip(1e-3), 0)

    def to_arrays(self) -> Arrays:
        own = {"rows": self.rows, "noise_variance": np.array(self.noise_variance), "basis": self.basis}
        return own | self.likelihoods._asdict() | self.structure.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> CrossFit:
        likelihoods, variance = (
            Likelihoods(arrays["grams"], arrays["overlaps"]),
            float(arrays["noise_variance"]),
        )
        return cls(arrays["rows"], likelihoods, variance, arrays["basis"], Structure.from_arrays(arrays))


def weigh_states(
    folds: FoldModes, any_holds: bool, group: np.ndarray, checkpoints: Checkpoints
) -> CrossFit | None:
    """Refits the `folds`. None if no mode holds, and the scan finds no state."""
    sample = folds.sample
    rows = sample.once_each(np.flatnonzero(sample.weights > 0.5))
    rows = rows[:: -(-len(rows) * len(group) // _MOST_POSES)]
    if any_holds:
        folds.become(
            checkpoints.remember("folds", lambda: folds.refitted(gaussian_features(folds.modes.shape[-1])))
        )
    if with_rare := checkpoints.remember(
        "rare", lambda: _with_rare_state(folds, rows, any_holds, checkpoints)
    ):
        folds.become(with_rare)
    elif not any_holds:
        return None
    weighed: CrossFit | None = None
    for number in rounds(_MOST_ROUNDS + 1, "Finding the states"):
        if weighed:
            folds.become(checkpoints.remember(f"folds-{number}", partial(_refitted, folds, weighed)))
        before = 0.0 if weighed is None else weighed.structure.mixture.log_likelihood
        arrays = checkpoints.remember(f"weighed-{number}", partial(_weigh, folds, rows, group, weighed))
        structure = checkpoints.remember(f"structure-{number}", partial(_structure, folds, arrays))
        weighed = CrossFit.from_arrays(arrays | structure)
        mixture = weighed.structure.mixture
        # Under a symmetry, a particle's place among the equivalent poses is not known well enough to refit.
        if (
            len(mixture.points) == 1
            or len(group) > 1
            or mixture.log_likelihood < before * (1 + MIN_REFIT_GAIN)
        ):
            break
    return weighed if any_holds or len(mixture.points) > 1 else None


def _with_rare_state(folds: FoldModes, rows: np.ndarray, any_holds: bool, checkpoints: Checkpoints) -> Arrays:
    """The modes with one more, fitted to the particles that match the scan's find, or else nothing."""
    if not any_holds:
        folds = folds.with_modes(0 * folds.modes)
    if (find := scan(folds, rows, checkpoints)).significance < RARE_STATE_Z:
        return {}
    count = folds.modes.shape[-1] if any_holds else 0
    # Scaled so that its coefficient has a variance of 1, as the others'.
    template = np.broadcast_to(
        find.template[..., None] * np.float32(_RARE_SHARE**0.5), (*folds.modes.shape[:-1], 1)
    )
    folds = folds.with_modes(np.concatenate([folds.modes[..., :count], template], axis=-1))
    shares, axes = np.array([1 - _RARE_SHARE, _RARE_SHARE]), np.eye(count + 1)
    points = np.outer(np.array([0, 1]) - _RARE_SHARE, axes[-1]) / _RARE_SHARE**0.5
    return folds.refitted(state_features(points, shares, axes[:-1]))


def _weigh(folds: FoldModes, rows: np.ndarray, group: np.ndarray, before: CrossFit | None) -> Arrays:
    variance = noise_variance(folds, rows) if before is None else before.noise_variance
    likelihoods = Likelihoods(*(part / np.float32(variance) for part in folds.weigh(rows, group)))
    return {
        "rows": rows,
        "noise_variance": np.array(variance),
        "basis": likelihoods.noise_basis(),
    } | likelihoods._asdict()


def _structure(folds: FoldModes, weighed: Arrays) -> Arrays:
    likelihoods, basis = Likelihoods(weighed["grams"], weighed["overlaps"]), weighed["basis"]
    modes = folds.modes.mean(axis=0) @ basis.astype(np.float32)
    changes = Changes.seen(folds.sample.lattice, folds.mean, modes, folds.normal)
    return find_structure(likelihoods.of(basis), changes).to_arrays()


def _refitted(folds: FoldModes, weighed: CrossFit) -> Arrays:
    """A map for each point. The motions and the scatter keep theirs, as Gaussian."""
    mixture, basis = weighed.structure.mixture, weighed.basis
    shares = mixture.marginal(0)
    apart = mixture.points - shares @ mixture.points
    variances, directions = leading(
        mixture.covariance - (apart.T * shares) @ apart + mixture.scatter + mixture.known
    )
    roots = (directions * np.sqrt(variances.clip(0))[:, None])[variances > MIN_SCATTER_VARIANCE]
    return folds.refitted(state_features(mixture.points @ basis.T, shares, roots @ basis.T))
