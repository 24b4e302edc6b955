"""moves.csv: the rigid moves between states."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from .tables import write_table

MOVES_NAME = "moves.csv"


class MadeMove(NamedTuple):
    """Of one part, against the rest. Without a pixel size, lengths are in pixels."""

    first: str  # the name of a map
    second: str
    turn_deg: float  # right-handed about the axis
    shift_angstrom: float  # along the axis
    travel_angstrom: float  # of the part's centre
    axis_x: float
    axis_y: float
    axis_z: float
    point_x: float  # Å from voxel 0 of the maps
    point_y: float
    point_z: float
    centre_x: float  # of the part in the first map, likewise
    centre_y: float
    centre_z: float
    mass_share: float  # of one copy
    explained: float
    unique: bool  # if not, larger rotations fit as well


def write_move_table(folder: Path, moves: list[MadeMove]) -> None:
    if moves:
        write_table(folder / MOVES_NAME, dict(zip(MadeMove._fields, zip(*moves))))
