"""Cross-validation: which modes are significant on held-out particles.

Noise makes modes too, and they look strong on the particles that they were fitted to. On other particles,
a real mode's coefficient varies more than noise would make it. How much that is, is measured: each image
also meets the modes at a random pose, where real ice, neighbours and noise weigh the same.

An error of the mean map, or of all the poses near one view, also shows on other particles. But it gives
particles of one view the same coefficient, so only what varies within a view counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.rotations import rotation_matrices
from ...volumes.shrinking import map_spectra, to_maps
from ..forward import (
    BLUR,
    MEAN,
    MODES,
    ROUND,
    STILL,
    Columns,
    SufficientStatistics,
    marginal,
    pose_columns,
    turning_blur,
)
from ..thresholds import MODE_Z
from .sample import Sample

_CONTROLS = 4  # random poses, whose mean then adds only a quarter to the test's variance
_NEAR = 8  # particles whose mean stands for their view


class ModeTest(NamedTuple):
    """For each mode, in units of the noise variance, given the modes before it."""

    excess: np.ndarray  # the variance within a view at the true pose, beyond that at a random one
    error: np.ndarray  # the standard error of that
    background: np.ndarray  # the variance at a random pose, beyond that of the model's noise

    @property
    def significant(self) -> np.ndarray:
        """A search for poses fits the neighbours too, so a mode must add more than they do by themselves."""
        return self.excess - self.background > MODE_Z * self.error

    @property
    def is_background(self) -> np.ndarray:
        """True of a mode that is there at any pose, as the particle's neighbours are."""
        return ~self.significant & (self.background > MODE_Z * self.error)


def validate_modes(
    mean: np.ndarray,
    modes: np.ndarray,
    normal: np.ndarray,
    sample: Sample,
    rows: np.ndarray,
    rng: np.random.Generator,
    checkpoints: Checkpoints = Checkpoints(),  # noqa: B008  (frozen)
) -> ModeTest:
    """On these held-out rows."""
    # Drawn in any case, so that a resumed run has the same numbers left.
    tasks = [
        (own, control_poses(sample, _CONTROLS * len(own), rng).reshape(_CONTROLS, -1, 3, 3))
        for own in sample.batches(rows, STILL + modes.shape[-1])
    ]

    def compute() -> ModeTest:
        columns = Columns(sample.lattice, mean, change_of_shape(sample.lattice, mean, modes, normal))
        scores, directions = _held_out_scores(columns, sample, tasks), sample.sections.poses[rows, 2]
        return compare_scores(scores, directions, sample.weights[rows], sample.ranks[rows])

    return checkpoints.remember_record(f"test-{modes.shape[-1]}", ModeTest, compute)


def _held_out_scores(
    columns: Columns, sample: Sample, tasks: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """`(3, n, m)` as `compare_scores` takes them. A task is some rows, and their control poses."""
    # Left free, these take up a mode that only tells strong, sharp or well posed particles from the rest.
    prior = sample.prior.freed([MEAN, BLUR, ROUND])

    def measure(task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        own, poses = task
        part, count = sample.sections.take(own), columns.count
        sums, slices = columns.slices(part)
        found = []
        for others in poses:
            control, elsewhere = columns.slices(part.posed(others))
            cross = (slices.swapaxes(1, 2) @ elsewhere)[:, :count, STILL:count]
            grams = np.block([[sums.grams, cross], [cross.swapaxes(1, 2), control.grams[:, MODES, MODES]]])
            joint = SufficientStatistics(grams, np.hstack([sums.overlaps, control.overlaps[:, MODES]]))
            found.append(standard_scores(marginal(joint, prior.take(own)), count - STILL))
        scores = np.reshape(found, (len(poses), len(own), 3, -1)).transpose(2, 0, 1, 3)
        return np.array([scores[0, 0], *(scores[1:] ** 2).mean(axis=1)])

    return np.concatenate(list(thread_map(measure, tasks)), axis=1)


def control_poses(sample: Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, 3, 3)` the views of random particles, at random in-plane angles.

    Even views would not do: how often a mode's lumps lie at the rim, among the neighbours, depends on the
    views.
    """
    spins = rotation_matrices(np.outer(rng.uniform(-np.pi, np.pi, count), [0, 0, 1]))
    return (spins @ sample.sections.poses[rng.integers(len(sample.weights), size=count)]).astype(np.float32)


def change_of_shape(lattice: Lattice, mean: np.ndarray, modes: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The modes, less any filter of the mean, its round part, its pose derivatives or its rotational blur.

    Images differ in those by their focus, their ice and how well they were picked and posed.
    """
    maps = np.concatenate([pose_columns(lattice, mean), mean[..., None]], axis=-1)
    maps[..., BLUR] = turning_blur(lattice, mean)
    still, spectra = map_spectra(maps / np.sqrt((maps**2).sum(axis=(0, 1, 2)) + 1e-30)), map_spectra(modes)
    shells = lattice.shells.clip(max=lattice.radius + 1)
    for shell in range(lattice.radius + 1):
        own = shells == shell
        seen = still[own].conj().T * normal[own].T
        amplitudes = np.linalg.lstsq((seen @ still[own]).real, (seen @ spectra[own]).real, rcond=1e-5)[0]
        spectra[own] -= still[own] @ amplitudes
    return to_maps(spectra)


def compare_scores(
    scores: np.ndarray, directions: np.ndarray, weights: np.ndarray, owners: np.ndarray
) -> ModeTest:
    """`excess = E[u (u − ū)] − max(E[c²], 1)`, and `background = E[b²] − 1`.

    `(3, n, m)` scores are u at the true pose, and then c² and b² at random ones, given the earlier modes and
    given all. ū is the mean u of a view. Rows with one of the `(n,)` owners are not independent.
    """
    at_pose, control, rest = scores
    true = at_pose * (at_pose - _mean_by_view(at_pose, directions, weights, owners))
    shares = weights / weights.sum()
    level, differences = np.maximum(shares @ control, 1), true - control
    by_particle = np.zeros((owners.max() + 1, true.shape[1]))
    np.add.at(by_particle, owners, shares[:, None] * (differences - shares @ differences))
    # The measured spread, scaled to what it would be if the mode were noise.
    error = np.linalg.norm(by_particle, axis=0) / np.maximum(shares @ true / level, 1)
    return ModeTest(shares @ true - level, error, (shares @ rest - 1).clip(0))


def _mean_by_view(
    scores: np.ndarray, directions: np.ndarray, weights: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """`(n, m)` the mean scores of the other particles that are seen along nearly the same axis."""

    def nearest(span: slice) -> np.ndarray:
        distances = -np.abs(directions[span] @ directions.T)
        distances[owners[span, None] == owners] = 1
        return np.argpartition(distances, _NEAR, axis=1)[:, :_NEAR]

    near = np.concatenate(list(thread_map(nearest, spans(len(scores), 64))))
    return np.einsum("ij,ijm->im", weights[near], scores[near]) / weights[near].sum(axis=1)[:, None].clip(1)


def standard_scores(sums: SufficientStatistics, count: int) -> np.ndarray:
    """`(n, c)` each mode's overlap given those before it, scaled to variance 1 if it is only noise.

    Only the first `count` are ever given. Any others are their copies at another pose, and are scored twice:
    given the modes before the original, and then, in further columns, given all.
    """
    grams, overlaps = sums.grams.astype(float), sums.overlaps.astype(float)
    scores, variances = np.empty_like(overlaps), np.einsum("ikk->ik", grams)
    for k in range(count):
        scores[:, k::count] = overlaps[:, k::count] / np.sqrt(variances[:, k::count].clip(1e-12))
        share = grams[:, :, k] / (grams[:, k, k, None] + 1)
        overlaps -= share * overlaps[:, k, None]
        grams -= share[:, :, None] * grams[:, None, k]
    return np.hstack([scores, (overlaps / np.sqrt(variances.clip(1e-12)))[:, count:]])
