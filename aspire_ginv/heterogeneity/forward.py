"""The linear model of one particle: `y = transfer · slice(pose)(Σ coefficient × column)`, in white noise.

`transfer` is the CTF, whitened. The columns are what the mean map would gain from a small error of pose or
of B-factor, then the mean, then the modes. Marginalising the first makes the modes' coefficients invariant to
those errors, to first order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..compiled.regression import backproject_particles, correlate_particles, infer_particles
from ..compiled.simd import LANES, scratch
from ..runtime.threads import spans, thread_map
from ..volumes.lattice import Lattice
from ..volumes.sections import Sections
from ..volumes.symmetry import round_part
from .likelihoods import Likelihoods

TURNS, SHIFTS, BLUR, ROUND, MEAN = slice(0, 3), slice(3, 6), 6, 7, 8
STILL = MEAN + 1  # columns that a still molecule has
MODES = slice(STILL, None)
_CONTRASTS = 0.5, 2.0  # beyond which a particle is junk, and its contrast not to be divided by


class SufficientStatistics(NamedTuple):
    """An image's log likelihood of the coefficients `t` is `tᵀ overlaps − tᵀ grams t / 2`."""

    grams: np.ndarray  # (n, c, c)
    overlaps: np.ndarray  # (n, c)


class Coefficients(NamedTuple):
    """Their posterior in each particle."""

    means: np.ndarray  # (n, c)
    covariances: np.ndarray  # (n, c, c)


class Prior(NamedTuple):
    """Independent Gaussians on a still molecule's columns. Rotations are in radians, and shifts in voxels."""

    centres: np.ndarray  # (n, STILL)
    variances: np.ndarray  # (STILL,), which may be 0

    @classmethod
    def usual(cls, n: int, variances: np.ndarray) -> Prior:
        """Centred on the mean map, at the poses as they are."""
        return cls(np.tile(np.eye(STILL)[MEAN], (n, 1)), variances)

    def take(self, rows: np.ndarray | slice) -> Prior:
        return Prior(self.centres[rows], self.variances)

    def freed(self, columns: list[int]) -> Prior:
        """With so wide a variance on these columns that their prior is flat."""
        return Prior(self.centres, np.where(np.isin(np.arange(STILL), columns), 100.0, self.variances))

    def turned(self, turn: np.ndarray) -> Prior:
        """The same prior, for poses that were multiplied on the right by one rotation, or by one each."""
        centres = self.centres.copy()
        for kind in (TURNS, SHIFTS):
            centres[:, kind] = (centres[:, None, kind] @ turn)[:, 0]
        return Prior(centres, self.variances)


class Columns:
    """From a `(size, size, size)` mean and `(size, size, size, m)` modes."""

    def __init__(self, lattice: Lattice, mean: np.ndarray, modes: np.ndarray) -> None:
        self.lattice = lattice
        self.maps = np.concatenate([pose_columns(lattice, mean), mean[..., None], modes], axis=-1)
        self.count = self.maps.shape[-1]
        self._width = -(-self.count // LANES) * LANES
        self._grid = scratch(lattice.side**2 * lattice.half * 2 * self._width)
        cells = self._grid.reshape(lattice.side, lattice.side, lattice.half, 2, self._width)

        def fill(span: slice) -> None:
            grid = lattice.transform(self.maps[..., span])
            cells[..., 0, span], cells[..., 1, span] = grid.real, grid.imag

        list(thread_map(fill, spans(self.count, 8)))

    def sufficient_statistics(self, sections: Sections) -> SufficientStatistics:
        return self._correlate(sections, 1)[0]

    def slices(self, sections: Sections) -> tuple[SufficientStatistics, np.ndarray]:
        """Also extracts the `(n, 2p, c)` slices S, as real and imaginary parts, padded. Keep `n` small."""
        return self._correlate(sections, len(sections))

    def likelihoods(self, sections: Sections, prior: Prior, group: np.ndarray) -> Likelihoods:
        """Of the modes' coefficients, with contrast and pose integrated out, at each symmetry mate.

        `group` is `(g, 3, 3)`, with the identity first.
        """
        given = self.sufficient_statistics(sections)
        found = [marginal(given, prior)]
        for rotation in group[1:]:
            mate = self.sufficient_statistics(sections.posed(sections.poses @ rotation))
            found.append(marginal(mate, prior.turned(rotation)))
        grams, overlaps = (np.stack(parts, axis=1) for parts in zip(*found))
        scale = fitted_contrast(given, prior)[:, None]
        return Likelihoods((grams * scale[..., None] ** 2).astype("f4"), (overlaps * scale).astype("f4"))

    def _correlate(self, sections: Sections, kept: int) -> tuple[SufficientStatistics, np.ndarray]:
        n, lattice, width, count = len(sections), self.lattice, self._width, self.count
        grams, overlaps = np.empty((n, width, width), np.float32), np.empty((n, width), np.float32)
        slices = scratch(kept * 2 * lattice.count * width, np.empty).reshape(kept, -1, width)
        particles = sections.poses, sections.values.view(np.float32), sections.transfer
        correlate_particles(
            self._grid, lattice.half, lattice.points, particles, slices, grams, overlaps, count
        )
        parts = grams[:, :count, :count], overlaps[:, :count]
        return SufficientStatistics(*map(np.ascontiguousarray, parts)), slices


class Gradient:
    """The log likelihood's gradient in `count` maps, by backprojection: `Σ Pᵢᵀ (yᵢ E[φᵢ]ᵀ − Sᵢ E[tᵢ φᵢᵀ])`.

    `Pᵢ` is a particle's slice and transfer, and `φᵢ` are the coefficients of those maps in it.
    """

    def __init__(self, lattice: Lattice, count: int) -> None:
        self._lattice, self._count, self._width = lattice, count, -(-count // LANES) * LANES
        self._grid = scratch(lattice.side**2 * lattice.half * 2 * self._width)

    def add(self, sections: Sections, slices: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        """`first` is `(n, count)` E[φ], and `second` is `(n, c, count)` E[t φᵀ]."""
        mixing = np.zeros((len(first), second.shape[1] + 1, self._width), np.float32)
        mixing[:, -1, : self._count], mixing[:, :-1, : self._count] = first, -second
        particles = sections.poses, sections.values.view(np.float32), sections.transfer
        backproject_particles(self._grid, self._lattice.half, self._lattice.points, particles, slices, mixing)

    def maps(self) -> np.ndarray:
        """`(size, size, size, count)`."""
        lattice = self._lattice
        cells = self._grid.reshape(lattice.side, lattice.side, lattice.half, 2, -1)[..., : self._count]
        grid = np.empty((*cells.shape[:3], self._count), np.complex64)
        grid.real, grid.imag = cells[..., 0, :], cells[..., 1, :]
        return lattice.adjoint(grid)


def infer(sums: SufficientStatistics, prior: Prior, mode_variance: float = 1.0) -> Coefficients:
    """The modes' coefficients are taken to be independent Gaussians round 0."""
    n, count = sums.overlaps.shape
    centres, scales = np.zeros((n, count)), np.full(count, np.sqrt(mode_variance))
    centres[:, :STILL], scales[:STILL] = prior.centres, np.sqrt(prior.variances)
    posterior = Coefficients(np.empty((n, count)), np.empty((n, count, count)))
    infer_particles(*sums, centres, scales, *posterior)
    return posterior


def marginal(sums: SufficientStatistics, prior: Prior) -> SufficientStatistics:
    """The statistics of the modes alone, with the still columns integrated out."""
    grams, overlaps = sums
    still = SufficientStatistics(*map(np.ascontiguousarray, (grams[:, :STILL, :STILL], overlaps[:, :STILL])))
    modes = SufficientStatistics(grams[:, None, MODES, MODES], overlaps[:, None, MODES])
    found = integrate_still(modes, grams[:, None, MODES, :STILL], still, prior)
    return SufficientStatistics(found.grams[:, 0], found.overlaps[:, 0])


def integrate_still(
    own: SufficientStatistics, cross: np.ndarray, still: SufficientStatistics, prior: Prior
) -> SufficientStatistics:
    """`G − Gₘₛ C Gₛₘ` and `b − Gₘₛ t`, for the posterior `N(t, C)` of the still columns alone.

    Each particle has k alternative sets of m columns, whose products with those are `(n, k, m, STILL)`.
    """
    (means, covariances), flat = infer(still, prior), cross.reshape(len(cross), -1, STILL).astype(float)
    grams = own.grams - (flat @ covariances).reshape(cross.shape) @ flat.reshape(cross.shape).swapaxes(2, 3)
    return SufficientStatistics(grams, own.overlaps - (flat @ means[:, :, None]).reshape(own.overlaps.shape))


def fitted_contrast(statistics: SufficientStatistics, prior: Prior) -> np.ndarray:
    """`(n, 1)` the modes are as strong in an image as the mean is."""
    return infer(statistics, prior).means[:, [MEAN]].clip(*_CONTRASTS)


def residuals(sections: Sections, slices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """`(n, p)` the values, less what `(n, c)` coefficients explain."""
    explained = slices[..., : coefficients.shape[1]] @ coefficients[:, :, None].astype(np.float32)
    return sections.values - explained[:, :, 0].view(np.complex64)


def turning_blur(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """What a map gains, on average, from small random rotations: its Laplacian on concentric spheres."""
    once = _turn_gains(lattice, _slopes(lattice, volume))
    return np.sum(
        [_turn_gains(lattice, _slopes(lattice, turned))[axis] for axis, turned in enumerate(once)], axis=0
    )


def pose_columns(lattice: Lattice, mean: np.ndarray) -> np.ndarray:
    """The mean's derivatives in three rotations, three shifts and a B-factor; and its round part."""
    squares = sum((np.float32(2 * np.pi / lattice.size) * k) ** 2 for k in lattice.frequencies)
    slopes, blur = _slopes(lattice, mean), scipy.fft.irfftn(scipy.fft.rfftn(mean) * -squares, mean.shape)
    columns = *_turn_gains(lattice, slopes), *slopes, blur, round_part(lattice, mean)
    return np.stack(columns, axis=-1).astype(np.float32)


def _slopes(lattice: Lattice, volume: np.ndarray) -> list[np.ndarray]:
    """`−∇ volume`, in x, y and z."""
    spectrum = scipy.fft.rfftn(volume) * np.complex64(-2j * np.pi / lattice.size)
    return [scipy.fft.irfftn(spectrum * k, volume.shape) for k in lattice.frequencies]


def _turn_gains(lattice: Lattice, slopes: list[np.ndarray]) -> list[np.ndarray]:
    (gx, gy, gz), (x, y, z) = slopes, (lattice.axis, lattice.axis[:, None], lattice.axis[:, None, None])
    return [y * gz - z * gy, z * gx - x * gz, x * gy - y * gx]
