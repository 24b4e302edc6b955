"""From two halves to a resolution, on maps whose signal and noise are known."""

import numpy as np
import pytest
import scipy.fft
from blobs import blob_centres, blob_map

from aspire_ginv.maps import fsc
from aspire_ginv.maps.resolution import SharedFit, read_curve
from aspire_ginv.maps.sharpening import sharpen

SIZE, VOXEL, SIGMA = 48, 2.0, 0.02


@pytest.fixture(scope="module")
def molecule():
    return blob_map(1.2 * blob_centres(400), SIZE, SIGMA)


def noisy(volume, level, seed=0):
    return tuple(volume + level * np.random.default_rng(seed).standard_normal((2, *volume.shape), "f4"))


def test_the_correlation_is_that_of_each_shell():
    a, b = noisy(blob_map(blob_centres(), 15), 0.2)
    k = np.fft.fftfreq(15) * 15
    shells = np.rint(np.sqrt(k[:, None, None] ** 2 + k[:, None] ** 2 + k[:8] ** 2))
    first, second = scipy.fft.rfftn(a), scipy.fft.rfftn(b)
    parts = [(first[shells == s], second[shells == s]) for s in range(1, 8)]
    expected = [np.vdot(x, y).real / np.linalg.norm(x) / np.linalg.norm(y) for x, y in parts]
    np.testing.assert_allclose(fsc.correlation(fsc.shell_products(first, second))[1:], expected, atol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_resolution_and_the_b_factor_are_the_true_ones(molecule, sign):
    sharp = sharpen(halves := noisy(sign * molecule, 0.3), VOXEL, 20)
    spectra = (fsc.spectrum_of(sharp.mask * v) for v in (sum(halves), sign * molecule))
    true_shell = fsc.last_shell(fsc.correlation(fsc.shell_products(*spectra)), 0.5)
    assert 14 < true_shell < 22 and sharp.resolution_px == pytest.approx(SIZE / true_shell, rel=0.12)
    assert sharp.b_factor_angstrom2 == pytest.approx(-8 * (np.pi * SIGMA * SIZE * VOXEL) ** 2, rel=0.2)
    assert sharp.mask[molecule > 0.3].min() > 0.9 and sharp.mask.mean() < 0.35 and sharp.mask.min() == 0
    power = fsc.shell_products(*[fsc.spectrum_of(sharp.volume)] * 2)[0]
    assert power[true_shell + 3 :].max() < 1e-6 * power[true_shell - 2]


def test_a_map_that_ends_abruptly_is_not_sharpened_into_ripples(molecule):
    cliff = np.exp(-((fsc.shell_numbers(SIZE) / np.float32(11)) ** 8))
    sharp = sharpen(noisy(fsc.volume_of(fsc.spectrum_of(molecule) * cliff), 0.05), VOXEL, 20)
    power = fsc.shell_products(*[fsc.spectrum_of(sharp.volume)] * 2)[0]
    assert sharp.b_factor_angstrom2 < -200 and power[10:].max() < 1.2 * power[5:10].mean()


def test_what_a_hard_mask_adds_is_measured_and_taken_off(molecule):
    curves = sharpen(noisy(molecule, 0.7), VOXEL, 20, mask=(molecule > 1).astype("f4")).curves
    masked, randomised = curves.masked[12:], curves.randomised[12:]
    assert randomised.min() > 0.1
    np.testing.assert_allclose(curves.corrected[12:], (masked - randomised) / (1 - randomised))


def test_noise_has_no_resolution():
    for seed in range(8):
        assert sharpen(noisy(np.zeros((24,) * 3, "f4"), 1, seed), VOXEL, 10).resolution_px == 24


def test_unequal_halves_are_weighed_by_their_particles(molecule):
    errors = np.random.default_rng(0).standard_normal((2, *molecule.shape), "f4")
    halves = molecule + 0.3 * errors[0], molecule + 0.9 * errors[1]
    even, weighed = (sharpen(halves, None, 20, second_share=share).volume for share in (0.5, 0.1))
    assert weighed[molecule < 1e-4].std() < 0.7 * even[molecule < 1e-4].std()
    assert weighed.sum() == pytest.approx(even.sum(), rel=0.05)


def fading(shell):
    """The FSC of a signal whose power falls by a third in each shell, which is 0.143 at this one."""
    return 1 / (1 + 6 * 1.5 ** (np.arange(33) - shell))


@pytest.mark.parametrize("aligned", [False, True])
def test_the_resolution_has_no_jump_where_it_becomes_validated(aligned):
    ends = np.arange(12, 24, 0.1) + 0.05
    readings = [read_curve(fading(end), 64, SharedFit(4, aligned, lambda: 64 / 14)) for end in ends]
    shells, thresholds, validated = map(np.array, zip(*readings))
    assert (shells <= ends).all() and np.abs(np.diff(shells)).max() == 1
    assert (validated == (ends > 19)).all() and (shells[validated] == ends[validated].astype(int)).all()
    assert np.abs(np.diff(thresholds)).max() < 0.025 and (thresholds[0] > 0.45) == aligned


def test_a_curve_that_ends_with_the_fit_is_not_believed():
    lifted = np.maximum(fading(8), 0.3 * (np.arange(33) <= 18))
    assert read_curve(lifted, 64, None) == (18, 0.143, True)
    assert read_curve(lifted, 64, SharedFit(4, False, lambda: 64 / 8)) == (8, 0.143, False)
    assert read_curve(lifted, 64, SharedFit(4, True)) == (3, 0.5, False)
