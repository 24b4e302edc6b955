"""The overall sign of cryoSPARC's beam tilt and trefoil, which it does not document, from the particles.

For each sign, a map from half of a sample predicts the other half. The likelier sign is taken.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..images.ctf import odd_phases
from ..images.frame import choose_frame, phasors
from ..runtime.threads import spans
from ..volumes.posed import Posed
from ..volumes.reconstruction import Backprojector
from ..volumes.sections import Sections
from ..volumes.symmetry import spread_over_group
from ..volumes.window import Window

SIGN_Z = 4.0  # standard errors of the difference in likelihood, from which it decides
# Particles, and cycles across one. The second try reaches 3 Å in a particle of 200 Å, in two grids of 0.2 GB.
_TRIES = (4000, 32), (20_000, 72)
_MOST_COPIES = 4  # of a particle, by symmetry
_LEAST_PHASE_RAD = 0.02  # at the edge of the window, below which no sample could tell


def odd_sign_z(posed: Posed, window: Window, group: np.ndarray, blocks: np.ndarray, seed: int) -> float:
    """By how many standard errors the stack's odd phases fit better than their negatives.

    `window` is that of the modes. Rows with one of the `(n,)` blocks share noise.
    """
    for count, cycles in _TRIES:
        z = _z_of_sample(posed, window, group, blocks, count, cycles, np.random.default_rng(seed))
        if abs(z) >= SIGN_Z:
            break
    return z


def _z_of_sample(
    posed: Posed,
    window: Window,
    group: np.ndarray,
    blocks: np.ndarray,
    count: int,
    cycles: int,
    rng: np.random.Generator,
) -> float:
    stack = posed.stack
    assert stack.ctf is not None
    across = window.frame.size_px / window.field_px
    frame = choose_frame(stack, int(2 * (cycles + 1) * across))
    zoom = window.frame.pixel / frame.pixel
    window = Window.tight(
        frame, window.background._replace(radius_px=zoom * window.background.radius_px), cycles
    )
    lattice, ctf, posed = window.lattice, stack.ctf, replace(posed, shifts_px=zoom * posed.shifts_px)
    rows = np.sort(rng.permutation(len(stack))[:count])
    second = rng.permutation(blocks.max() + 1)[blocks[rows]] % 2 == 1

    def phases(own: np.ndarray) -> np.ndarray:
        return odd_phases(
            ctf.take(own), lattice.points[:2] / np.float32(lattice.size), frame.pixel * window.voxel_px
        )

    def with_each_sign(own: np.ndarray, label: str) -> Iterator[tuple[Sections, Sections]]:
        for chunk in posed.chunks(window, own, label):
            for span in spans(len(chunk), 512):
                part = chunk.take(span)
                yield part, replace(part, values=part.values * phasors(2 * phases(own[span])))
            own = own[len(chunk) :]

    if np.abs(phases(rows[:: -(-len(rows) // 200)])).max() < _LEAST_PHASE_RAD:
        return 0.0
    sums = [Backprojector(lattice), Backprojector(lattice)]
    for both in with_each_sign(rows[~second], "Checking the beam tilt"):
        mates = spread_over_group(both[0].poses, group, _MOST_COPIES, rng)
        for own, sections in zip(sums, both):
            own.backproject_copies(sections, *mates)
    grids = [lattice.transform((sums.pop(0).solve() * window.support)[..., None]) for _ in range(2)]
    parts = [
        [_ring_products(window, sections, grid) for sections, grid in zip(both, grids)]
        for both in with_each_sign(rows[second], "Checking the beam tilt")
    ]
    # Each is (sign, particle, ring). A slope for each ring allows for the noise of the map.
    overlaps, energies, powers = np.concatenate(parts, axis=2).swapaxes(0, 1).astype(float)
    slopes = (overlaps.sum(axis=1) / energies.sum(axis=1).clip(1e-30)).clip(0)[:, None]
    noise = powers.mean(axis=(0, 1)).clip(1e-30) / np.bincount(lattice.rings).clip(1)
    differences = np.subtract(*((2 * slopes * overlaps - slopes**2 * energies) / noise).sum(axis=2))
    return float(differences.mean() / (differences.std() + 1e-30) * len(differences) ** 0.5)


def _ring_products(window: Window, sections: Sections, grid: np.ndarray) -> np.ndarray:
    """`(3, n, rings)` sums of image × prediction, prediction² and image²."""
    predicted, values = sections.transfer * window.lattice.project(grid, sections.poses), sections.values
    pairs = (values, predicted), (predicted, predicted), (values, values)
    return window.ring_sums(np.array([a.real * b.real + a.imag * b.imag for a, b in pairs]))
