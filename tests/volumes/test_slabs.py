"""Maps that are worked on a few planes at a time, against whole arrays."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from aspire_ginv.maps import fsc
from aspire_ginv.runtime.threads import thread_limit
from aspire_ginv.volumes import slabs


@pytest.fixture(autouse=True)
def _thin_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "_SLAB_VOXELS", 1000)
    with thread_limit(3):
        yield


def noise(size, count=1):
    return np.random.default_rng(0).normal(size=(count, size, size, size)).astype("f4")


def test_slabs_make_up_the_whole():
    a, b = noise(17, 2)
    np.testing.assert_array_equal(slabs.by_slabs(np.greater, a, b), a > b)
    wanted = a + 0.5 * b
    slabs.add_to(a, b, 0.5)
    np.testing.assert_array_equal(a, wanted)


@pytest.mark.parametrize(("old", "new", "zoom"), [(9, 20, None), (21, 10, None), (10, 21, 1.5)])
def test_a_stretched_map_is_interpolated_about_its_centre(old, new, zoom):
    (volume,) = noise(old)
    places = (np.indices((new,) * 3) - new // 2) / (zoom or new / old) + old // 2
    wanted = map_coordinates(volume, places, order=1, mode="nearest")
    np.testing.assert_allclose(slabs.stretched(volume, new, zoom), wanted, atol=1e-5)


@pytest.mark.parametrize("size", [16, 17])
def test_spectra_and_their_shells_are_numpys(size):
    (volume, mask), shells = noise(size, 2), fsc.shell_numbers(size)
    first, second = np.fft.rfftn(volume * mask), np.fft.rfftn(mask)
    np.testing.assert_allclose(fsc.spectrum_of(volume, mask), first, atol=1e-3)
    np.testing.assert_allclose(fsc.volume_of(second), mask, atol=1e-5)
    products = (first * second.conj()).real, np.abs(first) ** 2, np.abs(second) ** 2
    wanted = [[each[shells == k].mean() for k in range(size // 2 + 1)] for each in products]
    np.testing.assert_allclose(fsc.shell_products(first, second), wanted, rtol=1e-3)
    wanted = first * np.minimum(shells, 4)
    fsc.filter_shells(first, np.arange(5))
    np.testing.assert_allclose(first, wanted)


@pytest.mark.parametrize(("size", "small"), [(32, 20), (33, 20), (32, 21), (21, 21)])
def test_a_smooth_map_is_cropped_about_its_centre_and_padded_back(size, small):
    def blob(n):
        places = (np.indices((n,) * 3).T - n // 2) / n - [0.05, -0.03, 0]
        return np.exp(-(places**2).sum(axis=-1) / (2 * 0.08**2)).astype("f4")

    spectrum = fsc.cropped_spectrum(blob(size), small)
    centred = fsc.volume_of(spectrum * fsc.recentring(size, small)) * (small / size) ** 3
    np.testing.assert_allclose(centred, blob(small), atol=1e-4)
    np.testing.assert_allclose(fsc.padded_volume(spectrum, size), blob(size), atol=1e-4)
