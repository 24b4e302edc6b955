"""The linear model of one particle: `transfer · slice(pose)(Σ amount × column)`, in white noise.

The columns are the mean map, the modes, and what the mean would gain from a small error of pose or of
envelope. Integrating the last out makes the modes' amounts invariant to those errors, to first order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..volumes.lattice import Lattice
from ..volumes.sections import Sections
from ..volumes.slicing import COLUMNS, LEARNT, fit_particles
from ..volumes.symmetry import round_part

MEAN, MODES, TURNS, SHIFTS, BLUR, ROUND = 0, slice(1, LEARNT), slice(8, 11), slice(11, 14), 14, 15
MODE_COUNT = LEARNT - 1


class Evidence(NamedTuple):
    """All that an image says of the amounts `t`: its log likelihood is `tᵀ overlaps − tᵀ grams t / 2`."""

    grams: np.ndarray  # (n, c, c)
    overlaps: np.ndarray  # (n, c)


class Amounts(NamedTuple):
    """The posterior of each particle's amounts."""

    means: np.ndarray  # (n, c)
    covariances: np.ndarray  # (n, c, c)


class Columns:
    """`maps` is `(size, size, size, LEARNT)`: the mean, then the modes.

    Turns are in radians, and shifts in voxels.
    """

    def __init__(self, lattice: Lattice, maps: np.ndarray) -> None:
        self.lattice = lattice
        self.maps = np.concatenate([maps, _fixed_columns(lattice, maps[..., MEAN])], axis=-1)
        grid = lattice.transform(self.maps)
        self._grid = aligned_zeros(2 * grid.size)
        np.stack([grid.real, grid.imag], axis=-2, out=self._grid.reshape(*grid.shape[:3], 2, COLUMNS))

    def fit(
        self,
        sections: Sections,
        centres: np.ndarray,
        variances: np.ndarray,
        learning: tuple[np.ndarray, np.ndarray] | None = None,
        slices: np.ndarray | None = None,
    ) -> tuple[Evidence, Amounts]:
        """Under independent Gaussian priors, with `(n, c)` centres and `(c,)` variances, which may be 0.

        `learning` is `(n,)` weights, and a grid that gains the gradient. `slices` is as in `fit_particles`.
        """
        n, lattice = len(sections), self.lattice
        evidence = Evidence(np.empty((n, COLUMNS, COLUMNS), np.float32), np.empty((n, COLUMNS), np.float32))
        amounts = Amounts(np.empty((n, COLUMNS)), np.empty((n, COLUMNS, COLUMNS)))
        particles = sections.poses, sections.values.view(np.float32), sections.transfer
        weights, gradient = learning or (np.zeros(n), np.empty(0, np.float32))
        slices = aligned_zeros(2 * lattice.count * COLUMNS) if slices is None else slices
        prior, out = (np.ascontiguousarray(centres), np.sqrt(variances)), (*evidence, *amounts)
        fit_particles(
            self._grid, lattice.half, lattice.points, particles, prior, weights, slices, out, gradient
        )
        return evidence, amounts

    def explain(self, sections: Sections, amounts: np.ndarray) -> np.ndarray:
        """`(n, p)` the values that `(n, c)` amounts give."""
        slices, out = aligned_zeros(2 * self.lattice.count * COLUMNS), np.empty_like(sections.values)
        for i, own in enumerate(amounts):
            self.fit(sections.take(slice(i, i + 1)), own[None], np.zeros(COLUMNS), slices=slices)
            out[i] = (slices.reshape(-1, COLUMNS) @ own.astype(np.float32)).view(np.complex64)
        return out

    def marginal(
        self, sections: Sections, centres: np.ndarray, variances: np.ndarray, kept: slice
    ) -> Evidence:
        """The evidence on the `kept` columns, whose centres are 0, with the others integrated out."""
        others = variances.copy()
        others[kept] = 0
        (grams, overlaps), (means, covariances) = self.fit(sections, centres, others)
        cross = grams[:, kept].astype(float)
        return Evidence(
            cross[:, :, kept] - cross @ covariances @ cross.swapaxes(1, 2),
            overlaps[:, kept] - (cross @ means[:, :, None])[:, :, 0],
        )


def aligned_zeros(count: int) -> np.ndarray:
    """Float32 zeros that start on a cache line, or every vector would straddle two."""
    room = np.zeros(count + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:count]


def usual_amounts(n: int) -> np.ndarray:
    """`(n, c)` the mean map, and nothing else."""
    return np.tile(np.eye(COLUMNS)[MEAN], (n, 1))


def turned_amounts(amounts: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The same turns and shifts, for poses that were multiplied on the right by `turn`."""
    turned = amounts.copy()
    turned[:, TURNS], turned[:, SHIFTS] = amounts[:, TURNS] @ turn, amounts[:, SHIFTS] @ turn
    return turned


def _fixed_columns(lattice: Lattice, mean: np.ndarray) -> np.ndarray:
    """What the mean gains from turns about x, y and z, moves along them and a blur; and its round part."""
    spectrum, shape = scipy.fft.rfftn(mean), mean.shape
    waves = [np.float32(2 * np.pi / lattice.size) * k for k in lattice.frequencies]
    gx, gy, gz = (scipy.fft.irfftn(spectrum * (-1j * k), shape) for k in waves)
    x, y, z = lattice.axis, lattice.axis[:, None], lattice.axis[:, None, None]
    blur = scipy.fft.irfftn(spectrum * -sum(k**2 for k in waves), shape)
    turns = y * gz - z * gy, z * gx - x * gz, x * gy - y * gx
    return np.stack([*turns, gx, gy, gz, blur, round_part(lattice, mean)], axis=-1).astype(np.float32)
