"""The files of a `flex` folder that are not maps. Lengths are in Å, or without a pixel size in pixels."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .results import damaged
from .tables import write_table

FIELDS_NAME, AMPLITUDES_NAME, RMSF_NAME, SUMMARY_NAME = "fields.npy", "particles.csv", "rmsf.mrc", "flex.json"
STRAIGHT_NAME = "straightened"


class FlexSummary(NamedTuple):
    """Attributes:
    rms_angstrom: each field's root mean square move of the molecule, for one SD.
    halves_differ_angstrom: likewise the difference between the fields that each half found alone.
    fitted_to_angstrom: the finest detail that was used to fit them.
    box_angstrom: the width of the maps, which the fields' grid spans.
    """

    rms_angstrom: list[float]
    halves_differ_angstrom: float
    fitted_to_angstrom: float
    box_angstrom: float


class Fields(NamedTuple):
    """`grid` is fields.npy: `(k, n, n, n, 3)` moves along x, y and z for one SD, indexed z, y, x."""

    grid: np.ndarray
    box_angstrom: float

    def at(self, places: np.ndarray) -> np.ndarray:
        """`(k, m, 3)` at `(m, 3)` x, y and z from the maps' centre, which is their voxel `size // 2`."""
        from scipy.ndimage import map_coordinates

        n = self.grid.shape[1]
        cells, out = (
            places.T[::-1] * (n / self.box_angstrom) + n // 2,
            np.empty((len(self.grid), len(places), 3)),
        )
        for k, axis in np.ndindex(len(self.grid), 3):
            out[k, :, axis] = map_coordinates(self.grid[k, ..., axis], cells, order=1, mode="nearest")
        return out

    def rmsf(self, places: np.ndarray) -> np.ndarray:
        """`(m,)` the root mean square move of those places, over the particles."""
        return np.sqrt((self.at(places) ** 2).sum(axis=(0, 2)))


def write_flex(folder: Path, summary: FlexSummary, grid: np.ndarray, amplitudes: np.ndarray) -> None:
    """`amplitudes` is `(n, k)`, and NaN for a particle that was left out."""
    np.save(folder / FIELDS_NAME, np.ascontiguousarray(grid, np.float32))
    columns = {f"flex_{k}": column for k, column in enumerate(amplitudes.T, 1)}
    write_table(folder / AMPLITUDES_NAME, {"index": range(len(amplitudes))} | columns, 6)
    (folder / SUMMARY_NAME).write_text(json.dumps(summary._asdict(), indent=2) + "\n")


def read_summary(folder: Path) -> FlexSummary:
    try:
        return FlexSummary(**json.loads((folder / SUMMARY_NAME).read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise damaged(folder / SUMMARY_NAME, error) from None


def read_fields(folder: Path) -> Fields:
    try:
        grid = np.load(folder / FIELDS_NAME)
        if grid.ndim != 5 or grid.shape[-1] != 3:
            raise ValueError(f"its shape is {grid.shape}")
    except (OSError, ValueError, EOFError) as error:
        raise damaged(folder / FIELDS_NAME, error) from None
    return Fields(grid, read_summary(folder).box_angstrom)
