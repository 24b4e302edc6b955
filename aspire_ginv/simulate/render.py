"""Project a hinged molecule with ASPIRE.

Projection is linear and the molecule is two rigid parts, so two volumes, each posed anew for every
image, give every torsion exactly.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from ..runtime.progress import progress
from ..runtime.quiet_aspire import import_aspire, without_aspire_bars
from ..runtime.threads import spans
from .density import gaussian_density
from .hinge import Hinge

ATOM_SIGMA_ANGSTROM = 1.5
_SMALLEST_BOX_ANGSTROM = 72.0
_FINEST_VOXEL_ANGSTROM = 1.125  # at its Nyquist frequency an atom has fallen to 1.5e-4


def fitting_box_angstrom(hinge: Hinge, recentre: bool = True) -> float:
    """72 Å, or more if the molecule would reach the edge at some torsion and view."""
    radius = np.linalg.norm(hinge.conformations(np.linspace(0, 180, 13), recentre), axis=2).max()
    return max(_SMALLEST_BOX_ANGSTROM, math.ceil(2.1 * radius + 4 * ATOM_SIGMA_ANGSTROM))


def project(
    hinge: Hinge,
    torsion_deg: np.ndarray,
    poses: np.ndarray,
    size_px: int,
    box_angstrom: float,
    recentre: bool,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of `(rows, spectra)`: the `rfft2` of each conformation, posed and seen along z.

    `poses` is `(n, 3, 3)`. The origin of `Hinge.conformations` falls on pixel `size_px // 2`, x runs
    along columns, and an atom peaks at 1. Frequencies from Nyquist outwards are zero.
    """
    import_aspire()
    from aspire.volume import Volume

    grid_px = min(size_px, math.ceil(box_angstrom / _FINEST_VOXEL_ANGSTROM))
    voxel_angstrom = box_angstrom / grid_px
    parts = [hinge.atoms_angstrom[mask] / voxel_angstrom for mask in (~hinge.moving, hinge.moving)]
    sigma_px = ATOM_SIGMA_ANGSTROM / voxel_angstrom
    # ASPIRE's projection is the sum along z divided by the side.
    scale = grid_px * 2 * np.pi * sigma_px**2
    volumes = [
        Volume(scale * gaussian_density(part - part.mean(axis=0), sigma_px, grid_px)) for part in parts
    ]
    rotations = [poses, poses @ hinge.turns(torsion_deg)]
    centres = np.stack([rotation @ part.mean(axis=0) for rotation, part in zip(rotations, parts)])
    if recentre:
        centres -= np.average(centres, axis=0, weights=[len(part) for part in parts])
    else:
        centres -= poses @ hinge.atoms_angstrom.mean(axis=0) / voxel_angstrom
    for rows in progress(spans(len(poses), max(1, 2**21 // size_px**2)), "Projecting"):
        images = sum(
            _project_part(volume, rotation[rows], centre[rows, :2])
            for volume, rotation, centre in zip(volumes, rotations, centres)
        )
        yield rows, _padded_spectra(np.asarray(images), size_px)


def _project_part(volume: object, rotations: np.ndarray, centres_px: np.ndarray) -> np.ndarray:
    from aspire.source import Simulation

    n = len(rotations)
    with warnings.catch_warnings(), without_aspire_bars():
        warnings.filterwarnings("ignore", "Gimbal lock")  # any of the equivalent Euler angles will do
        # ASPIRE turns the viewer, not the molecule, and its offsets move the content backwards.
        angles = Rotation.from_matrix(rotations).inv().as_euler("ZYZ")
        source = Simulation(n=n, vols=volume, angles=angles, offsets=-centres_px, amplitudes=1)
        return source.clean_images[:].asnumpy()


def _padded_spectra(images: np.ndarray, size_px: int) -> np.ndarray:
    """`rfft2` of the images resampled on `size_px`. The corners, where a turned cube wraps, are dropped."""
    grid_px = images.shape[-1]
    ky, kx = np.meshgrid(np.arange(grid_px) - grid_px // 2, np.arange(grid_px // 2 + 1), indexing="ij")
    inside = np.hypot(ky, kx) < grid_px / 2
    ky, kx = ky[inside], kx[inside]
    recentre = np.exp(2j * np.pi * (kx + ky) * (grid_px // 2 / grid_px - size_px // 2 / size_px))
    spectra = np.zeros((len(images), size_px, size_px // 2 + 1), np.complex64)
    spectra[:, ky, kx] = np.fft.rfft2(images)[:, ky, kx] * (recentre * (size_px / grid_px) ** 2)
    return spectra
