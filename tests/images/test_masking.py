import numpy as np
import pytest

from aspire_ginv.images.masking import remove_planes, soft_disc


def test_a_soft_disc_falls_over_its_edge_about_each_centre():
    disc = soft_disc(32, 6, 4)
    assert disc[16, [16, 22, 24, 26]] == pytest.approx([1, 1, 0.5, 0], abs=1e-6)
    moved = soft_disc(32, 6, 4, np.array([[3.0, -2.0]]))
    np.testing.assert_allclose(moved[0], np.roll(disc, (-2, 3), (0, 1)), atol=1e-6)


@pytest.mark.parametrize("size", [24, 25])
@pytest.mark.parametrize("centred", [True, False])
def test_planes_are_the_least_squares_ones_outside_the_particle(size, centred):
    rng = np.random.default_rng(0)
    images = rng.standard_normal((3, size, size), np.float32)
    centres = np.zeros((3, 2)) if centred else rng.uniform(-3, 3, (3, 2))
    y, x = np.indices((size, size)) - size // 2
    found = remove_planes(images.copy(), 7.5, None if centred else centres)
    for image, centre, flat in zip(images, centres, found):
        outside, terms = np.hypot(x - centre[0], y - centre[1]) >= 7.5, np.dstack([x * 0 + 1, x, y])
        plane = terms @ np.linalg.lstsq(terms[outside], image[outside])[0]
        np.testing.assert_allclose(flat, image - plane, atol=1e-5)
