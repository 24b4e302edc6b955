"""A hinged molecule in its box: its map in any state, and its projections from any side.

A projection's spectrum is a central slice of the map's. The molecule is two rigid parts, so two maps,
each sliced anew for every image, give every state exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..runtime.nufft import nufft
from ..runtime.progress import progress
from ..runtime.threads import spans, thread_count
from .assembly import BEAD_SIGMA_ANGSTROM, BOX_ANGSTROM, SWING_DEG, invented_assembly, invented_partner
from .density import gaussian_density
from .hinge import DEFAULT_RESIDUE, Hinge, load_hinge
from .render import ATOM_SIGMA_ANGSTROM, fitting_box_angstrom

_FINEST_VOXEL_SIGMAS = 0.75  # at its Nyquist frequency an atom has fallen to 1.5e-4


@dataclass(frozen=True)
class HingedMolecule:
    """Gaussian atoms of unit mass. From state 0 to state 1, the moving part turns by `swing_deg`.

    `partner_angstrom`, `(atoms, 3)` in the hinge's frame, are those that only a bound particle has.
    """

    hinge: Hinge
    sigma_angstrom: float
    swing_deg: float
    box_angstrom: float
    partner_angstrom: np.ndarray | None = None

    def volume(self, state: float, size_px: int, bound: bool = False) -> np.ndarray:
        """`(size, size, size)` float32 map, indexed `[z, y, x]` and centred on voxel `size // 2`."""
        atoms = self.hinge.conformations(np.array([state * self.swing_deg]), recentre=False)[0]
        if bound:
            atoms = np.concatenate([atoms, self.partner_angstrom - self.hinge.atoms_angstrom.mean(axis=0)])
        return self._density(atoms, size_px)

    def slices(
        self, state: np.ndarray, poses: np.ndarray, size_px: int, bound: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Batches of `(rows, spectra)`: the `rfft2` of each state's map, posed and summed along z.

        `poses` is `(n, 3, 3)`, and turns the molecule. `bound`, `(n,)`, says which have the partner.
        Frequencies from Nyquist outwards are zero.
        """
        grid_px = min(size_px, math.ceil(self.box_angstrom / (_FINEST_VOXEL_SIGMAS * self.sigma_angstrom)))
        ky, kx = np.meshgrid(np.arange(grid_px) - grid_px // 2, np.arange(grid_px // 2 + 1), indexing="ij")
        inside = np.hypot(ky, kx) < grid_px / 2
        ky, kx = ky[inside], kx[inside]
        plane = 2 * np.pi * np.array([kx, ky], np.float32)  # radians per box
        to_centre = np.exp(-1j * plane.sum(axis=0) * (size_px // 2) / size_px)

        centre = self.hinge.atoms_angstrom.mean(axis=0)
        still, moving = (
            self._density(self.hinge.atoms_angstrom[part] - centre, grid_px).astype(np.complex64)
            for part in (~self.hinge.moving, self.hinge.moving)
        )
        if bound is not None:
            partner = self._density(self.partner_angstrom - centre, grid_px).astype(np.complex64)
        turned = poses @ self.hinge.turns(state * self.swing_deg)
        # The part turns about the hinge, and its map about the centre.
        moved_boxes = ((turned - poses)[:, :2] @ centre / self.box_angstrom).astype(np.float32)
        for rows in progress(spans(len(poses), max(1, 2**21 // size_px**2)), "Projecting"):
            phase = moved_boxes[rows] @ plane
            values = sample_spectrum(moving, turned[rows], plane) * (np.cos(phase) - 1j * np.sin(phase))
            values += sample_spectrum(still, poses[rows], plane)
            if bound is not None and (some := bound[rows]).any():
                values[some] += sample_spectrum(partner, poses[rows][some], plane)
            spectra = np.zeros((len(values), size_px, size_px // 2 + 1), np.complex64)
            spectra[:, ky, kx] = values * to_centre
            yield rows, spectra

    def _density(self, atoms_angstrom: np.ndarray, grid_px: int) -> np.ndarray:
        voxel_angstrom = self.box_angstrom / grid_px
        return gaussian_density(
            atoms_angstrom / voxel_angstrom, self.sigma_angstrom / voxel_angstrom, grid_px
        )


def load_molecule(structure: str | Path | None, residue: int | None, amplitude: float = 1) -> HingedMolecule:
    """The invented assembly, or if either is given, what `load_hinge` makes of `structure` and `residue`.

    The assembly's arm swings by `amplitude` × 45°, and a residue's ψ turns by `amplitude` × 180°.
    """
    if structure is None and residue is None:
        swing_deg = amplitude * SWING_DEG
        return HingedMolecule(
            invented_assembly(), BEAD_SIGMA_ANGSTROM, swing_deg, BOX_ANGSTROM, invented_partner()
        )
    hinge = load_hinge(structure, DEFAULT_RESIDUE if residue is None else residue)
    box_angstrom = fitting_box_angstrom(hinge, recentre=False)
    return HingedMolecule(hinge, ATOM_SIGMA_ANGSTROM, amplitude * 180, box_angstrom)


def sample_spectrum(volume: np.ndarray, rotations: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """`(n, k)` spectrum of the turned `volume`, at the `(2, k)` frequencies (x, y) in radians per box."""
    across = (rotations[:, :2] / len(volume)).astype(np.float32)
    x, y, z = ((across[:, :, axis] @ plane).ravel() for axis in range(3))
    values = nufft(
        2, (z, y, x), volume, volume.shape[-3:], eps=1e-3, isign=-1, upsampfac=2.0, nthreads=thread_count()
    )
    return values.reshape(len(rotations), -1)
