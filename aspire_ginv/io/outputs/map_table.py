"""What a folder of maps says of itself: maps.csv for scripts, and maps.json with the rest."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError

TABLE_NAME, DETAILS_NAME = "maps.csv", "maps.json"


class MadeMap(NamedTuple):
    """One map. `resolution_angstrom` is None where the particles have no pixel size."""

    name: str
    particles: int
    resolution_angstrom: float | None
    b_factor: float
    fsc_threshold: float
    symmetry: str


class MadeMaps(NamedTuple):
    """The `maps` that were made, the names of those `skipped` for too few particles, and `warnings`."""

    maps: list[MadeMap]
    skipped: list[str]
    warnings: list[str]


def write_map_table(folder: Path, made: MadeMaps, where: str | None) -> None:
    rows = [MadeMap._fields[:4], *(["" if cell is None else cell for cell in row[:4]] for row in made.maps)]
    (folder / TABLE_NAME).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    details = made._asdict() | {"maps": [row._asdict() for row in made.maps], "where": where}
    (folder / DETAILS_NAME).write_text(json.dumps(details, indent=2) + "\n")


def read_map_table(folder: Path) -> MadeMaps:
    try:
        details = json.loads((folder / DETAILS_NAME).read_bytes())
        return MadeMaps([MadeMap(**row) for row in details["maps"]], details["skipped"], details["warnings"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / DETAILS_NAME} is not as maps wrote it ({error}). Delete it, and repeat the command."
        ) from None
