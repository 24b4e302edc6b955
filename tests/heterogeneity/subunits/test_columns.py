"""A small map at each of its places gives the slices of the whole one."""

import numpy as np
import pytest
from blobs import random_poses
from lumpy import error

from aspire_ginv.heterogeneity.subunits.columns import Box, SubunitColumns
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.sections import Sections

LATTICE, GROUP = Lattice(34, 16), point_group("D3")
BOX = Box(LATTICE, np.array([6, -3, 4]), 20)


def noise_sections(rng, n=3):
    values = rng.standard_normal((n, 2 * LATTICE.count), np.float32).view(np.complex64)
    return Sections(values, rng.uniform(-1, 1, values.shape).astype(np.float32), random_poses(n))


@pytest.mark.parametrize("count", [1, 4])
def test_copies_are_sliced_where_they_lie(count):
    rng = np.random.default_rng(0)
    centres, sections = BOX.centre + rng.uniform(-2, 2, (count, 3)), noise_sections(rng)
    modes = np.exp(-((BOX.voxels[..., None, :] - centres) ** 2).sum(axis=-1) / 4.5).astype(np.float32)
    statistics, slices = SubunitColumns(BOX, modes, GROUP).slices(sections, None)
    seen = (centres @ GROUP.swapaxes(1, 2)).reshape(-1, 3) @ sections.poses.swapaxes(1, 2)
    frequencies = LATTICE.points / LATTICE.size
    blob = (4.5 * np.pi) ** 1.5 * np.exp(-4.5 * np.pi**2 * (frequencies**2).sum(axis=0))
    exact = blob * np.exp(-2j * np.pi * seen @ frequencies) * sections.transfer[:, None]
    assert error(slices[:, :-1].view(np.complex64), exact) < 0.02
    assert error(statistics.grams, (exact @ exact.conj().swapaxes(1, 2)).real) < 0.02


@pytest.mark.parametrize("count", [1, 3])
def test_the_gradient_is_the_adjoint(count):
    rng = np.random.default_rng(0)
    modes, sections = rng.standard_normal((20, 20, 20, count), np.float32), noise_sections(rng)
    columns, first = SubunitColumns(BOX, modes, GROUP), rng.standard_normal((3, 6 * count))
    (statistics, slices), grid = columns.slices(sections, None), columns.empty_grid()
    columns.add_gradient(grid, sections, slices, first, np.zeros((3, 6 * count, 6 * count)))
    expected = (statistics.overlaps * first).sum()
    assert (columns.gradient_maps(grid) * modes).sum() == pytest.approx(expected, rel=1e-3)
