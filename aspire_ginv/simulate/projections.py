"""Particle images of a molecule that turns about one torsion, with the truth behind each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..images.ctf import evaluate_ctf
from ..inputs.stack import Ctf
from ..runtime.memory import require_memory
from ..runtime.threads import spans
from ..settings import check_whole
from .checks import check_snr
from .hinge import load_hinge
from .junk import junk_images
from .render import fitting_box_angstrom, project


@dataclass(frozen=True)
class SimulatedImages:
    """A simulated stack and its truth.

    Attributes:
        images: `(n, size, size)` float32, with x along columns.
        torsion_deg: `(n,)` turn added to the structure's own ψ, from 0 to 180. NaN for junk.
        angle_deg: `(n,)` in-plane rotation, from x towards y. NaN for junk.
        shift_px: `(n, 2)` (x, y) of the molecule's centre from pixel `size // 2`. NaN for junk.
        is_junk: `(n,)` images that hold no molecule.
        pixel_angstrom: the pixel size.
        ctf: each image's CTF in RELION's convention, or None.
    """

    images: np.ndarray
    torsion_deg: np.ndarray
    angle_deg: np.ndarray
    shift_px: np.ndarray
    is_junk: np.ndarray
    pixel_angstrom: float
    ctf: Ctf | None


def simulate_images(
    n: int = 1000,
    *,
    size: int = 64,
    snr: float | None = None,
    max_shift: float = 0,
    ctf: bool = False,
    structure: str | Path | None = None,
    residue: int = 19,
    view: Sequence[float] | np.ndarray | None = None,
    junk: float = 0.0,
    contrast: tuple[float, float] = (1, 1),
    recentre: bool = False,
    seed: int = 0,
) -> SimulatedImages:
    """Turn one residue's ψ over half a circle, and project from one view at random in-plane angles.

    Atoms are equal Gaussians of σ 1.5 Å. The box is 72 Å across, or more if the structure needs it.
    One seed gives the same torsions and angles whatever the other settings are.

    Args:
        n: the number of images.
        size: their side in pixels.
        snr: mean square signal over the whole box, after any CTF, over the variance of the white
            noise. None adds no noise.
        max_shift: the centre is moved uniformly by up to this many pixels along each axis.
        ctf: give each image its own astigmatic CTF.
        structure: a PDB or mmCIF file. The default is an idealised Glucagon.
        residue: the number of the residue whose ψ turns.
        view: the direction of projection in the structure's frame. The default is z.
        junk: the share of images that are empty picks, ice blobs, edges or aggregates.
        contrast: the range of each particle's random scale.
        recentre: centre each conformation on the mean of its own atoms. False centres the unturned
            structure and holds the part before the hinge still, which makes the motion easier to see.
        seed: seeds everything random.
    """
    _check(n, size, snr, max_shift, junk, contrast, seed)
    facing = _facing(view)
    hinge = load_hinge(structure, residue)
    box_angstrom = fitting_box_angstrom(hinge, recentre)
    torsions, angles, shifts, optics, scales, picks, noise = np.random.default_rng(seed).spawn(7)
    torsion_deg, angle_deg = torsions.uniform(0, 180, n), angles.uniform(0, 360, n)
    shift_px = shifts.uniform(-max_shift, max_shift, (n, 2))
    transfer = _random_ctf(n, box_angstrom, optics) if ctf else None

    poses = Rotation.from_rotvec(np.outer(np.radians(angle_deg), [0, 0, 1])).as_matrix() @ facing
    images = np.empty((n, size, size), np.float32)
    for rows, spectra in project(hinge, torsion_deg, poses, size, box_angstrom, recentre):
        spectra *= np.exp(-2j * np.pi * shift_px[rows, 0, None, None] * np.fft.rfftfreq(size))
        spectra *= np.exp(-2j * np.pi * shift_px[rows, 1, None, None] * np.fft.fftfreq(size)[:, None])
        if transfer is not None:
            spectra *= evaluate_ctf(transfer.take(rows), size, box_angstrom / size)
        images[rows] = np.fft.irfft2(spectra, (size, size))

    signal_rms = float(np.sqrt(np.einsum("ijk,ijk->i", images, images).mean(dtype=float))) / size
    images *= scales.uniform(*contrast, (n, 1, 1))
    is_junk = picks.permutation(n) < round(junk * n)
    images[is_junk] = signal_rms * junk_images(int(is_junk.sum()), size, picks)
    torsion_deg[is_junk] = angle_deg[is_junk] = shift_px[is_junk] = np.nan
    if snr is not None:
        for rows in spans(n, 256):
            images[rows] += signal_rms / snr**0.5 * noise.standard_normal(images[rows].shape, np.float32)
    return SimulatedImages(images, torsion_deg, angle_deg, shift_px, is_junk, box_angstrom / size, transfer)


def _check(
    n: int, size: int, snr: float | None, max_shift: float, junk: float, contrast: Sequence[float], seed: int
) -> None:
    check_whole("n", n, 1)
    check_whole("size", size, 8)
    check_whole("seed", seed, 0)
    check_snr(snr)
    if not 0 <= max_shift <= size / 4:
        raise InputError(f"max_shift must be from 0 to a quarter of the box, {size / 4:g}, not {max_shift}.")
    if not 0 <= junk <= 1:
        raise InputError(f"junk is a share of the images, from 0 to 1, not {junk}.")
    if np.shape(contrast) != (2,) or not 0 < contrast[0] <= contrast[1] < np.inf:
        raise InputError(f"contrast must be (lowest, highest), both positive, not {contrast}.")
    require_memory(4 * (1 + 2 * junk) * n * size**2, f"Simulating {n:,} images", "Ask for fewer or smaller.")


def _facing(view: Sequence[float] | np.ndarray | None) -> np.ndarray:
    """The least rotation, `(3, 3)`, that takes `view` to z."""
    direction = np.asarray((0, 0, 1) if view is None else view, dtype=float)
    if direction.shape != (3,) or not np.isfinite(direction).all() or not direction.any():
        raise InputError(f"view must be a direction (x, y, z) other than zero, not {view}.")
    x, y, z = direction
    azimuth, tilt = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
    return Rotation.from_rotvec(tilt * np.array([np.sin(azimuth), -np.cos(azimuth), 0])).as_matrix()


def _random_ctf(n: int, box_angstrom: float, rng: np.random.Generator) -> Ctf:
    # Defocus follows the box (1.2 to 3 µm for 300 Å), or the signal would be spread far outside it.
    defocus = box_angstrom * rng.uniform(40, 100, n)
    astigmatism = defocus * rng.uniform(0, 0.03, n)
    return Ctf(
        defocus_u_angstrom=defocus + astigmatism,
        defocus_v_angstrom=defocus - astigmatism,
        defocus_angle_rad=rng.uniform(0, np.pi, n),
        voltage_kv=np.full(n, 300.0),
        spherical_aberration_mm=np.full(n, 2.7),
        amplitude_contrast=np.full(n, 0.1),
        phase_shift_rad=np.zeros(n),
        b_factor_angstrom2=np.zeros(n),
        power=np.ones(n, int),
        flipped=np.zeros(n, bool),
    )
