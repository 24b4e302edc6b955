"""An export's paths start with `>`, and lead from the folder of the table that holds them."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from .records import as_fields, as_records


def moved_records(records: np.ndarray, tables: list[Path], folder: Path) -> np.ndarray:
    """Records from these `tables`, for a table in `folder`. Other paths lead from the project, and stay."""
    homes = [home for table in tables for home in (table.parent.resolve(), table.resolve().parent)]
    homes += [above for home in homes for above in home.parents]  # of a table moved within its export

    def moved(text: str) -> str:
        if not text.startswith(">"):
            return text
        places = [home / text[1:] for home in homes]
        return ">" + os.path.relpath(next(filter(os.path.exists, places), places[0]), folder.resolve())

    fields = as_fields(records)
    for name, values in fields.items():
        if name.endswith("path") and values.dtype.kind in "SU" and values.ndim == 1:
            distinct, places = np.unique(values, return_inverse=True)
            if (texts := [moved(text) for text in map(os.fsdecode, distinct)]) != [
                *map(os.fsdecode, distinct)
            ]:
                fields[name] = np.array([*map(os.fsencode, texts)])[places]
    return as_records(fields)
