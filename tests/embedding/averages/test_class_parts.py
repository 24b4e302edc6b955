"""Each fast step of the class averages, against a slow and obvious twin."""

import numpy as np
import pytest
import scipy.fft
from scipy.special import softmax
from stacks import arm, draw, random_coefficients

from aspire_ginv.embedding.averages.polar import PolarGrid
from aspire_ginv.embedding.averages.posing import References, Rings, ShiftGrid
from aspire_ginv.embedding.averages.sorting import candidate_neighbourhoods, sort_into_classes
from aspire_ginv.embedding.averages.summing import turned_sum
from aspire_ginv.embedding.kernels.minimum import RotationMetric
from aspire_ginv.embedding.kernels.steerable import turn


@pytest.mark.parametrize("size", [32, 33])
def test_a_turned_sum_is_the_sum_of_turned_molecules(size):
    blobs, angles, mirrored = arm([0.1, 0.5, 0.9]), np.array([0.3, 2, -1]), np.array([False, True, False])
    expected = draw(np.where(mirrored[:, None], blobs.conj(), blobs) * np.exp(1j * angles)[:, None], size)
    found = turned_sum(scipy.fft.rfft2(draw(blobs, size), norm="ortho"), angles, mirrored)
    inside = np.hypot(*(np.indices((size, size)) - size // 2)) < size / 2
    np.testing.assert_allclose(found[inside], expected.sum(axis=0)[inside], atol=0.02)


@pytest.mark.parametrize("size", [32, 33])
def test_the_class_angle_and_shift_of_a_clean_image_are_found(size):
    grid, blobs = PolarGrid(size, size), arm([0, 1])
    averages = grid.to_coefficients(grid.sample(draw(blobs, size)))
    references = References(grid, ShiftGrid(grid, 3), averages, np.full(grid.kept.shape, 0.01, "f4"), 10)
    classes, angles, shifts = [1, 0, 1], np.array([0.4, 3, -2]), np.array([1.3 - 0.6j, 0, -0.5 + 1j])
    images = draw(blobs[classes] * np.exp(-1j * angles)[:, None] + shifts[:, None] / size, size)
    rings, found_px = Rings(grid.sample(images), np.ones((3, len(grid.radii)), "f4")), np.zeros((3, 2))
    for _ in range(10):
        found, angles_rad, found_px = references.match(rings, found_px).poses
    assert found.tolist() == classes
    np.testing.assert_allclose(np.exp(1j * angles_rad), np.exp(1j * angles), atol=0.01)
    np.testing.assert_allclose(found_px @ [1, 1j], shifts, atol=0.05)


def test_class_probabilities_are_those_of_gaussian_noise_at_every_angle():
    rng, grid = np.random.default_rng(0), PolarGrid(16, 16)
    samples = grid.sample(rng.normal(size=(4, 16, 16)))
    image, averages = np.split(grid.to_coefficients(samples), [1], axis=1)
    transfers, noise = rng.uniform(0.2, 1, (1, len(grid.radii))), rng.uniform(3, 9, grid.kept.shape)
    belief = References(grid, ShiftGrid(grid, 0), averages, noise, 1).match(
        Rings(samples[:1], transfers), np.zeros((1, 2))
    )
    ells, steps = np.arange(len(image))[:, None, None], 360
    turned = np.array([image * np.exp(-2j * np.pi * ells * step / steps) for step in range(steps)])
    misfits = np.abs(turned - transfers * averages) ** 2 / (transfers * noise) / np.where(ells, 1, 2)
    expected = softmax(-misfits.sum(axis=(1, 3))).sum(axis=0)
    assert expected.max() < 0.95
    np.testing.assert_allclose(belief.weights[0, 0].real, expected, atol=1e-3)


@pytest.mark.parametrize("mirrors, sizes", [(True, [120, 60, 20]), (False, [60, 60, 30, 30, 10, 10])])
def test_sorting_finds_each_shape_and_parts_mirror_images_if_asked(mirrors, sizes):
    shapes, frequencies = random_coefficients(3, [4, 4, 4, 4, 4])
    rng, kinds, flipped = (
        np.random.default_rng(0),
        np.repeat([1, 2, 0], [60, 20, 120]),
        np.arange(200) % 2 > 0,
    )
    noisy = shapes[kinds] + 0.2 * random_coefficients(200, [4, 4, 4, 4, 4], 1)[0]
    metric = RotationMetric(turn(noisy, frequencies, rng.uniform(0, 7, 200), flipped), frequencies, True)
    neighbours = metric.tile(metric).argsort(axis=1)[:, 1:11]
    sorting = sort_into_classes(metric, candidate_neighbourhoods(neighbours, 12), len(sizes), mirrors)
    assert np.bincount(sorting.classes).tolist() == sizes
    assert len(set(zip(sorting.classes, kinds, flipped & (not mirrors)))) == len(sizes)
