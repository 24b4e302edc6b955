"""Fourier cropping, by FFT and by matrix, beside NumPy's own."""

import numpy as np
import pytest

from aspire_ginv.images.cropping import _fft_pays, resample


def with_numpy(images, size):
    """Keep the lowest harmonics about pixel `N // 2`. An even size has half of its highest on either side."""
    for axis in (1, 2):
        lines, harmonics = np.moveaxis(images, axis, -1), np.arange(-(size // 2), size // 2 + 1)
        spectra = np.fft.fft(np.fft.ifftshift(lines, axes=-1), norm="forward")[..., harmonics]
        spectra[..., 2 * np.abs(harmonics) == size] /= 2
        waves = np.exp(2j * np.pi * np.outer(harmonics, np.arange(size) - size // 2) / size)
        images = np.moveaxis((spectra @ waves).real, -1, axis)
    return images


@pytest.mark.parametrize(
    "box, size, by_fft",
    [(256, 64, True), (200, 64, True), (135, 63, True), (140, 65, True), (248, 64, False), (90, 64, False)],
)
def test_a_crop_keeps_the_low_frequencies_whatever_its_batch(box, size, by_fft):
    images = np.random.default_rng(0).standard_normal((6, box, box), np.float32)[::2] + 3
    assert _fft_pays(box, size) == by_fft
    np.testing.assert_allclose(resample(images, size), with_numpy(images.astype(float), size), atol=2e-5)
    np.testing.assert_array_equal(resample(images[1:], size), resample(images, size)[1:])
