"""Which particles of a result go into which map."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..io.outputs.subset import ResultColumns
from ..io.outputs.where import evaluate_where
from ..report.contents.embedding import usual_rows

FEWEST_PER_HALF = 25  # particles. Fewer planes leave gaps in Fourier space from about the eighth shell on.


def sound_rows(source: ResultColumns) -> np.ndarray:
    """The rows that are not junk, which has no state or, before there were states, a high outlier score."""
    if "state" in source.own:
        return np.flatnonzero(np.isfinite(source.own["state"]))
    return usual_rows(np.flatnonzero(np.isfinite(source.own["phi_1"])), source.own["outlier_score"])


def rows_by_state(source: ResultColumns) -> list[np.ndarray]:
    if "state" not in source.own:
        raise InputError(
            f"{source.folder} is from an earlier version, and has no states. Embed again with --motion, or "
            "choose particles by their coordinates."
        )
    return [np.flatnonzero(source.own["state"] == k + 1) for k in range(source.run["motion"]["states"])]


def rows_by_map(source: ResultColumns, where: str | None) -> dict[str, np.ndarray]:
    """Each map's name and rows."""
    if "motion" not in source.run:
        raise InputError(
            f"{source.folder} was made without --motion, so it has no poses or states. Embed again with it."
        )
    if where is None:
        return {f"state_{number}": rows for number, rows in enumerate(rows_by_state(source), 1)}
    rows = sound_rows(source)
    return {"selection": rows[evaluate_where(where, source.column, source.n)[rows]]}


def about_too_few(name: str, rows: np.ndarray, halves: np.ndarray, owners: np.ndarray) -> str | None:
    """Why these rows give no map, if they do not. Copies of a particle count once."""
    counts = [len(np.unique(owners[rows[halves[rows] == half]])) for half in (0, 1)]
    if min(counts) >= FEWEST_PER_HALF:
        return None
    return (
        f"{name} has too few particles for a map: its halves hold {counts[0]:,} and {counts[1]:,}, and each "
        f"needs {FEWEST_PER_HALF}."
    )
