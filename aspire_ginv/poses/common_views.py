"""Class averages beside the map's projections, by which a reader judges poses that were found."""

from __future__ import annotations

import numpy as np

from ..volumes.lattice import Lattice
from ..volumes.reconstruction import Backprojector
from ..volumes.sections import Sections
from .matching import hemisphere

_DIRECTIONS = 100  # 14° apart, so that each has members enough for an average
_SHOWN = 10  # which fill one row of the report
_MEMBERS = 200  # of an average: more would come from further off, and blur it
_APART = np.cos(np.radians(25))  # nearer views look the same to a reader


def commonest_views(
    lattice: Lattice, sections: Sections, volume: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(c, size, size)` averages of the images of some well filled, distinct views, and the map's own."""
    views, rows = hemisphere(_DIRECTIONS), np.arange(min(len(sections), 200_000 // len(group) // 10))
    alike = sections.poses[rows, None] @ group
    cosines = np.abs(alike[:, :, 2] @ views[:, 2].T)
    nearest = cosines.max(axis=1)
    counts = (nearest > np.cos(np.radians(9))).sum(axis=0)
    shown: list[int] = []
    for view in np.argsort(-counts, kind="stable"):
        apart = 1 - (1 - _APART) / len(group)
        if counts[view] and all(
            np.abs(views[view, 2] @ group @ views[other, 2]).max() < apart for other in shown
        ):
            shown.append(view)
    shown, averages = shown[:_SHOWN], []
    for view in shown:
        members = np.argsort(-nearest[:, view])[: min(counts[view], _MEMBERS)]
        left, _, right = np.linalg.svd(
            (alike[members, cosines[members, :, view].argmax(axis=1)] @ views[view].T)[:, :2, :2]
        )
        in_plane = np.zeros((len(members), 3, 3))
        in_plane[:, :2, :2] = left @ right
        averages.append(
            Backprojector(lattice).backproject(sections.take(members).posed(in_plane)).solve().sum(axis=0)
        )
    projections = lattice.project(lattice.transform(volume[..., None]), views[shown])
    return np.array(averages), lattice.draw(projections)
