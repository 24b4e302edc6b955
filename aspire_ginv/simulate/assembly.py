"""An invented assembly about 200 Å across, as beads: a body of unequal subunits, and an arm that swings.

It has no symmetry and differs from its mirror image, so every view and the hand can be told apart.
"""

from __future__ import annotations

import numpy as np

from .hinge import Hinge

BEAD_SIGMA_ANGSTROM = 4.0  # leaves detail to about the Nyquist limit of a 64 px box
BOX_ANGSTROM = 320.0  # one and a half times the molecule, as users cut it
SWING_DEG = 45.0  # plain to the eye, and the arm still clears the body
_SPACING_ANGSTROM = 5.5  # close enough for the beads to merge

# Balls that overlap, as (x, y, z, radius) in Å.
_BODY = [
    (-42, -14, 2, 35),
    (-28, -38, -30, 33),
    (12, -52, -34, 31),
    (52, -42, -16, 29),
    (72, -36, 14, 22),
    (68, -22, 42, 17),
    (-12, -42, 34, 30),
    (16, -56, 54, 20),
    (-58, -52, 10, 26),
    (-80, -28, -20, 18),
    (-10, -76, -2, 25),
    (-22, -16, -60, 18),
    (-8, 2, -76, 13),
    (-38, 12, 0, 19),
]
_ARM = [(-22, 26, 0, 17), (0, 32, 0, 24), (24, 26, 12, 27), (30, 30, -24, 21), (4, 44, 28, 15)]
_PARTNER = [(32, -72, 18, 25), (44, -84, 34, 17)]  # in a cleft of the body, far from the arm
_PIVOT_ANGSTROM = np.array([-30.0, 18, 0])


def invented_assembly() -> Hinge:
    """The same beads at every call. The arm opens about z, so a view along z shows its swing."""
    rng = np.random.default_rng(0)
    sites = _bead_sites(rng)
    in_body, in_arm = _depth_angstrom(sites, _BODY), _depth_angstrom(sites, _ARM)
    # Deeper than this counts for no more, so the folds leave clefts inside as well as bumps outside.
    filled = np.minimum(np.maximum(in_body, in_arm), 4.5) + 4 * _folds(sites, rng) > 0
    filled &= np.maximum(in_body, in_arm) > -5
    return Hinge(sites[filled] - _PIVOT_ANGSTROM, (in_arm > in_body)[filled], np.array([0.0, 0, 1]))


def invented_partner() -> np.ndarray:
    """`(beads, 3)` in the assembly's frame: a protein that may be bound to its body."""
    sites = _bead_sites(np.random.default_rng(0))
    filled = (_depth_angstrom(sites, _PARTNER) > 0) & (_depth_angstrom(sites, _BODY) < 0)
    return sites[filled] - _PIVOT_ANGSTROM


def _bead_sites(rng: np.random.Generator) -> np.ndarray:
    """`(sites, 3)` on a grid, shaken so that it leaves no Bragg peaks."""
    axis = np.arange(-110, 110, _SPACING_ANGSTROM)
    sites = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    return sites + rng.uniform(-1.5, 1.5, sites.shape)


def _depth_angstrom(sites: np.ndarray, balls: list[tuple[int, int, int, int]]) -> np.ndarray:
    """`(sites,)` depth below the surface of the balls, negative outside."""
    return np.max([radius - np.linalg.norm(sites - centre, axis=1) for *centre, radius in balls], axis=0)


def _folds(sites: np.ndarray, rng: np.random.Generator, count: int = 40) -> np.ndarray:
    """`(sites,)` random field of unit variance, made of waves 18 to 45 Å long."""
    waves = rng.standard_normal((3, count))
    waves *= 2 * np.pi / rng.uniform(18, 45, count) / np.linalg.norm(waves, axis=0)
    return np.cos(sites @ waves + rng.uniform(0, 2 * np.pi, count)).sum(axis=1) * np.sqrt(2 / count)
