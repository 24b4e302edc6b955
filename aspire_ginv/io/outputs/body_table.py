"""What a folder of bodies says of itself: bodies.csv for scripts, and bodies.json with the rest."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError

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


class MadeBodies(NamedTuple):
    """Attributes:
    second_axes: for a body that moves in two ways, its row with the lesser of them.
    full_circle: the bodies that turn all the way round.
    """

    bodies: list[MadeBody]
    second_axes: list[MadeBody]
    full_circle: list[int]
    warnings: list[str]


def write_body_table(folder: Path, made: MadeBodies) -> None:
    rows = [MadeBody._fields, *(["" if cell is None else cell for cell in row] for row in made.bodies)]
    (folder / BODY_TABLE_NAME).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    tables = {name: [row._asdict() for row in getattr(made, name)] for name in ("bodies", "second_axes")}
    (folder / BODY_DETAILS_NAME).write_text(json.dumps(made._asdict() | tables, indent=2) + "\n")


def read_body_table(folder: Path) -> MadeBodies:
    try:
        details = json.loads((folder / BODY_DETAILS_NAME).read_bytes())
        bodies, seconds = ([MadeBody(**row) for row in details[name]] for name in ("bodies", "second_axes"))
        return MadeBodies(bodies, seconds, details["full_circle"], details["warnings"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / BODY_DETAILS_NAME} is not as bodies wrote it ({error}). Delete it, and repeat the "
            "command."
        ) from None


def write_number_columns(path: Path, columns: dict[str, np.ndarray]) -> None:
    """A CSV file, in which NaN is an empty cell."""
    template = ",".join("%d" if values.dtype.kind == "i" else "%.6g" for values in columns.values()) + "\n"
    with open(path, "w") as file:
        file.write(",".join(columns) + "\n")
        file.writelines((template % row).replace("nan", "") for row in zip(*columns.values()))
