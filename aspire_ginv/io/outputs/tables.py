"""Small tables as CSV, and the JSON file that lets a command read its own folder again."""

from __future__ import annotations

import csv
import json
from collections.abc import Container, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from ...errors import InputError
from ..inputs.text import create_text

T = TypeVar("T")


def write_table(path: Path, columns: Mapping[str, Any], digits: int = 9) -> None:
    """Numbers have this many significant digits. None and NaN are empty cells."""

    def cell(value: Any) -> Any:
        return (
            (f"{value:.{digits}g}" if value == value else "")
            if isinstance(value, float | np.floating)
            else value
        )

    with create_text(path) as file:
        rows = ([cell(value) for value in row] for row in zip(*columns.values()))
        csv.writer(file, lineterminator="\n").writerows(chain([columns], rows))


def read_rows(path: Path, text_columns: Container[str]) -> list[dict[str, Any]]:
    """Of a table that `write_table` wrote. All other columns are numbers, or None where empty."""
    try:
        with open(path, encoding="utf-8-sig", errors="surrogateescape", newline="") as file:
            return [
                {
                    name: cell if name in text_columns else float(cell) if cell else None
                    for name, cell in row.items()
                }
                for row in csv.DictReader(file)
            ]
    except (OSError, ValueError, TypeError, csv.Error) as error:
        raise InputError(
            f"{path} is not as it was written ({error}). Delete it, and repeat the command."
        ) from None


def write_details(path: Path, made: Any, **more: Any) -> None:
    """`made` is a named tuple of lists, whose items may be named tuples too."""
    details = {
        name: [getattr(row, "_asdict", lambda row=row: row)() for row in rows]
        for name, rows in made._asdict().items()
    }
    path.write_text(json.dumps(details | more, indent=2) + "\n")


def read_details(path: Path, kind: type[T], **added: list[Any]) -> T:
    """`added` are the lists that a folder of an earlier release lacks."""
    try:
        details, kinds = json.loads(path.read_bytes()), get_type_hints(kind)
        rows = {name: (get_args(own)[0], (added | details)[name]) for name, own in kinds.items()}
        return kind(
            *([each(**row) if isinstance(row, dict) else row for row in own] for each, own in rows.values())
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not as {path.stem} wrote it ({error}). Delete it, and repeat the command."
        ) from None
