"""A map's two tables of directions: its resolution and views in each, and the FSC in the worst and best."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .tables import read_rows, write_table

_CURVES = "fsc", "fsc_worst_direction", "fsc_best_direction"


class Directions(NamedTuple):
    """Lengths are in Å, or in pixels if those have no size.

    vectors: (d, 3) unit vectors, (x, y, z), over a hemisphere.
    resolution, mean_fsc: (d,) along each. The mean is out to the map's resolution.
    particles: (d,) seen along each, or along its opposite.
    frequencies, curves: (k,), and (3, k) the FSC of the whole map, the worst direction and the best.
    """

    vectors: np.ndarray
    resolution: np.ndarray
    mean_fsc: np.ndarray
    particles: np.ndarray
    frequencies: np.ndarray
    curves: np.ndarray


def direction_names(name: str) -> list[str]:
    return [f"{name}_directions.csv", f"{name}_directional_fsc.csv"]


def write_directions(folder: Path, name: str, own: Directions) -> None:
    cells, curves = (folder / file for file in direction_names(name))
    write_table(cells, dict(zip("xyz", own.vectors.T)) | dict(zip(own._fields[1:4], own[1:4])), 6)
    write_table(curves, {"frequency": own.frequencies} | dict(zip(_CURVES, own.curves)), 6)


def read_directions(folder: Path, name: str) -> Directions:
    cells, curves = (
        np.array([list(row.values()) for row in read_rows(folder / file, ())], float).T
        for file in direction_names(name)
    )
    return Directions(cells[:3].T, cells[3], cells[4], cells[5], curves[0], curves[1:4])
