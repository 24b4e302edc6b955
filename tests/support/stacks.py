"""Small stacks with a known truth, drawn analytically so that rotations and shifts are exact."""

import mrcfile
import numpy as np
import pandas as pd
import starfile

from aspire_ginv import read_particles
from aspire_ginv.cli.main import run
from aspire_ginv.images.ctf import evaluate_ctf


def draw(centres, size=32, sigma=0.045):
    """Gaussians at `(n, blobs)` complex positions x + iy, in units of the box."""
    axis = (np.arange(size) - size // 2) / size
    x, y = (np.exp(-0.5 * ((axis - part[..., None]) / sigma) ** 2) for part in (centres.real, centres.imag))
    return (y.swapaxes(1, 2) @ x).astype(np.float32)


def arm(bend):
    """A chiral shape with an arm that swings as `bend` goes from 0 to 1."""
    body = np.array([0, -0.1, -0.2, -0.2 + 0.1j, 0.02 - 0.09j])
    moving = np.outer(np.exp(1j * (2.0 * np.asarray(bend) - 0.3)), [0.09, 0.17, 0.25])
    return np.hstack([np.tile(body, (len(moving), 1)), moving])


def hinge(n=200, size=32, snr=2.0, shift_px=0.0, seed=0):
    """Images of the arm at random angles, and each one's bend."""
    rng = np.random.default_rng(seed)
    bend, turn = rng.random(n), np.exp(2j * np.pi * rng.random((n, 1)))
    offsets = rng.uniform(-shift_px, shift_px, (n, 2)) @ [[1], [1j]] / size
    return with_noise(draw(arm(bend) * turn + offsets, size), snr, rng), bend


def crowded_hinge(n, neighbours, shift_px=0.0, brightness=1.0):
    """48 px images of a smaller arm with others round it, each one's bend, and its `(n, 2)` offset."""
    rng = np.random.default_rng(0)
    bends, turns = rng.random((neighbours + 1, n)), np.exp(2j * np.pi * rng.random((neighbours + 1, n, 1)))
    offsets_px = rng.uniform(-shift_px, shift_px, (n, 2))
    places = rng.uniform(0.46, 0.55, turns.shape) * np.exp(2j * np.pi * rng.random(turns.shape))
    places[0] = 0
    blobs = [0.7 * arm(bend) * turn + place for bend, turn, place in zip(bends, turns, places)]
    own, *others = (draw(part + offsets_px @ [[1], [1j]] / 48, 48, 0.03) for part in blobs)
    return with_noise(own, 0.3, rng) + brightness * sum(others), bends[0], offsets_px


def with_noise(images, snr, rng):
    if snr is None:
        return images
    return images + np.sqrt(np.mean(images**2) / snr) * rng.standard_normal(images.shape, np.float32)


def random_coefficients(n, counts, seed=0):
    """Unit-length steerable coefficients with `counts[ℓ]` of each frequency, and their frequencies."""
    rng = np.random.default_rng(seed)
    frequencies = np.repeat(np.arange(len(counts)), counts)
    shape = (n, len(frequencies))
    values = (rng.normal(size=shape) + 1j * rng.normal(size=shape) * (frequencies > 0)) / (
        1 + frequencies / 4
    )
    return (values / np.linalg.norm(values, axis=1, keepdims=True)).astype(np.complex64), frequencies


def save_stack(path, images, pixel_angstrom=2.0):
    with mrcfile.new(path, np.asarray(images), overwrite=True) as stack:
        stack.set_image_stack()
        stack.voxel_size = pixel_angstrom
    return path


def save_star(folder, images, pixel_angstrom=2.0, optics=None, **columns):
    """A RELION 3.1 table `input.star` and its stack."""
    folder.mkdir(parents=True, exist_ok=True)
    save_stack(folder / "stack.mrcs", images, pixel_angstrom)
    microscope = {
        "rlnOpticsGroup": 1,
        "rlnOpticsGroupName": "optics1",
        "rlnVoltage": 300.0,
        "rlnSphericalAberration": 2.7,
        "rlnAmplitudeContrast": 0.1,
        "rlnImagePixelSize": pixel_angstrom,
        "rlnImageSize": images.shape[-1],
        "rlnImageDimensionality": 2,
    }
    rows = {
        "rlnImageName": [f"{i + 1}@stack.mrcs" for i in range(len(images))],
        "rlnOpticsGroup": 1,
        **columns,
    }
    tables = {"optics": pd.DataFrame([microscope | (optics or {})]), "particles": pd.DataFrame(rows)}
    starfile.write(tables, folder / "input.star")
    return folder / "input.star"


def command(*words):
    return run([str(word) for word in words])


def embed(source, output, *flags):
    """Run the command, and return its coordinates."""
    assert command("embed", source, "-o", output, *flags) == 0
    return np.load(output / "z.npy")


def ctf_project(folder, images, **columns):
    """A table with a defocus for each image, and its `(n, L, L // 2 + 1)` CTFs."""
    defocus = np.random.default_rng(99).uniform(4000, 9000, len(images))
    columns = {
        "rlnDefocusU": defocus + 300,
        "rlnDefocusV": defocus,
        "rlnDefocusAngle": defocus % 180,
    } | columns
    star = save_star(folder, images, **columns)
    return star, evaluate_ctf(read_particles(star).ctf, images.shape[1], 2.0)
