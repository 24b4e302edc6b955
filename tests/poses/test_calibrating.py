"""A condition's envelope, noise and magnification are told from a change of the molecule."""

import numpy as np
import pytest
from blobs import SIGMA, blob_centres, blob_images, random_poses

from aspire_ginv.images.frame import choose_frame
from aspire_ginv.images.masking import Background
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.poses.calibrating import calibrate_conditions
from aspire_ginv.volumes.posed import Posed
from aspire_ginv.volumes.window import Window

N, SIZE = 1200, 32
POSES, BODY, SECOND = random_poses(N), 1.2 * blob_centres(16), np.arange(N) * 2 // N


def calibrated(second, noise_gains=1.0):
    """The window, and the particles with their calibration. `second` are the other condition's images."""
    signal = np.concatenate([blob_images(BODY, POSES[: N // 2], SIZE), second])
    noise = np.fft.fft2(np.random.default_rng(0).normal(0, 2 * signal.std(), signal.shape))
    noise[N // 2 :] *= noise_gains
    stack = ArrayStack((signal + np.fft.ifft2(noise).real).astype("f4"), pixel_angstrom=2.0)
    window = Window.tight(choose_frame(stack, SIZE), Background(0.44 * SIZE, 0), 10)
    posed = Posed(stack, POSES, np.zeros((N, 2)), SECOND)
    posed.calibration = calibrate_conditions(
        window, posed, SECOND, np.arange(N), np.eye(3, dtype="f4")[None], 0, np.ones(N, bool)
    )
    return window, posed


def test_another_envelope_and_noise_are_evened_out():
    squares = np.add.outer(*[np.fft.fftfreq(SIZE) ** 2] * 2)
    blurred = np.fft.fft2(blob_images(BODY, POSES[N // 2 :], SIZE)) * 0.7 * np.exp(-4 * squares)
    window, posed = calibrated(np.fft.ifft2(blurred).real, 1 + 6 * squares)
    frequencies, envelopes, noise, magnifications = posed.calibration
    squares = (2 * frequencies[2:9]) ** 2
    found = (envelopes[1] / envelopes[0] / (noise[1] / noise[0]))[2:9]
    np.testing.assert_allclose(found, 0.7 * np.exp(-4 * squares) / (1 + 6 * squares), rtol=0.08)
    assert (magnifications == 1).all()
    outer = np.abs(posed.extract(window).values[:, window.lattice.rings == 10]) ** 2
    assert outer[SECOND == 1].mean() == pytest.approx(outer[SECOND == 0].mean(), rel=0.05)


def test_a_wrong_pixel_size_is_found_and_leaves_rotations():
    window, posed = calibrated(blob_images(1.03 * BODY, POSES[N // 2 :], SIZE, sigma=1.03 * SIGMA))
    np.testing.assert_allclose(posed.calibration.magnifications, [1 / 1.03, 1], atol=0.005)
    np.testing.assert_allclose(posed.rotations(posed.extract(window).poses), POSES, atol=1e-6)


@pytest.mark.parametrize("changed", [BODY[3:], np.vstack([1.15 * BODY[:3], BODY[3:]])])
def test_a_part_that_goes_or_swings_out_is_no_optics(changed):
    _, envelopes, noise, magnifications = calibrated(blob_images(changed, POSES[N // 2 :], SIZE))[
        1
    ].calibration
    assert (magnifications == 1).all()
    np.testing.assert_allclose((envelopes[1] / envelopes[0] / (noise[1] / noise[0]))[4:8], 1, atol=0.12)
