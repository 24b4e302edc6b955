"""An invented channel of three subunits, in ideal α-helices. Each has a lid that is down or up."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..io.inputs.stack import Ctf
from ..io.inputs.symmetry import point_group
from ..runtime.progress import progress
from ..runtime.threads import spans
from .density import gaussian_density
from .microscope import add_noise, expose, random_ctf, root_mean_square
from .molecule import sample_spectrum

SYMMETRY, BOX_ANGSTROM, LIFT_DEG = "C3", 190.0, 50.0
COUPLING_KT = 0.7  # what two neighbours gain by agreeing
_LIFT_KT = 0.3  # the cost of one lid's rise, which leaves about a third of them up
_SIGMA_ANGSTROM = 1.0  # of an atom, as at a B-factor of 80 Å²
_POSE_ERROR_DEG, _ORIGIN_ERROR_PX, _SHIFT_PX = 1.0, 0.15, 2.0
_PER_MICROGRAPH = 100

# An alanine in a helix that rises by 1.5 Å and turns by 100°: each atom's radius in Å, azimuth, and height.
ATOM_NAMES = "N", "CA", "C", "O", "CB"
_ALANINE = np.array([(1.56, -27, -0.92), (2.28, 0, 0), (1.68, 27, 1.07), (1.92, 21, 2.26), (3.29, 18, -0.81)])
_RISE_ANGSTROM, _TWIST_DEG, _LOOP_RESIDUES = 1.5, 100.0, 4

# The ends of each helix of one subunit, as (x, y, z) in Å. The axis of symmetry is z.
_CORE = [
    ((4, -6, -26), (7, 4, 12)),
    ((18, 7, 12), (13, -8, -24)),
    ((23, -9, -24), (28, 9, 12)),
    ((16, 20, 10), (20, 6, -22)),
    ((33, -2, -27), (26, 26, -18)),
    ((24, 14, -33), (7, 5, -36)),
    ((5, 16, 8), (9, 17, -22)),
]
_LID = [((32, -2, 21), (10, -4, 22)), ((9, 6, 22), (32, 8, 21)), ((33, 3, 30), (12, 1, 31))]
_HINGE_ANGSTROM = np.array([34.0, 3, 18])


class Subunit(NamedTuple):
    atoms_angstrom: np.ndarray  # (residues, 5, 3) with its lid down
    numbers: np.ndarray  # (residues,) with gaps where loops would be
    in_lid: np.ndarray  # (residues,)

    def lid_angstrom(self, up: bool) -> np.ndarray:
        """`(atoms, 3)`."""
        turn = Rotation.from_rotvec([0, LIFT_DEG * up, 0], degrees=True)
        return turn.apply(self.atoms_angstrom[self.in_lid].reshape(-1, 3) - _HINGE_ANGSTROM) + _HINGE_ANGSTROM


@dataclass(frozen=True)
class SimulatedChannels:
    """As `SimulatedViews`. `up` is `(n, 3)` each subunit's lid, and `micrographs` is `(n,)` from 0."""

    images: np.ndarray
    up: np.ndarray
    refined_rotations: np.ndarray
    refined_origins_px: np.ndarray
    ctf: Ctf
    micrographs: np.ndarray

    @property
    def pixel_angstrom(self) -> float:
        return BOX_ANGSTROM / self.images.shape[-1]


def channel_subunit() -> Subunit:
    helices = [_helix(*np.array(ends, float)) for ends in (*_CORE, *_LID)]
    places = np.repeat(np.arange(len(helices)), [len(helix) for helix in helices])
    return Subunit(
        np.concatenate(helices), 1 + np.arange(len(places)) + _LOOP_RESIDUES * places, places >= len(_CORE)
    )


def simulate_channels(n: int, size: int, snr: float | None, seed: int = 0) -> SimulatedChannels:
    """In random views, with the poses that a refinement with the symmetry would leave."""
    rng, group, subunit = np.random.default_rng(seed), point_group(SYMMETRY), channel_subunit()
    patterns = np.array(list(product((0, 1), repeat=len(group))))
    agreeing = (patterns == np.roll(patterns, 1, axis=1)).sum(axis=1)
    odds = np.exp(COUPLING_KT * agreeing - _LIFT_KT * patterns.sum(axis=1))
    up = rng.choice(patterns, n, p=odds / odds.sum())
    poses, origins_px = Rotation.random(n, rng).as_matrix(), rng.uniform(-_SHIFT_PX, _SHIFT_PX, (n, 2))
    micrographs = np.arange(n) // _PER_MICROGRAPH
    ctf = random_ctf(micrographs[-1] + 1, BOX_ANGSTROM, rng).take(micrographs)

    voxel = BOX_ANGSTROM / size
    core = (subunit.atoms_angstrom[~subunit.in_lid].reshape(-1, 3) @ group.swapaxes(1, 2)).reshape(-1, 3)
    still, *lids = (
        gaussian_density(atoms / voxel, _SIGMA_ANGSTROM / voxel, size).astype(np.complex64)
        for atoms in (core, subunit.lid_angstrom(False), subunit.lid_angstrom(True))
    )
    ky, kx = np.meshgrid(np.fft.fftfreq(size, 1 / size), np.arange(size // 2 + 1), indexing="ij")
    inside = np.hypot(ky, kx) < size / 2
    plane = (2 * np.pi * np.array([kx[inside], ky[inside]])).astype(np.float32)

    def project(rows: slice) -> tuple[slice, np.ndarray]:
        places = poses[rows, None] @ group
        values = np.zeros((*places.shape[:2], plane.shape[1]), np.complex64)
        for state, lid in enumerate(lids):
            if (own := up[rows] == state).any():
                values[own] = sample_spectrum(lid, places[own], plane)
        spectra = np.zeros((len(places), *inside.shape), np.complex64)
        spectra[:, inside] = values.sum(axis=1) + sample_spectrum(still, poses[rows], plane)
        return rows, spectra * np.exp(-2j * np.pi * (kx + ky) * (size // 2) / size).astype(np.complex64)

    images = expose(map(project, progress(spans(n, 500), "Projecting")), -origins_px, ctf, size, voxel)
    add_noise(images, root_mean_square(images), snr, rng)
    slips = Rotation.from_rotvec(rng.normal(0, _POSE_ERROR_DEG / 3**0.5, (n, 3)), degrees=True).as_matrix()
    refined_origins_px = origins_px + rng.normal(0, _ORIGIN_ERROR_PX, (n, 2))
    return SimulatedChannels(images, up, slips @ poses, refined_origins_px, ctf, micrographs)


def _helix(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """`(residues, 5, 3)` right-handed, from one point to the other."""
    steps = np.arange(round(np.linalg.norm(end - start) / _RISE_ANGSTROM) + 1)[:, None]
    radii, azimuths_deg, heights = _ALANINE.T
    around = radii * np.exp(1j * np.radians(azimuths_deg + _TWIST_DEG * steps))
    upright = np.stack([around.real, around.imag, heights + _RISE_ANGSTROM * steps], axis=-1)
    return start + upright @ Rotation.align_vectors([end - start], [[0, 0, 1]])[0].as_matrix().T
