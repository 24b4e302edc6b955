"""What a folder of maps says of itself: maps.csv for scripts, and maps.json with the rest."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from .move_table import MadeMove, write_move_table
from .tables import read_details, write_details, write_table

TABLE_NAME, DETAILS_NAME = "maps.csv", "maps.json"


class MadeMap(NamedTuple):
    """One map. `resolution_angstrom` is None where the particles have no pixel size."""

    name: str
    particles: int
    resolution_angstrom: float | None
    b_factor: float
    fsc_threshold: float
    symmetry: str
    validated: bool = False  # release 0.3.0 wrote none of these
    worst_direction_angstrom: float | None = None
    best_direction_angstrom: float | None = None
    at_limit: bool = False  # the FSC never falls, so the resolution is that of the voxels


_COLUMNS = *MadeMap._fields[:4], "worst_direction_angstrom", "best_direction_angstrom"


class MadeMaps(NamedTuple):
    """The `maps` that were made, the names of those `skipped` for too few particles, `warnings`, and the
    rigid `moves` between the states."""

    maps: list[MadeMap]
    skipped: list[str]
    warnings: list[str]
    moves: list[MadeMove]


def about_reading(resolution: str, threshold: float, at_limit: bool) -> str:
    return f"{resolution}, the Nyquist limit" if at_limit else f"{resolution} at an FSC of {threshold}"


def write_map_table(folder: Path, made: MadeMaps, where: str | None) -> None:
    write_table(folder / TABLE_NAME, {name: [getattr(row, name) for row in made.maps] for name in _COLUMNS})
    write_move_table(folder, made.moves)
    write_details(folder / DETAILS_NAME, made, where=where)


def read_map_table(folder: Path) -> MadeMaps:
    return read_details(folder / DETAILS_NAME, MadeMaps, moves=[])
