import numpy as np
import pytest
from stacks import crowded_hinge, draw, hinge, with_noise

from aspire_ginv.embedding.images.window import disc_window
from aspire_ginv.embedding.kernels.basis import fourier_bessel
from aspire_ginv.embedding.kernels.steerable import frequency_blocks
from aspire_ginv.images.extent import find_extent
from aspire_ginv.images.frame import choose_frame, read_spectra
from aspire_ginv.images.masking import fit_background, particle_mask, remove_planes, soft_disc
from aspire_ginv.io.inputs.stack import ArrayStack
from scripts.benchmarks.accuracy import on_tilted_ice, under_ice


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


@pytest.mark.parametrize(("tilt", "share"), [(0, 0), (0.3, 1)])
def test_only_a_tilt_that_goes_on_under_the_particle_is_removed(tilt, share):
    images = on_tilted_ice(hinge(400, snr=0.05)[0], tilt)
    assert fit_background(images, 14, None).tilt_share == pytest.approx(share, abs=0.2)


def test_the_window_masks_coefficients_as_the_mask_does_pixels():
    basis, images = fourier_bessel(64), hinge(5, 64, snr=None)[0]
    blocks = zip(frequency_blocks(basis.frequencies), disc_window(basis, 12))
    found = np.hstack([basis.expand(images)[:, block] @ matrix for block, matrix in blocks])
    expected = basis.expand(images * particle_mask(64, 12))
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


def extent_of(images):
    stack = ArrayStack(images)
    frame = choose_frame(stack, None)
    return find_extent(lambda rows: read_spectra(stack, rows, frame), np.arange(len(stack)), frame.size_px)


@pytest.mark.parametrize("neighbours", [0, 4])
def test_the_extent_is_the_particles_own(neighbours):
    radius_px, crowded = extent_of(crowded_hinge(300, neighbours)[0])
    assert 9 <= radius_px <= 14 and crowded == bool(neighbours)  # the arm reaches 10 px, and neighbours 14


@pytest.mark.parametrize("neighbours", [0, 4])
def test_ice_on_some_images_leaves_the_extent_alone(neighbours):
    images = crowded_hinge(600, neighbours)[0]
    assert extent_of(under_ice(images, np.random.default_rng(1))[0]) == extent_of(images)


@pytest.mark.parametrize("kind", ["filament", "full box", "noise"])
def test_the_whole_box_is_kept_for(kind):
    rng = np.random.default_rng(0)
    turns = np.exp(2j * np.pi * rng.random((400, 1)))
    blobs = {
        "filament": np.linspace(-0.7, 0.7, 30) + 0.04j * (-1) ** np.arange(30),
        "full box": 0.48 * np.sqrt(np.linspace(0, 1, 25)) * np.exp(2.4j * np.arange(25)),
    }
    images = (
        with_noise(draw(blobs[kind] * turns), 0.3, rng) if kind in blobs else rng.normal(size=(400, 32, 32))
    )
    assert extent_of(images) == (16, False)
