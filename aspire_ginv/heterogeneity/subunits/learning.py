"""Learn the modes of one subunit from all its copies, by Newton steps, cross-fitted as in `FoldModes`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from ...runtime.linalg import root
from ...runtime.threads import spans, thread_map
from ...volumes.reconstruction import coverage
from ...volumes.rotations import random_rotations
from ...volumes.sections import by_direction
from ...volumes.shrinking import as_seen, map_spectra
from ...volumes.symmetry import spread_over_group, symmetrise
from ..forward import MODES, STILL, SufficientStatistics, infer, residuals
from ..modes.denoising import denoise_modes
from ..modes.sample import FOLDS, mode_overlaps
from .arrangement import Arrangement
from .columns import Box, SubunitColumns, contrasts_of, subunit_likelihoods, wide_prior
from .sample import SubunitSample

Moments = Callable[[SufficientStatistics, np.ndarray], tuple[np.ndarray, np.ndarray]]  # as `Scatter`'s

_PASS_ENTRIES = 40_000_000  # of the Gram matrices that are held
_NORMAL_ROWS = 4000  # poses, which give the mean curvature to a few percent
_CALIBRATING_SCORES, _CONTROLS = (
    20_000,
    4,
)  # which give the noise variance to 1%; and random poses of a particle
_SMOOTHING = 1.0  # voxels: the σ over which the modes' power is taken
_SHARED = 0.2, 0.6  # of the strongest copy's power at a place: a subunit has no part of it, and all of it
_EDGE = 0.03  # of the peak power, where the modes' region ends
_ALIKE = 0.8  # the correlation of a mode with its rotated self, beyond which it lies on that axis
_HELD, _SMALLEST_BOX = 0.97, 20  # the share of the power that the middle of a box holds; and voxels
_MARGIN = 1.5  # a box's half width over that radius, as interpolation is poor near its faces


class Pass(NamedTuple):
    """Over some particles."""

    likelihoods: SufficientStatistics
    gradients: np.ndarray  # (FOLDS, size, size, size, m) for each copy, as if each fold were all of them
    scatter: np.ndarray  # (m, m) the mean of `E[z] E[z]ᵀ`


class SubunitLearner:
    """Attributes:
    focus: a mask over the whole lattice, beyond which the modes are 0.
    modes: `(FOLDS, size, size, size, m)` in the `box`: what each fold is weighed against.
    """

    def __init__(
        self, sample: SubunitSample, focus: np.ndarray, arrangement: Arrangement, box: Box, modes: np.ndarray
    ) -> None:
        self.sample, self.focus, self.arrangement, self.noise_variance = sample, focus, arrangement, 1.0
        self.box, self.modes = box, modes
        self.use_box(box)

    def use_box(self, box: Box) -> None:
        self.modes = np.stack([box.cut_from(self.box, modes) for modes in self.modes])
        lattice, some, group = box.lattice, self.sample.sections.take(slice(_NORMAL_ROWS)), self.sample.group
        rows, poses = spread_over_group(
            some.poses, group, _NORMAL_ROWS // len(some), np.random.default_rng(0)
        )
        seen = coverage(
            lattice, some.take(rows).posed(poses), np.arange(len(rows)), np.ones(len(rows)), box.sampling[0]
        )
        seen = seen[..., None] * (lattice.size**3 / 2 / len(rows))
        typical = lattice.shell_means(seen[..., 0])[lattice.shells][..., None]
        self.box, self.normal = box, (seen + 0.01 * typical + 1e-3 * typical.max()).astype(np.float32)
        self.support = lattice.ball(box.size / 2 - 3, 3) * box.cut_from(box.surrounding, self.focus)

    def columns(self, fold: int) -> SubunitColumns:
        return SubunitColumns(self.box, self.modes[fold], self.arrangement.rotations)

    def energies(self, modes: np.ndarray) -> np.ndarray:
        """`(m, m)` their Gram matrix in a typical image."""
        return mode_overlaps(map_spectra(modes), self.normal) / self.noise_variance

    def mix(self, mixing: np.ndarray) -> None:
        self.modes = self.modes @ mixing.astype(np.float32)

    def run(self, copies: int, moments: Moments | None, rough: bool = False) -> Pass:
        """Over enough particles for so many copies. With no `moments`, only the likelihoods are found.

        A `rough` pass takes each particle's contrast and pose as the still molecule found them.
        """
        sections, still = (self.sample.left, None) if rough else (self.sample.sections, self.sample.still)
        g, m = self.arrangement.count, self.modes.shape[-1]
        n = min(len(sections), -(-copies // g), _PASS_ENTRIES // (g * m) ** 2)
        out = SufficientStatistics(np.empty((n, g * m, g * m), np.float32), np.empty((n, g * m), np.float32))

        def work(fold: int) -> tuple[np.ndarray, np.ndarray]:
            columns, rows = self.columns(fold), np.arange(fold, n, FOLDS)
            grid, scatter = columns.empty_grid(), np.zeros((m, m))
            rows = rows[by_direction(sections.poses[rows])]
            for span in spans(len(rows), columns.batch):
                statistics, slices = columns.slices(part := sections.take(own := rows[span]), still)
                likelihoods = statistics
                if not rough:
                    contrasts = contrasts_of(statistics)
                    likelihoods = subunit_likelihoods(statistics, contrasts, self.noise_variance)
                out.grams[own], out.overlaps[own] = likelihoods
                if moments is not None:
                    first, second = moments(likelihoods, own)
                    if not rough:
                        first, second = _with_still(statistics, contrasts, first, second)
                    columns.add_gradient(grid, part, slices, first, second)
                    scatter += first.reshape(-1, m).T @ first.reshape(-1, m)
            return columns.gradient_maps(grid) * np.float32(FOLDS / (n * g)), scatter / (n * g)

        gradients, scatters = zip(*thread_map(work, range(FOLDS)))
        return Pass(out, np.array(gradients), np.sum(scatters, axis=0))

    def step(self, found: Pass, pace: float = 1.0) -> None:
        """Each fold's modes become `V + N⁻¹ gradient H⁻¹` of the other folds, without their noise."""
        values, vectors = np.linalg.eigh(found.scatter)
        sds = np.sqrt(values.clip(1e-4 * values[-1] + 1e-12))  # in this basis, the noise is alike in all maps
        forth, back = (vectors / sds).astype(np.float32), (vectors * sds).astype(np.float32)
        estimates = [
            map_spectra(modes @ back)
            + map_spectra(gradient @ forth * self.support[..., None]) * (pace / self.normal)
            for modes, gradient in zip(self.modes, found.gradients)
        ]
        whole = np.sum(estimates, axis=0)
        noise = (2 * np.sum(estimates[::2], axis=0) - whole) / np.float32((FOLDS * (FOLDS - 1)) ** 0.5)

        def denoise(own: np.ndarray) -> np.ndarray:
            maps = denoise_modes(
                self.box.lattice, (whole - own) / (FOLDS - 1), noise, self.normal, self.support
            )
            return maps * self._own_part(maps)[..., None] @ forth.T

        self.modes = np.stack(list(thread_map(denoise, estimates))).astype(np.float32)

    def recentre(self) -> None:
        """Fit the box and the arrangement to where the modes now are."""
        modes, voxels, group = self.modes.mean(axis=0), self.box.voxels, self.arrangement.group
        power = self._power(modes).astype(float)
        power = np.maximum(power - 0.02 * power.max(), 0)
        site = np.tensordot(power, voxels, 3) / power.sum()
        distances = np.linalg.norm(voxels - site, axis=-1).ravel()
        order = np.argsort(distances)
        radius = distances[order][np.searchsorted(np.cumsum(power.ravel()[order]), _HELD * power.sum())]
        size = min(max(2 * round(_MARGIN * radius + 2), _SMALLEST_BOX), self.box.whole.size)
        seen = as_seen(self.box.lattice, modes[..., :1], self.normal)[..., 0]
        alike = np.array([(seen * self.box.rotated(seen, each, self.box)).sum() for each in group])
        self.arrangement = Arrangement(group, site, _subgroup(group, alike > _ALIKE * alike[0]))
        self.use_box(Box(self.box.whole, np.rint(site).astype(int), size))

    def calibrate(self, rng: np.random.Generator) -> None:
        """As `noise_variance`: `Σ |b|² / Σ tr G` at random poses, in residuals of a posterior draw."""
        width = self.arrangement.count * self.modes.shape[-1]
        sample = self.sample
        n = min(len(sample.sections), -(-_CALIBRATING_SCORES // (_CONTROLS * width)))

        def work(task: tuple[int, np.random.Generator]) -> np.ndarray:
            (fold, rng), sums = task, np.zeros(2)
            columns, rows = self.columns(fold), np.arange(fold, n, FOLDS)
            for span in spans(len(rows), columns.batch):
                statistics, slices = columns.slices(part := sample.sections.take(rows[span]), sample.still)
                means, covariances = infer(statistics, wide_prior(len(part)))
                draws = means + (root(covariances) @ rng.standard_normal((*means.shape, 1)))[..., 0]
                left = replace(part, values=residuals(part, slices.swapaxes(1, 2), draws))
                for _ in range(_CONTROLS):
                    grams, overlaps = columns.slices(left.posed(random_rotations(rng, len(part))), None)[0]
                    sums += (overlaps**2).sum(), np.einsum("ikk->", grams)
            return sums

        found, expected = np.sum(list(thread_map(work, enumerate(rng.spawn(FOLDS)))), axis=0)
        self.noise_variance = float(found / expected)

    def normalise(self, strengths: np.ndarray) -> None:
        """Make each mode orthogonal to those before it, and of this strength."""
        for modes in self.modes:
            energies = self.energies(modes)
            factor = root(energies + np.diag(1e-6 * np.diag(energies) + 1e-30))
            modes[:] = modes @ (np.linalg.inv(factor).T * np.sqrt(strengths)).astype(np.float32)

    def region(self) -> np.ndarray:
        """A soft mask over the whole lattice, round the modes of all subunits."""
        box, power = self.box, self._power(self.modes.mean(axis=0))
        near = gaussian_filter(box.surrounding.cut_from(box, (power > _EDGE * power.max()) * 1.0), _SMOOTHING)
        everywhere = (
            symmetrise(box.whole, near.astype(np.float32), self.sample.group) * self.arrangement.count
        )
        return np.interp(everywhere, (0.05, 0.3), (0, 1)).astype(np.float32)

    def _power(self, modes: np.ndarray) -> np.ndarray:
        return gaussian_filter((modes**2).sum(axis=-1), _SMOOTHING, mode="constant")

    def _own_part(self, modes: np.ndarray) -> np.ndarray:
        """A mask that is 0 where another subunit's modes are far stronger.

        What this one's show there is only the coupling of the two.
        """
        power = self._power(modes)
        strongest, centre = power.copy(), self.box.centre
        for rotation in self.arrangement.rotations[1:]:
            if np.linalg.norm(rotation @ centre - centre) < self.box.size:
                np.maximum(strongest, self.box.rotated(power, rotation, self.box), out=strongest)
        return np.interp(power / (strongest + 1e-30), _SHARED, (0, 1)).astype(np.float32)


def _with_still(
    statistics: SufficientStatistics, contrasts: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From E[z] and E[z zᵀ] to E[c z] and `(n, columns, g m)` E[t c zᵀ], for the contrast c."""
    alone = statistics.grams[:, :STILL, :STILL].copy(), statistics.overlaps[:, :STILL].copy()
    still, covariances = infer(SufficientStatistics(*alone), wide_prior(len(first)))
    first, second = first * contrasts, second * contrasts[:, None] ** 2
    taken = covariances @ statistics.grams[:, :STILL, MODES] @ second
    return first, np.concatenate([still[:, :, None] * first[:, None] - taken, second], axis=1)


def _subgroup(group: np.ndarray, members: np.ndarray) -> np.ndarray:
    """`(G,)` true for these and for all their products."""
    while True:
        products = (group[members][:, None] @ group[members]).reshape(-1, 9)
        closed = np.isin(np.arange(len(group)), (products @ group.reshape(-1, 9).T).argmax(axis=1))
        if (closed == members).all():
            return members
        members = closed
