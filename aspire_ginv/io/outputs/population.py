"""The files that hold the states, the landscape, and the likelihoods that they were fitted to."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..inputs.text import create_text

STATES_NAME, LANDSCAPE_NAME, LIKELIHOODS_NAME = POPULATION_NAMES = (
    "states.csv",
    "landscape.csv",
    "likelihoods.npz",
)

Columns = dict[str, np.ndarray]


def write_population(folder: Path, states: Columns, landscape: Columns | None, likelihoods: Columns) -> None:
    _write_table(folder / STATES_NAME, states)
    if landscape is not None:
        _write_table(folder / LANDSCAPE_NAME, landscape)
    np.savez(folder / LIKELIHOODS_NAME, **likelihoods)  # type: ignore[arg-type]


def _write_table(path: Path, columns: Columns) -> None:
    rows = (",".join(f"{value:.9g}".replace("nan", "") for value in row) for row in zip(*columns.values()))
    with create_text(path) as file:
        file.write("\n".join([",".join(columns), *rows, ""]))
