"""The pose search's compiled loop, against a slow, obvious twin."""

import numpy as np
import pytest

from aspire_ginv.compiled.correlating import Templates
from aspire_ginv.embedding.kernels.minimum import RotationMetric
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.poses.matching import asymmetric_unit, hemisphere


@pytest.mark.parametrize(("images", "views", "angles"), [(1, 1, 48), (5, 37, 60), (8, 16, 72)])
def test_the_greatest_correlation_is_that_over_the_grid_of_angles_and_the_mirror(images, views, angles):
    rng, frequencies = np.random.default_rng(0), np.repeat([0, 1, 2, 4, 5, 9], [3, 2, 4, 1, 2, 1])
    a, b = (rng.standard_normal((n, 2 * len(frequencies)), "f4").view("c8") for n in (images, views))
    first, second = (RotationMetric(each, frequencies, mirrors=True) for each in (a, b))
    waves = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(angles) + 0.5) / angles)
    a, b = first.coefficients, second.coefficients
    slow = [np.einsum("ik,jk,kt->ijt", a.conj(), side, waves).real.max(axis=2) for side in (b, b.conj())]
    np.testing.assert_allclose(
        Templates(b, second.starts, angles).correlate(a), np.max(slow, axis=0), atol=1e-4
    )


@pytest.mark.parametrize("name", ["C1", "C3", "D2", "O", "I"])
def test_an_asymmetric_unit_gives_every_view_once(name):
    group = point_group(name)
    unit = asymmetric_unit(hemisphere(6000), group)[:, 2]
    assert len(unit) == pytest.approx(6000 / len(group), rel=0.05)
    nearest = np.abs((unit @ group).reshape(-1, 3) @ hemisphere(300)[:, 2].T).max(axis=0)
    assert np.degrees(np.arccos(nearest.clip(max=1))).max() < 3
