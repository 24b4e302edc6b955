"""What signal subtraction leaves of the rest of the molecule, which must not pass for a change.

The rest was projected at a pose and a contrast that were slightly wrong. So its derivatives remain, as modes
that lie outside the density that was kept, and whose coefficients follow those errors. A mode that lies
inside is real. So is one that the errors do not explain, such as a partner that few particles have.
"""

from __future__ import annotations

import numpy as np

from ...runtime.linalg import inverse, relative_eigh
from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections
from ...volumes.shrinking import as_seen, map_spectra
from ..forward import BLUR, MEAN, SHIFTS, STILL, TURNS, Columns, Prior, SufficientStatistics, infer, residuals
from ..thresholds import (
    KEPT_DENSITY_POWER,
    MIN_SHARE_INSIDE,
    MIN_STRENGTH_OUTSIDE,
    MOST_EXPLAINED_VARIANCE,
    UNEXPLAINED_Z,
)
from .learning import Learner
from .sample import mode_overlaps
from .significance import change_of_shape

_PLACE = 1 / 22  # of the box: the σ over which power is averaged, a little under the shortest wavelength
_EM_STEPS = 200  # it is slow to reach a correlation near 1
_SLICED = 64  # particles at a time, whose slices stay in the cache
_ERRORS = np.r_[TURNS, SHIFTS, BLUR, MEAN]


def split_remnants(learner: Learner, modes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotates `(size, size, size, m)` modes into real ones, the strongest first, and remnants.

    The `rows` of the sample did not shape the modes.
    """
    sample, lattice = learner.sample, learner.sample.lattice
    shapes = change_of_shape(lattice, learner.mean, modes, learner.normal)
    inside, region = _inside(lattice, learner.mean, shapes, learner.normal)
    turn, count = _completed(inside), inside.shape[1]
    if count < len(turn):
        rows = rows[sample.weights[rows] > 0.5]
        maps = modes @ turn
        maps[region, count:] = 0  # a remnant has taken up the errors of what was kept too
        sums = Columns(lattice, learner.mean, maps).sufficient_statistics(sample.sections.take(rows))
        free = _unexplained(sums, sample.prior.take(rows), count)
        turn[:, count:] = turn[:, count:] @ _completed(free)
        count += free.shape[1]
    real, remnants = np.split(modes @ turn, [count], axis=-1)
    if count:
        real = real @ np.linalg.eigh(mode_overlaps(map_spectra(real), learner.normal))[1][:, ::-1]
    return real.astype(np.float32), remnants


def remove_remnants(columns: Columns, count: int, sections: Sections, prior: Prior) -> None:
    """Subtract, in place, the posterior mean of the last `count` columns."""
    for span in spans(len(sections), _SLICED):
        part = sections.take(span)
        sums, slices = columns.slices(part)
        means = infer(sums, prior.take(span)).means
        means[:, :-count] = 0
        sections.values[span] = residuals(part, slices, means)


def clean_sample(learner: Learner, real: np.ndarray, remnants: np.ndarray) -> None:
    """`remove_remnants` from all of the learner's sample."""
    sample = learner.sample
    columns = Columns(sample.lattice, learner.mean, np.concatenate([real, remnants], axis=-1))

    def work(span: slice) -> None:
        remove_remnants(columns, remnants.shape[-1], sample.sections.take(span), sample.prior.take(span))

    list(thread_map(work, spans(len(sample.sections), 1024)))


def _inside(
    lattice: Lattice, mean: np.ndarray, modes: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(m, k)` the combinations of the modes that lie where the mean has density, and a mask of that.

    A large motion reaches beyond the mean. So where the first such modes lie counts as density too.
    """
    maps = as_seen(lattice, np.concatenate([mean[..., None], modes], axis=-1), normal).astype(float)
    modes, flat = maps[..., 1:], maps[..., 1:].reshape(mean.size, -1)
    region = _extent(_local_power(maps[..., 0]))
    for _ in range(2):
        combinations = relative_eigh(flat[region].T @ flat[region], flat.T @ flat)[1]
        powers = np.array([_local_power(modes @ each) for each in combinations.T])
        # Squared, so that a weak mode's noise, which lies everywhere, counts for little.
        inside = powers**2 @ region > MIN_SHARE_INSIDE * (powers**2).sum(axis=1)
        region = np.any([region, *map(_extent, powers[inside])], axis=0)
    return combinations[:, inside], region.reshape(mean.shape)


def _local_power(volume: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(volume**2, _PLACE * len(volume)).ravel()


def _extent(power: np.ndarray) -> np.ndarray:
    return power * power.sum() > KEPT_DENSITY_POWER * (power @ power)


def _unexplained(sums: SufficientStatistics, prior: Prior, inside: int) -> np.ndarray:
    """`(m − inside, k)` the combinations of the later modes that do not follow the errors.

    A real change shifts the errors that are seen, so the first `inside` modes are regressors too.
    """
    covariance, reliabilities = _covariance(sums, prior)
    given, own = np.r_[_ERRORS, STILL : STILL + inside], slice(STILL + inside, None)
    shared = covariance[given, own]
    explained = shared.T @ inverse(covariance[np.ix_(given, given)]) @ shared
    shares, duals = relative_eigh(explained, covariance[own, own])
    combinations = covariance[own, own] @ duals
    strengths = np.einsum("ak,ab,bk->k", combinations, sums.grams[:, own, own].mean(axis=0), combinations)
    # Of a correlation between two quantities that are each seen through noise.
    errors = (len(sums.grams) * reliabilities[SHIFTS].mean() * strengths / (1 + strengths) + 1e-30) ** -0.5
    free = (shares < MOST_EXPLAINED_VARIANCE) & (np.sqrt(shares.clip(0)) + UNEXPLAINED_Z * errors < 1)
    # What lay beyond the box takes more modes than there are errors, so some weak ones follow none.
    strong = strengths > MIN_STRENGTH_OUTSIDE * strengths[~free].max(initial=0)
    return combinations[:, free & strong]


def _covariance(sums: SufficientStatistics, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """`(c, c)` of all coefficients, by EM; and `(c,)` the share of each variance that an image shows."""
    grams, count = sums.grams.astype(float), sums.grams.shape[-1]
    overlaps = sums.overlaps - np.einsum("iab,ib->ia", grams[:, :, :STILL], prior.centres)
    covariance = np.diag(np.r_[prior.variances, np.ones(count - STILL)])
    for _ in range(_EM_STEPS):
        posteriors = np.linalg.solve(covariance @ grams + np.eye(count), covariance)
        seen = np.cov(np.einsum("iab,ib->ai", posteriors, overlaps))
        covariance = seen + posteriors.mean(axis=0)
    return covariance, np.diag(seen) / (np.diag(covariance) + 1e-30)


def _completed(vectors: np.ndarray) -> np.ndarray:
    """`(m, m)` an orthonormal basis whose first columns span these `(m, k)`."""
    return np.linalg.qr(np.column_stack([vectors, np.eye(len(vectors))]))[0].astype(np.float32)
