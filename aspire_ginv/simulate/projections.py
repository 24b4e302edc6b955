"""Particle images of a molecule that turns about one torsion, with the truth behind each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..io.inputs.stack import Ctf
from ..runtime.memory import require_memory
from .checks import check_stack_settings
from .hinge import DEFAULT_RESIDUE, load_hinge
from .junk import junk_images
from .microscope import add_noise, expose, random_ctf, root_mean_square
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
    residue: int = DEFAULT_RESIDUE,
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
    check_stack_settings(n, size, snr, max_shift, seed)
    _check_junk_and_contrast(junk, contrast)
    require_memory(4 * (1 + 2 * junk) * n * size**2, f"Simulating {n:,} images", "Ask for fewer or smaller.")
    facing = _facing(view)
    hinge = load_hinge(structure, residue)
    box_angstrom = fitting_box_angstrom(hinge, recentre)
    torsions, angles, shifts, optics, scales, picks, noise = np.random.default_rng(seed).spawn(7)
    torsion_deg, angle_deg = torsions.uniform(0, 180, n), angles.uniform(0, 360, n)
    shift_px = shifts.uniform(-max_shift, max_shift, (n, 2))
    transfer = random_ctf(n, box_angstrom, optics) if ctf else None

    spectra = project(hinge, torsion_deg, _turns_about_z(angle_deg) @ facing, size, box_angstrom, recentre)
    images = expose(spectra, shift_px, transfer, size, box_angstrom / size)
    signal_rms = root_mean_square(images)
    images *= scales.uniform(*contrast, (n, 1, 1))
    is_junk = _replace_by_junk(images, junk, signal_rms, picks)
    torsion_deg[is_junk] = angle_deg[is_junk] = shift_px[is_junk] = np.nan
    add_noise(images, signal_rms, snr, noise)
    return SimulatedImages(images, torsion_deg, angle_deg, shift_px, is_junk, box_angstrom / size, transfer)


def _check_junk_and_contrast(junk: float, contrast: Sequence[float]) -> None:
    if not 0 <= junk <= 1:
        raise InputError(f"junk is a share of the images, from 0 to 1, not {junk}.")
    if np.shape(contrast) != (2,) or not 0 < contrast[0] <= contrast[1] < np.inf:
        raise InputError(f"contrast must be (lowest, highest), both positive, not {contrast}.")


def _facing(view: Sequence[float] | np.ndarray | None) -> np.ndarray:
    """The least rotation, `(3, 3)`, that takes `view` to z."""
    direction = np.asarray((0, 0, 1) if view is None else view, dtype=float)
    if direction.shape != (3,) or not np.isfinite(direction).all() or not direction.any():
        raise InputError(f"view must be a direction (x, y, z) other than zero, not {view}.")
    x, y, z = direction
    azimuth, tilt = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
    return Rotation.from_rotvec(tilt * np.array([np.sin(azimuth), -np.cos(azimuth), 0])).as_matrix()


def _turns_about_z(angle_deg: np.ndarray) -> np.ndarray:
    return Rotation.from_rotvec(np.outer(np.radians(angle_deg), [0, 0, 1])).as_matrix()


def _replace_by_junk(
    images: np.ndarray, share: float, signal_rms: float, rng: np.random.Generator
) -> np.ndarray:
    """Overwrite a random `share` of the images, and return the `(n,)` mask of them."""
    n, size_px, _ = images.shape
    is_junk = rng.permutation(n) < round(share * n)
    images[is_junk] = signal_rms * junk_images(int(is_junk.sum()), size_px, rng)
    return is_junk
