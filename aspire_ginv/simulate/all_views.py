"""Particle images of a moving molecule seen from all sides, with the poses that a refinement would find."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..io.inputs.stack import Ctf
from ..runtime.memory import require_memory
from .checks import check_stack_settings
from .microscope import add_noise, expose, random_ctf, root_mean_square
from .molecule import HingedMolecule, load_molecule


@dataclass(frozen=True)
class SimulatedViews:
    """A simulated stack and its truth, in RELION's conventions.

    Attributes:
        images: `(n, size, size)` float32, with x along columns.
        state: `(n,)` place in the motion, uniform from 0 to 1.
        rotations: `(n, 3, 3)` matrices A. An image's spectrum is the map's at Aᵀ(kx, ky, 0).
        origins_px: `(n, 2)` (x, y) by which to move each image to centre it.
        refined_rotations, refined_origins_px: the same, with errors.
        ctf: each image's CTF.
        molecule: what was projected.
        bound: `(n,)` true where a particle has the molecule's partner; None if that was not asked for.
    """

    images: np.ndarray
    state: np.ndarray
    rotations: np.ndarray
    origins_px: np.ndarray
    refined_rotations: np.ndarray
    refined_origins_px: np.ndarray
    ctf: Ctf
    molecule: HingedMolecule
    bound: np.ndarray | None = None

    @property
    def pixel_angstrom(self) -> float:
        return self.molecule.box_angstrom / self.images.shape[-1]

    def volume(self, state: float) -> np.ndarray:
        """The true `(size, size, size)` map, indexed `[z, y, x]`. An image is its sum along a view."""
        return self.molecule.volume(state, self.images.shape[-1])


def simulate_all_views(
    n: int = 1000,
    *,
    size: int = 64,
    snr: float | None = None,
    max_shift: float = 0,
    structure: str | Path | None = None,
    residue: int | None = None,
    amplitude: float = 1,
    bound_share: float = 0,
    pose_error_deg: float = 2,
    origin_error_px: float = 0.4,
    seed: int = 0,
) -> SimulatedViews:
    """Project `load_molecule(structure, residue, amplitude)` in random states and poses, each with a CTF.

    An `amplitude` of 0 holds the molecule still. `bound_share` of the invented assembly's particles have a
    partner bound, whatever their place in the motion. The two errors are root mean squares, of the angle and
    of the distance from the truth. The other arguments are those of `simulate_images`.
    """
    check_stack_settings(n, size, snr, max_shift, seed)
    require_memory(4 * n * size**2, f"Simulating {n:,} images", "Ask for fewer or smaller.")
    molecule = load_molecule(structure, residue, amplitude)
    states, poses, shifts, optics, noise, errors, binding = np.random.default_rng(seed).spawn(7)
    bound = binding.random(n) < bound_share if bound_share else None
    state = states.uniform(0, 1, n)
    rotations = Rotation.from_quat(poses.standard_normal((n, 4))).as_matrix()
    origins_px = shifts.uniform(-max_shift, max_shift, (n, 2))
    ctf = random_ctf(n, molecule.box_angstrom, optics)

    spectra = molecule.slices(state, rotations, size, bound)
    images = expose(spectra, -origins_px, ctf, size, molecule.box_angstrom / size)
    add_noise(images, root_mean_square(images), snr, noise)
    slips = Rotation.from_rotvec(errors.normal(0, np.radians(pose_error_deg) / 3**0.5, (n, 3))).as_matrix()
    refined_origins_px = origins_px + errors.normal(0, origin_error_px / 2**0.5, (n, 2))
    return SimulatedViews(
        images, state, rotations, origins_px, slips @ rotations, refined_origins_px, ctf, molecule, bound
    )
