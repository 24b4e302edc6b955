"""The splat and the gather, against sums of plane waves."""

import numpy as np
import pytest

from aspire_ginv.heterogeneity.flex.basis import Nodes, rigid_moves
from aspire_ginv.heterogeneity.flex.projection import RIGID, WIDTH, Band, Projector, Template, unbent
from aspire_ginv.heterogeneity.flex.weighting import Weighting
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.rotations import random_rotations
from aspire_ginv.volumes.sections import Sections

FIELD, FIELDS = 88.0, 3


class Case:
    def __init__(self, cycles, n=3):
        rng, lattice = np.random.default_rng(cycles), Lattice(2 * cycles + 2, cycles)
        self.nodes = Nodes(rng.normal(0, 12, (7, 3)), 15.0)
        self.band = band = Band(lattice, cycles, FIELD, lattice.distances < 0.25 * lattice.size, self.nodes)
        self.fields = rng.normal(0, 1.5, (7, 3, FIELDS))
        volume = np.zeros((lattice.size,) * 3, np.float32)
        self.template = Template(
            rng.uniform(0, 1, band.voxels.shape).astype("f4"), lattice.transform(volume[..., None])
        )
        self.start = unbent(n)
        self.start[:, 0], self.start[:, 1:4] = rng.uniform(0.8, 1.2, n), rng.normal(0, 0.02, (n, 3))
        self.start[:, 4 : RIGID + FIELDS] = rng.normal(size=(n, 2 + FIELDS))
        values = rng.normal(size=(n, lattice.count, 2)).astype("f4").view("c8")[..., 0]
        transfer = rng.uniform(0.02, 0.05, values.shape).astype("f4")
        self.sections = Sections(values, transfer, random_rotations(rng, n).astype("f4"))
        self.projector = Projector(band, self.fields, np.array([0.02, 4e-4, 4e-4, 4e-4, 1, 1]))

    def waves(self, i):
        """`(p, voxels)` each moved voxel's spectrum; and `(p, 2)` its derivative's factor in a move in Å."""
        band, start = self.band, self.start[i]
        size, (z, y, x) = band.lattice.size, np.unravel_index(band.voxels, (band.lattice.size,) * 3)
        moves = self.moves() @ start
        places = (np.stack([x, y, z], axis=-1) - size // 2) * band.voxel + moves[:, None]
        seen = places.reshape(-1, 3) @ self.sections.poses[i, :2].T + start[4:6]
        factors = -2j * np.pi * band.lattice.points[:2].T / FIELD
        return np.exp(factors @ seen.T) * self.sections.transfer[i][:, None], factors

    def moves(self):
        moves = np.zeros((len(self.band.centres), 3, WIDTH))
        moves[..., 1:4] = rigid_moves(self.band.centres)[..., :3]
        moves[..., RIGID : RIGID + FIELDS] = self.nodes.moves(self.fields, self.band.centres)
        return moves

    def columns(self, i):
        """`(p, WIDTH)`, and `(p, blocks, 3)` the derivative in each block's move."""
        (waves, factors), density = self.waves(i), self.template.density
        blocks = (waves.reshape(len(waves), *density.shape) * density).sum(axis=-1)
        slopes = self.start[i, 0] * blocks[..., None] * (factors @ self.sections.poses[i, :2])[:, None]
        columns = np.tensordot(slopes, self.moves(), 2)
        columns[:, 0] = blocks.sum(axis=1)
        columns[:, 4:6] = self.start[i, 0] * factors * columns[:, :1]
        return columns, slopes


def close(found, wanted, share):
    return np.linalg.norm(found - wanted) < share * np.linalg.norm(wanted)


@pytest.mark.parametrize("cycles", [7, 13])
def test_the_columns_are_those_of_moved_point_masses(cycles):
    case = Case(cycles)
    found = case.projector.statistics(case.template, case.sections, case.start)
    for i, start in enumerate(case.start):
        columns = case.columns(i)[0]
        grams = (columns.conj().T @ columns).real
        scales = np.sqrt(np.diag(grams)) + 1e-9
        overlaps = (case.sections.values[i].conj() @ columns).real + grams[:, 1:] @ start[1:]
        assert close(found.grams[i] / np.outer(scales, scales), grams / np.outer(scales, scales), 0.04)
        # White masses and white values meet the splines' aliases in full, as no molecule does.
        assert close(found.overlaps[i] / scales, overlaps / scales, 0.12)


def test_the_gradients_are_expectations_under_the_posterior():
    case = Case(7)
    lattice = case.band.lattice
    weighting = Weighting(lattice, np.ones(lattice.shells.shape, np.float32))
    posterior, found = case.projector.expectation(case.template, case.sections, case.start, weighting)
    fields, density = 0, 0
    for i, (mean, covariance) in enumerate(zip(*posterior)):
        columns, slopes = case.columns(i)
        residual = case.sections.values[i] - columns @ (mean - np.r_[0, case.start[i, 1:]])
        expected = (np.outer(residual, mean) - columns @ covariance)[:, RIGID : RIGID + FIELDS]
        fields += np.einsum("bj,pba,pk->jak", case.band.weights, slopes.conj(), expected, optimize=True).real
        density += (residual @ case.waves(i)[0].conj()).real * 2 / lattice.size**3
    assert close(found.fields, fields, 0.04)
    assert close(found.density.ravel(), density, 0.02)
