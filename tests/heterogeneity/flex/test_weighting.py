"""The compiled filter of a weighted backprojection, beside SciPy's interpolation."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from aspire_ginv.heterogeneity.flex.weighting import Weighting
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.sections import Sections


@pytest.mark.parametrize("size", [14, 45])  # one band, and several
def test_each_value_gains_its_transfer_over_the_coverage_at_its_frequency(size):
    rng, lattice = np.random.default_rng(0), Lattice(size, (size - 1) // 2)
    coverage = rng.uniform(1, 3, lattice.shells.shape).astype(np.float32)
    values = rng.standard_normal((9, 2 * lattice.count), np.float32).view(np.complex64)
    transfer = rng.standard_normal(values.shape, np.float32)
    poses = Rotation.random(9, 0).as_matrix().astype(np.float32)
    filtered = Sections(values.copy(), transfer, poses)
    Weighting(lattice, coverage).filter(filtered, lattice.points)

    floors = 0.02 * lattice.shell_means(coverage)[lattice.shells.clip(max=lattice.radius - 1)]
    places = np.einsum("nak,ap->knp", poses, lattice.points)
    x, y, z = (places * np.where(places[0] < 0, -1, 1)).clip(-lattice.radius, lattice.radius)
    seen = map_coordinates(coverage + floors, [z, y, x], order=1, mode="grid-wrap")
    np.testing.assert_allclose(filtered.values, values * transfer * 2.04 / (seen * size**3), rtol=1e-4)
