"""run.json's record of the input, and finding that input again."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ...errors import InputError
from ..inputs.cryosparc.particle_table import read_cryosparc_table
from ..inputs.particles import Particles, open_particles
from ..inputs.table import Table
from .input_values import check_values, value_checksums

T = TypeVar("T")

_TABLES = ("path", "passthrough")


def describe_input(particles: Particles, final_folder: Path) -> dict[str, Any]:
    return input_paths(particles, final_folder) | {
        "format": _format_name(particles.table),
        "phase_flipped": particles.phase_flipped,
        "pixel_size": particles.pixel_size,
        "rows": len(particles),
        "rows_digest": particles.table.rows_digest(),
        "pixels_digest": particles.pixels_digest(),
        "checksums": value_checksums(particles),
        "odd_phase_sign": particles.odd_phase_sign,
    }


def input_paths(particles: Particles, final_folder: Path) -> dict[str, Any]:
    """Each path is given both in full and relative to the result, so that either may move."""
    folder = Path(final_folder).resolve()
    path, passthrough = particles.table_files[0], particles.table.passthrough
    paths = {
        "path": path.parent.resolve() / path.name,
        "passthrough": passthrough and passthrough.resolve(),
        "datadir": particles.datadir and particles.datadir.resolve(),
        "working_folder": particles.working_folder.resolve(),
    }
    record: dict[str, Any] = {}
    for key, value in paths.items():
        record[key] = value and str(value)
        record[f"relative_{key}"] = value and os.path.relpath(value, folder)
    return record


def _format_name(table: Table) -> str:
    if table.records is not None:
        return "cs"
    return "star" if table.blocks else "cistem" if table.columns else "stack"


def input_places(folder: Path, run: dict[str, Any], key: str) -> list[Path]:
    """Where the recorded path `key` is if it moved with the result, then where it was."""
    record = run.get("input", {})
    if record.get(key) is None:
        return []
    beside = os.path.normpath(folder.resolve() / record.get(f"relative_{key}", record[key]))
    return list(dict.fromkeys([Path(beside), Path(record[key])]))


def reopen_particles(folder: Path, run: dict[str, Any], datadir: Path | None) -> Particles:
    def load(record: dict[str, Any], path: Path, find: Callable[[str], Path | None]) -> Particles:
        stacks = datadir or find("datadir")
        particles = open_particles(
            path,
            stacks if datadir or (stacks and stacks.is_dir()) else None,
            find("passthrough"),
            record["phase_flipped"],
            find("working_folder") or Path.cwd(),
            record.get("pixel_size"),
        )
        _check_rows(folder, record, particles.table)
        if particles.pixels_digest() != record["pixels_digest"]:
            raise InputError(
                f"The images of {path} are not those that were embedded in {folder}. "
                "Point --datadir to the original stacks, or embed again."
            )
        check_values(folder, run, particles)
        if record.get("odd_phase_sign") == -1:
            particles.set_odd_phase_sign(-1)
        return particles

    return _reopen(folder, run, datadir, load)


def reopen_cryosparc_table(folder: Path, run: dict[str, Any]) -> Table:
    """The `.cs` table alone, whose stacks need not be there."""

    def load(record: dict[str, Any], path: Path, find: Callable[[str], Path | None]) -> Table:
        table = read_cryosparc_table(path, find("passthrough"), search=False)
        _check_rows(folder, record, table)
        return table

    return _reopen(folder, run, None, load)


def _reopen(
    folder: Path,
    run: dict[str, Any],
    datadir: Path | None,
    load: Callable[[dict[str, Any], Path, Callable[[str], Path | None]], T],
) -> T:
    """Load the first of the places where the input may be that still holds it."""
    record = run.get("input")
    if not isinstance(record, dict) or "rows_digest" not in record:
        raise InputError(f"{folder} was not made from particle images. Give the result of embedding some.")

    def places(key: str) -> list[Path]:
        found = input_places(folder, run, key)
        return found + [datadir / found[0].name] if found and datadir and key in _TABLES else found

    errors = []
    for path in filter(os.path.isfile, places("path")):

        def find(key: str, unmoved: bool = path == Path(record["path"])) -> Path | None:
            """What goes with the input has most likely moved, or stayed, with it."""
            options = sorted(places(key), key=lambda place: (place == Path(record[key])) != unmoved)
            return next(filter(os.path.exists, options), options[0] if options else None)

        try:
            return load(record, path, find)
        except InputError as error:
            errors.append(error)
    raise (
        errors[0]
        if errors
        else InputError(
            f"The input of {folder} is missing. Looked for {' and '.join(map(str, places('path')))}. "
            "Put it back, or link to it from there."
        )
    )


def _check_rows(folder: Path, record: dict[str, Any], table: Table) -> None:
    if table.rows_digest() != record["rows_digest"]:
        change = (
            "its rows name other images, or are in another order"
            if len(table) == record["rows"]
            else f"it has {len(table):,} rows, and had {record['rows']:,}"
        )
        raise InputError(
            f"{table.files[0]} has changed since {folder} was made: {change}. Restore it, or embed again."
        )
