"""Whether some particles keep their molecule's symmetry."""

from __future__ import annotations

import numpy as np

from ..volumes.noise import Noise
from ..volumes.posed import Posed
from ..volumes.reconstruction import Backprojector
from ..volumes.sections import Sections
from ..volumes.symmetry import spread_over_group, symmetrise
from ..volumes.window import Window
from .halves import subtract_projections

_PARTICLES = 6000  # measure the energy to about 0.1, where the least bound is 1.4
_EVEN_ROWS = 2000  # fewer fill a small grid patchily


def keeps_symmetry(
    window: Window, posed: Posed, rows: np.ndarray, halves: np.ndarray, group: np.ndarray
) -> bool:
    """Whether the asymmetric part of these rows' map is no more than the embedding's own doing.

    Each particle was given the one of its g equivalent poses that best shows the molecule's asymmetry. In
    noise alone that choice yields an energy of up to 2 ln g times the noise's variance along that asymmetry,
    which is 1 + d/n if its d numbers were fitted to the same n particles. The energy is measured as the
    overlap of each half's residual images with the other half's residual map. That map's noise gives d.
    """
    lattice, rows = window.lattice, np.sort(np.random.default_rng(0).permutation(rows)[:_PARTICLES])
    if len(np.unique(halves[rows])) < 2:
        return True
    first, second = (
        _less_symmetric_map(window, posed.read(window, rows[halves[rows] == h]), group) for h in (0, 1)
    )
    overlap = unknowns = 0.0
    for own, other in ((first, second), (second, first)):
        grid = lattice.transform(
            (Backprojector(lattice).backproject(other).solve() * window.support)[..., None]
        )
        views = lattice.project(grid, own.poses) * own.transfer
        weights = Noise.fit(window, own, None).whitening ** 2
        shared = ((own.values.conj() * views).real @ weights).mean()
        overlap += shared * len(own) / len(rows)
        unknowns += max(0, (np.abs(views) ** 2 @ weights).mean() - shared) * len(other) / 2
    return bool(overlap <= 2 * np.log(len(group)) * (1 + unknowns / len(posed.poses)))


def _less_symmetric_map(window: Window, sections: Sections, group: np.ndarray) -> Sections:
    lattice, copies = window.lattice, -(-_EVEN_ROWS // len(sections))
    rows, poses = spread_over_group(sections.poses, group, copies, np.random.default_rng(0))
    volume = symmetrise(
        lattice, Backprojector(lattice).backproject(sections.take(rows).posed(poses)).solve(), group
    )
    subtract_projections(window, sections, lattice.transform(volume[..., None]))
    return sections
