"""What a folder of bodies says of itself: bodies.csv for scripts, and bodies.json with the rest."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from .move_table import MadeMove, write_move_table
from .tables import read_details, write_details, write_table

BODY_TABLE_NAME, BODY_DETAILS_NAME = "bodies.csv", "bodies.json"


class MadeBody(NamedTuple):
    """One body, which has no axis if it is still. Without a pixel size, lengths are in pixels."""

    body: int
    mass_share: float  # with all of its copies
    turn_sd_deg: float
    shift_sd_angstrom: float  # along the axis
    axis_x: float | None
    axis_y: float | None
    axis_z: float | None
    point_x: float | None  # Å from voxel 0 of the maps
    point_y: float | None
    point_z: float | None
    explained: float | None  # body 1's is that of the whole molecule
    travel_sd_angstrom: float  # the root mean square of its mass's displacement
    copies: int
    resolution_angstrom: float | None
    b_factor: float
    fsc_threshold: float
    validated: bool = False  # release 0.3.0 wrote none of these
    worst_direction_angstrom: float | None = None
    best_direction_angstrom: float | None = None
    at_limit: bool = False


class MadeBodies(NamedTuple):
    """Attributes:
    second_axes: for a body that moves in two ways, its row with the lesser of them.
    full_circle: the bodies that turn all the way round.
    moves: those between states, which may be too large for a body to follow.
    """

    bodies: list[MadeBody]
    second_axes: list[MadeBody]
    full_circle: list[int]
    warnings: list[str]
    moves: list[MadeMove]


def write_body_table(folder: Path, made: MadeBodies) -> None:
    write_table(folder / BODY_TABLE_NAME, dict(zip(MadeBody._fields, zip(*made.bodies))))
    write_move_table(folder, made.moves)
    write_details(folder / BODY_DETAILS_NAME, made)


def read_body_table(folder: Path) -> MadeBodies:
    return read_details(folder / BODY_DETAILS_NAME, MadeBodies, moves=[])
