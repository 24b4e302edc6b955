"""The compiled cutting of sections, against NumPy's steps one by one."""

import numpy as np
import pytest
from lumpy import error

from aspire_ginv.images.ctf import ctf_at
from aspire_ginv.images.frame import Frame, move, read_spectra, to_images
from aspire_ginv.images.masking import Background
from aspire_ginv.io.inputs.stack import ArrayStack, Ctf
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.window import Window

N = 19  # no whole number of vectors


def microscope(rng, **more):
    defocus = rng.uniform(1e4, 3e4, (2, N))
    fixed = (np.full(N, value) for value in (300, 2.7, 0.1, 0.0, 50.0))
    return Ctf(
        *defocus, rng.uniform(0, 3, N), *fixed, np.arange(N) % 4 % 3 % 2, np.arange(N) % 3 == 0, **more
    )


def waves(lattice, size, field_px):
    y, x = np.indices((size, size)).reshape(2, -1) - size // 2
    return np.exp(-2j * np.pi * np.column_stack([x, y]) @ lattice.points[:2] / field_px)


@pytest.mark.parametrize("size", [16, 21, 23, 30, 32])
@pytest.mark.parametrize("optics", ["none", "plain", "tilted"])
@pytest.mark.parametrize("masked", [False, True])
def test_cutting_equals_its_steps(size, optics, masked):
    rng, frame, background = np.random.default_rng(size), Frame(size, 4.0, 4.0), Background(0.3 * size, 0.7)
    images = rng.normal(size=(N, size, size)) + 0.2 * np.arange(size) - 0.1 * np.arange(size)[:, None] + 30
    images *= 10.0 ** rng.integers(-25, 25, (N, 1, 1))
    images[5] = 3.3
    tilt = {"odd_zernike": rng.normal(size=(N, 2)) * 9} if optics == "tilted" else {}
    ctf, origins_px = (None, None) if optics == "none" else (microscope(rng, **tilt), rng.normal(size=(N, 2)))
    stack, shifts_px = ArrayStack(images, "a", 4.0, ctf, origins_px), rng.normal(size=(N, 2))
    window = Window.tight(frame, background, 6) if masked else Window.whole(frame, background)
    sections = window.extract(stack, np.zeros((N, 3, 3)), shifts_px)
    values, transfer = sections.values, sections.transfer

    spectra = move(read_spectra(stack, np.arange(N), frame, background), shifts_px)
    expected = (to_images(spectra) * window.mask).reshape(N, -1) @ waves(
        window.lattice, size, window.field_px
    )
    assert error(np.delete(values, 5, 0), np.delete(expected, 5, 0)) < 1e-4
    assert not values[5].any()
    if ctf is not None:
        gains = np.abs(ctf_at(ctf, window.lattice.points[:2].astype(float) / window.field_px, 4.0))
        assert error(transfer, np.where(ctf.power[:, None], gains, 1)) < 1e-4
    alone = window.extract(stack.take(np.array([N - 2])), np.zeros((1, 3, 3)), shifts_px[[N - 2]]).values
    assert error(alone, values[[N - 2]]) < 1e-6


@pytest.mark.parametrize("size", [13, 14])
def test_drawing_is_the_inverse_fourier_transform(size):
    lattice = Lattice(size, 6)
    values = np.random.default_rng(0).normal(size=(3, 2 * lattice.count)).astype("f4").view("c8")
    expected = 2 * (values @ waves(lattice, size, size).conj().T).real / size**2
    assert error(lattice.draw(values).reshape(3, -1), expected) < 1e-5
