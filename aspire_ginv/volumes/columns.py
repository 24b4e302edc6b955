"""The linear model of one particle: `transfer · slice(pose)(Σ amount × column)`, in white noise.

The columns are the mean map, the modes, and what the mean would gain from a small error of pose or of
envelope. Integrating the last out makes the modes' amounts invariant to those errors, to first order.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..runtime.threads import spans
from .lattice import Lattice
from .sections import Sections
from .slicing import COLUMNS, LEARNT, correlate_columns, slice_columns

MEAN, MODES, TURNS, SHIFTS, BLUR, ROUND = 0, slice(1, LEARNT), slice(8, 11), slice(11, 14), 14, 15
MODE_COUNT = LEARNT - 1
_BATCH_BYTES = 2**21  # of slices, which should still be in the cache when they are next used


class Evidence(NamedTuple):
    """All that an image says of the amounts `t`: its log likelihood is `tᵀ overlaps − tᵀ grams t / 2`."""

    grams: np.ndarray  # (n, c, c)
    overlaps: np.ndarray  # (n, c)


class Amounts(NamedTuple):
    """The posterior of each particle's amounts."""

    means: np.ndarray  # (n, c)
    covariances: np.ndarray  # (n, c, c)


class Columns:
    """`maps` is `(size, size, size, LEARNT)`: the mean, then the modes. Turns are in radians, shifts in
    voxels."""

    def __init__(self, lattice: Lattice, maps: np.ndarray) -> None:
        self.lattice = lattice
        self.maps = np.concatenate([maps, _fixed_columns(lattice, maps[..., MEAN])], axis=-1)
        grid = lattice.transform(self.maps)
        self._grid = aligned_zeros(2 * grid.size)
        np.stack([grid.real, grid.imag], axis=-2, out=self._grid.reshape(*grid.shape[:3], 2, COLUMNS))

    def batches(
        self, sections: Sections, rows: np.ndarray
    ) -> Iterator[tuple[slice, Sections, np.ndarray, Evidence]]:
        """A few of `rows` at a time: their place among them, their sections, `(b, 2p, COLUMNS)` slices and
        evidence."""
        lattice, count = self.lattice, 2 * self.lattice.count
        step = max(1, _BATCH_BYTES // (4 * COLUMNS * count))
        room = aligned_zeros(step * count * COLUMNS).reshape(step, count, COLUMNS)
        for span in spans(len(rows), step):
            part = sections.take(rows[span])
            slices = room[: len(part)]
            slice_columns(self._grid, lattice.half, lattice.points, part.poses, part.transfer, slices)
            evidence = Evidence(*(np.empty((len(part), *(COLUMNS,) * k), np.float32) for k in (2, 1)))
            correlate_columns(slices, part.values.view(np.float32), *evidence)
            yield span, part, slices, evidence

    def evidence(self, sections: Sections) -> Evidence:
        parts = (evidence for *_, evidence in self.batches(sections, np.arange(len(sections))))
        return Evidence(*map(np.concatenate, zip(*parts)))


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


def infer_amounts(evidence: Evidence, centres: np.ndarray, variances: np.ndarray) -> Amounts:
    """Under independent Gaussian priors, with `(n, c)` centres and `(c,)` variances, which may be 0."""
    scales = np.sqrt(np.outer(variances, variances))
    covariances = np.linalg.inv(evidence.grams * scales + np.eye(len(variances))) * scales
    surprise = evidence.overlaps[:, :, None] - evidence.grams @ centres[:, :, None]
    return Amounts(centres + (covariances @ surprise)[:, :, 0], covariances)


def marginal_evidence(
    evidence: Evidence, centres: np.ndarray, variances: np.ndarray, kept: list[int]
) -> Evidence:
    """The evidence on the `kept` columns, whose centres are 0, with the others integrated out."""
    others = np.array(variances)
    others[kept] = 0
    means, covariances = infer_amounts(evidence, centres, others)
    cross = evidence.grams[:, kept].astype(float)
    return Evidence(
        cross[:, :, kept] - cross @ covariances @ cross.swapaxes(1, 2),
        evidence.overlaps[:, kept] - (cross @ means[:, :, None])[:, :, 0],
    )


def _fixed_columns(lattice: Lattice, mean: np.ndarray) -> np.ndarray:
    """What the mean gains as it turns about x, y and z, moves along them and is blurred; and its round
    part."""
    spectrum, shape = scipy.fft.rfftn(mean), mean.shape
    waves = [np.float32(2 * np.pi / lattice.size) * k for k in lattice.frequencies]
    gx, gy, gz = (scipy.fft.irfftn(spectrum * (-1j * k), shape) for k in waves)
    x, y, z = lattice.axis, lattice.axis[:, None], lattice.axis[:, None, None]
    blur = scipy.fft.irfftn(spectrum * -sum(k**2 for k in waves), shape)
    turns = y * gz - z * gy, z * gx - x * gz, x * gy - y * gx
    return np.stack([*turns, gx, gy, gz, blur, round_part(lattice, mean)], axis=-1).astype(np.float32)


def round_part(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """A `(size, size, size)` map averaged over all rotations."""
    bins = np.rint(2 * lattice.distances).astype(int).ravel()
    counts = np.bincount(bins)
    radii, means = (
        np.bincount(bins, v.ravel())[counts > 0] / counts[counts > 0] for v in (lattice.distances, volume)
    )
    return np.interp(lattice.distances, radii, means).astype(np.float32)
