import numpy as np
import pytest
from stacks import arm, draw

from aspire_ginv.embedding.kernels import basis as basis_module
from aspire_ginv.embedding.kernels.basis import AspireBasis, fourier_bessel
from aspire_ginv.embedding.kernels.steerable import energies, turn, turned_means
from aspire_ginv.images.cropping import resample


@pytest.mark.parametrize("size", [8, 17, 32])
def test_table_is_aspires_basis(size):
    images = np.random.default_rng(0).standard_normal((3, size, size), np.float32)
    table, aspire = fourier_bessel(size), AspireBasis(size)
    coefficients = aspire.expand(images)
    np.testing.assert_allclose(table.expand(images), coefficients, atol=1e-4)
    np.testing.assert_allclose(table.synthesize(coefficients), aspire.synthesize(coefficients), atol=1e-4)


@pytest.mark.parametrize("size", [32, 33])
def test_turning_coefficients_turns_the_image(size):
    basis, shape = fourier_bessel(size), arm([0.3, 0.3])
    angles, mirrored = np.array([0.7, 4.0]), np.array([False, True])
    images = draw(shape, size)
    expected = draw(np.where(mirrored[:, None], shape.conj(), shape) * np.exp(1j * angles)[:, None], size)
    coefficients = basis.expand(images)
    np.testing.assert_allclose(energies(coefficients), (images**2).sum(axis=(1, 2)), rtol=1e-3)
    turned = basis.synthesize(turn(coefficients, basis.frequencies, angles, mirrored))
    np.testing.assert_allclose(turned, expected, atol=2e-3)


def test_compiled_means_are_means_of_turns():
    rng, basis = np.random.default_rng(0), fourier_bessel(17)
    coefficients = basis.expand(rng.standard_normal((9, 17, 17), np.float32))
    members, angles, mirrored = (
        rng.integers(9, size=(4, 5)),
        rng.uniform(0, 7, (4, 5)),
        rng.random((4, 5)) < 0.5,
    )
    expected = turn(coefficients[members], basis.frequencies, angles, mirrored)[:, :4].mean(axis=1)
    members[:, 4] = -1
    np.testing.assert_allclose(
        turned_means(coefficients, basis.frequencies, members, angles, mirrored), expected, atol=1e-4
    )


@pytest.mark.parametrize(("box", "size"), [(64, 32), (65, 32), (64, 33), (51, 33)])
def test_fourier_crop_keeps_the_picture_and_its_centre(box, size):
    np.testing.assert_allclose(resample(draw(arm([0.5]), box), size), draw(arm([0.5]), size), atol=1e-3)


def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setattr(basis_module, "cache_folder", lambda: tmp_path)
    first = fourier_bessel.__wrapped__(9)
    (saved,) = tmp_path.iterdir()
    whole = saved.read_bytes()
    saved.write_bytes(whole[: len(whole) // 2])
    np.testing.assert_allclose(fourier_bessel.__wrapped__(9).tables[0], first.tables[0], atol=1e-6)
    assert saved.stat().st_size == len(whole)


def test_large_boxes_use_aspire_directly(monkeypatch):
    monkeypatch.setattr(basis_module, "LARGEST_TABLE_PX", 8)
    assert isinstance(fourier_bessel.__wrapped__(9), AspireBasis)
