"""Point sets of a molecule that turns about one torsion, with the truth behind each."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..runtime.memory import require_memory
from ..settings import check_whole
from .checks import check_snr
from .hinge import DEFAULT_RESIDUE, load_hinge


@dataclass(frozen=True)
class SimulatedPoints:
    """`points` is `(n, atoms, 3)` in Å, and `torsion_deg` the `(n,)` turn added to the structure's own ψ."""

    points: np.ndarray
    torsion_deg: np.ndarray


def simulate_points(
    n: int = 800,
    *,
    snr: float | None = None,
    structure: str | Path | None = None,
    residue: int = DEFAULT_RESIDUE,
    seed: int = 0,
) -> SimulatedPoints:
    """Turn one residue's ψ over a full circle, and give each centred conformation a random rotation.

    `snr` is the mean square coordinate over the variance of the noise on each, and None adds no
    noise. The other arguments are those of `simulate_images`.
    """
    check_whole("n", n, 1)
    check_whole("seed", seed, 0)
    check_snr(snr)
    hinge = load_hinge(structure, residue)
    require_memory(3 * n * hinge.atoms_angstrom.nbytes, f"Simulating {n:,} point sets", "Ask for fewer.")
    rng = np.random.default_rng(seed)
    torsion_deg = rng.uniform(0, 360, n)
    points = hinge.conformations(torsion_deg) @ Rotation.from_quat(rng.standard_normal((n, 4))).as_matrix()
    if snr is not None:
        points += rng.normal(0, np.sqrt(np.mean(points**2) / snr), points.shape)
    return SimulatedPoints(points, torsion_deg)
