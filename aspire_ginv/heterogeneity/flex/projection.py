"""The linear model of one bent particle, taken round its own shape.

The voxels of the straight map move by `Σ coefficient × move`. The columns are the projection of that, and its
derivatives in three rotations (radians), two shifts in the image (Å), and each field's amplitude (SDs).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...compiled.simd import LANES, scratch
from ...compiled.splatting import CORNERS, Room, gather_particles, splat_particles
from ...runtime.threads import spans
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections
from ..forward import Coefficients, SufficientStatistics
from .basis import Nodes, rigid_moves
from .weighting import Weighting

CONTRAST, TURNS, SHIFTS, RIGID = 0, slice(1, 4), slice(4, 6), 6
FIELDS, WIDTH = slice(RIGID, None), 16  # columns, which fill one vector
MOST_FIELDS = WIDTH - RIGID
_CONTRASTS = 0.3, 2.0  # beyond which a particle's contrast does not scale its moves
_LEAST_FINEST_SIZE = 32  # voxels across the last band, whose blocks must be small beside a bend
_BATCH_BYTES = 2**19  # of columns, which should stay in the cache


class Template(NamedTuple):
    """A straight map at one `Band`."""

    density: np.ndarray  # (blocks, CORNERS) of the voxels that move
    rest: np.ndarray  # the grid of all else


class Band:
    """The frequencies of a `whole` lattice out to `cycles`, and the molecule in voxels that suit them.

    Attributes:
        voxel: in Å.
        voxels: `(blocks, CORNERS)` flat indices of those in the `outline`, which is a mask on the whole.
        centres: `(blocks, 3)` in Å.
        weights: `(blocks, nodes)`.
    """

    def __init__(self, whole: Lattice, cycles: int, field: float, outline: np.ndarray, nodes: Nodes) -> None:
        size = max(2 * cycles + 2, _LEAST_FINEST_SIZE if cycles == whole.radius else 0)
        self.lattice = lattice = Lattice(size, cycles, cycles + whole.reach - whole.radius)
        self.voxel = field / size
        self._kept = np.flatnonzero((whole.points**2).sum(axis=0) <= cycles**2)
        at = np.indices((size,) * 3) * (whole.size / size)
        inside = scipy.ndimage.map_coordinates(outline.astype(np.float32), at, order=1).ravel() > 0.5
        voxels = (
            np.arange(size**3).reshape((size // 2, 2) * 3).transpose(0, 2, 4, 1, 3, 5).reshape(-1, CORNERS)
        )
        counts = inside[voxels].sum(axis=1)
        self.voxels = voxels[counts >= min(2, counts.max())]
        first = np.array(np.unravel_index(self.voxels[:, 0], (size,) * 3))[::-1].T
        self.centres = ((first + 0.5 - size // 2) * self.voxel).astype(np.float32)
        self.weights = nodes.weights(self.centres)
        # At three pixels to the shortest wave, a spline's aliases have under 2% of the power.
        self.image_size = -(-3 * cycles // 16) * 16
        kx, ky = lattice.points[:2].astype(int)
        order = np.argsort(kx, kind="stable")
        self.points = order, ky[order] % self.image_size, np.searchsorted(kx[order], np.arange(cycles + 2))
        taper = (np.sinc(kx / self.image_size) * np.sinc(ky / self.image_size)) ** 3
        self.gains = ((-1.0) ** (kx + ky) / 2 / taper).astype(np.float32)

    def cut(self, sections: Sections, rows: np.ndarray | slice) -> Sections:
        """A copy of these rows of the whole lattice's sections, in this band."""
        values, transfer = (
            part[rows].take(self._kept, axis=1) for part in (sections.values, sections.transfer)
        )
        return Sections(values, transfer, sections.poses[rows])

    def template(self, volume: np.ndarray) -> Template:
        """The solvent's level stays behind, or the outline's own edge would seem to move."""
        inside = np.zeros(volume.shape, bool)
        inside.flat[self.voxels] = True
        rim = scipy.ndimage.binary_dilation(inside) & ~inside
        solvent = np.median(volume[rim]) if rim.any() else np.float32(0)
        rest = self.lattice.transform(np.where(inside, solvent, volume)[..., None])
        return Template((volume.ravel()[self.voxels] - solvent).astype(np.float32), rest)


class Gradients(NamedTuple):
    """Sums over particles."""

    fields: np.ndarray  # (nodes, 3, k) of the log likelihood
    density: np.ndarray  # (blocks, CORNERS) the weighted backprojection of the residuals


@dataclass
class _Linearised:
    """A few particles. `sections` have lost what does not move."""

    sections: Sections
    views: tuple[np.ndarray, np.ndarray]
    gains: np.ndarray  # (n, p)
    columns: np.ndarray  # (n, 2p, WIDTH) at a contrast of 1
    scales: np.ndarray  # (n, WIDTH) of those, in each particle
    origin: np.ndarray  # (n, WIDTH) the coefficients at which the derivatives add nothing
    statistics: SufficientStatistics


class Projector:
    """For `(nodes, 3, k)` fields, and the `(RIGID,)` prior variances of contrast and pose."""

    def __init__(self, band: Band, fields: np.ndarray, variances: np.ndarray) -> None:
        self.band, self._count, blocks = band, fields.shape[2], len(band.centres)
        moves = np.zeros((blocks, 3, WIDTH), np.float32)
        moves[..., TURNS] = rigid_moves(band.centres)[..., :3]
        moves[..., RIGID : RIGID + self._count] = np.tensordot(band.weights, fields.astype(np.float32), 1)
        moves /= np.float32(band.voxel)
        self._by_column, self._moves = np.ascontiguousarray(moves.T).reshape(WIDTH, -1), _in_vectors(moves)
        self._zoom, fixed = np.float32(band.image_size / band.lattice.size), np.zeros((3, WIDTH), np.float32)
        fixed[0, CONTRAST], fixed[1:, SHIFTS] = 1, np.eye(2) * self._zoom / band.voxel
        self._fixed = _in_vectors(fixed)
        self.precisions = 1 / np.concatenate([variances, np.ones(MOST_FIELDS)])

    def statistics(self, template: Template, sections: Sections, start: np.ndarray) -> SufficientStatistics:
        """Of the coefficients, taken round the `(n, WIDTH)` start."""
        parts = [each.statistics for each in self._linearise(template, sections, start, self._room())]
        return SufficientStatistics(*map(np.concatenate, zip(*parts)))

    def posterior(self, statistics: SufficientStatistics) -> Coefficients:
        """One Gauss–Newton step."""
        covariances = np.linalg.inv(statistics.grams + np.diag(self.precisions))
        overlaps = statistics.overlaps + self.precisions * (np.arange(WIDTH) == CONTRAST)
        return Coefficients((covariances @ overlaps[..., None])[..., 0], covariances)

    def expectation(
        self, template: Template, sections: Sections, start: np.ndarray, weighting: Weighting
    ) -> tuple[Coefficients, Gradients]:
        """The posterior, and the gradients' expectation under it."""
        band, room, posteriors = self.band, self._room(), []
        forces = scratch(self._moves.size).reshape(self._moves.shape)
        values = np.zeros((len(forces), *template.density.shape), np.float32)
        for each in self._linearise(template, sections, start, room):
            posteriors.append(self.posterior(each.statistics))
            spectra = self._residuals(each, posteriors[-1], weighting)
            gather_particles(
                template.density, spectra, each.views, band.points, each.gains, room, forces, values
            )
        at_blocks = np.moveaxis(forces, 0, 2).reshape(-1, 3, WIDTH)[..., RIGID : RIGID + self._count]
        gradients = Gradients(np.tensordot(band.weights, at_blocks, (0, 0)) / band.voxel, values[0])
        return Coefficients(*map(np.concatenate, zip(*posteriors))), gradients

    def _room(self) -> Room:
        return Room.of(self.band.image_size, self.band.lattice.radius, len(self.band.centres))

    def _linearise(
        self, template: Template, sections: Sections, start: np.ndarray, room: Room
    ) -> Iterator[_Linearised]:
        """Each overwrites the columns of the one before."""
        band, count = self.band, self.band.lattice.count
        values = sections.values - sections.transfer * band.lattice.project(template.rest, sections.poses)
        origin, scales = start.astype(np.float32), np.ones(start.shape)
        origin[:, CONTRAST], scales[:, 1:] = 0, start[:, [CONTRAST]].clip(*_CONTRASTS)
        axes, gains = sections.poses[:, :2] * self._zoom, sections.transfer * band.gains
        shifts = origin[:, SHIFTS, None] * (self._zoom / np.float32(band.voxel)) + band.image_size // 2
        length, still = max(8, _BATCH_BYTES // (8 * WIDTH * count)), band.centres.T / np.float32(band.voxel)
        space = scratch(length * count * 2 * WIDTH, np.empty).reshape(length, count, 2, WIDTH)
        for span in spans(len(sections), length):
            out = space[: span.stop - span.start]
            moved = (origin[span] @ self._by_column).reshape(len(out), 3, -1) + still
            views = axes[span] @ moved + shifts[span], axes[span]
            splat_particles(
                template.density, self._moves, self._fixed, views, band.points, gains[span], room, out
            )
            columns, own = out.reshape(len(out), -1, WIDTH), scales[span]
            grams = (columns.swapaxes(1, 2) @ columns) * own[:, :, None] * own[:, None]
            overlaps = (values[span].view(np.float32)[:, None] @ columns)[:, 0] * own
            statistics = SufficientStatistics(grams, overlaps + (grams @ origin[span, :, None])[..., 0])
            part = Sections(values[span], sections.transfer[span], sections.poses[span])
            yield _Linearised(part, views, gains[span], columns, own, origin[span], statistics)

    def _residuals(self, each: _Linearised, posterior: Coefficients, weighting: Weighting) -> np.ndarray:
        """`(n, p, 2, WIDTH)` E[coefficient × residual]. The first is the residual, filtered for a map."""
        (means, covariances), columns, sections = posterior, each.columns, each.sections
        fitted = ((means - each.origin) * each.scales).astype(np.float32)
        residuals = sections.values.view(np.float32) - (columns @ fitted[:, :, None])[..., 0]
        contrasts = each.scales[:, -1:]
        mixing = (covariances * each.scales[:, :, None] * -contrasts[:, None]).astype(np.float32)
        out = columns @ mixing
        out += residuals[:, :, None] * (means * contrasts).astype(np.float32)[:, None]
        even = np.ones_like(sections.transfer)  # the gather applies the transfer
        weighting.filter(
            Sections(residuals.view(np.complex64), even, sections.poses), self.band.lattice.points
        )
        out[..., 0] = residuals
        return out.reshape(len(out), -1, 2, WIDTH)


def unbent(n: int) -> np.ndarray:
    """`(n, WIDTH)` the coefficients of particles that are the straight map, in their given poses."""
    return np.tile(np.eye(WIDTH)[CONTRAST], (n, 1))


def _in_vectors(array: np.ndarray) -> np.ndarray:
    """`(…, WIDTH)` to `(WIDTH / LANES, …, LANES)`, aligned."""
    groups = np.moveaxis(array.reshape(*array.shape[:-1], -1, LANES), -2, 0)
    out = scratch(groups.size, np.empty).reshape(groups.shape)
    out[:] = groups
    return out
