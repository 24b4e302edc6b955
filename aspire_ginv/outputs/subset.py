"""Choosing rows of a result, and writing them for RELION, cryoSPARC or cryoDRGN."""

from __future__ import annotations

import pickle
import re
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.relion.particle_table import read_relion_table
from ..inputs.relion.star import write_star
from ..inputs.table import Table, no_such_column
from ..inputs.text import excerpt, text_lines
from .atomic import atomic_file
from .particle_star import STAR_NAME
from .provenance import input_places, reopen_cryosparc_table
from .results import read_result, result_names
from .where import evaluate_where

_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's #REF! is a lost index, not a comment


def write_subset(
    folder: Path,
    output: Path,
    *,
    where: str | None = None,
    indices: Path | None = None,
    invert: bool = False,
    overwrite: bool = False,
) -> tuple[int, int]:
    """Write the chosen rows of a result, in input order. Returns how many were chosen, and of how many."""
    if (where is None) == (indices is None):
        raise InputError("Give either --where or --indices, and not both.")
    writer = _WRITERS.get(output.suffix.lower())
    if writer is None:
        raise InputError(f"{output} is of no known kind. End the name with .star, .cs, .pkl or .txt.")
    source = _Source(folder)
    inputs = [folder / name for name in (*result_names(None), STAR_NAME)] + ([indices] if indices else [])
    inputs += [place for key in ("path", "passthrough") for place in input_places(folder, source.run, key)]
    with atomic_file(output, inputs, overwrite) as draft:
        if indices is not None:
            chosen = read_indices(indices, source.n)
        else:
            chosen = evaluate_where(where or "", source.column, source.n)
        rows = np.flatnonzero(chosen != invert)
        if not len(rows):
            raise InputError(
                f"None of the {source.n:,} rows of {folder} is chosen, so nothing was written. "
                f"Widen the selection; {folder / 'embedding.csv'} has the values."
            )
        writer(draft, source, rows)
    return len(rows), source.n


def read_indices(path: Path, n: int) -> np.ndarray:
    """`(n,)` mask from a file of indices, one a line, counted from 0. A # starts a comment."""
    chosen = np.zeros(n, bool)
    for number, line in text_lines(path):
        # Spreadsheets add quotes and empty cells, and numpy.savetxt writes 3 as 3.0e+00.
        text = (line if _CELL_ERROR.fullmatch(line) else line.partition("#")[0]).rstrip(",; \t").strip('"')
        if not text or (text.lower() == "index" and not chosen.any()):
            continue
        try:
            index = Decimal(text)
            # 1.000 is a thousand in much of the world.
            whole = index == index.to_integral_value() and text[-4:-3] != "."
        except InvalidOperation:
            whole = False
        if not whole:
            raise InputError(
                f"{path}, line {number}: {excerpt(text)} is not an index. "
                "Give one whole number on each line, in digits alone."
            )
        if not 0 <= index < n:
            raise InputError(
                f"{path}, line {number}: index {excerpt(text)} is not among the result's rows, 0 to {n - 1}. "
                "Give a selection that was made from this result."
            )
        chosen[int(index)] = True
    return chosen


class _Source:
    """A result's columns. Its table, and then the input's, are opened only if they are needed."""

    def __init__(self, folder: Path) -> None:
        result = read_result(folder)
        self.folder, self.run, self.n = folder, result.run, len(result.coordinates)
        self.format = self.run.get("input", {}).get("format")
        self.own = {
            "index": np.arange(self.n),
            **{f"phi_{k}": phi for k, phi in enumerate(result.coordinates.T, 1)},
            "outlier_score": result.outlier_score,
            **({} if result.groups is None else {"group": result.groups}),
        }

    def column(self, name: str) -> np.ndarray:
        columns = dict(self.own)
        if name not in columns and "rows_digest" in self.run.get("input", {}):
            columns |= self.star.columns
            if name not in columns and self.format == "cs" and not name.startswith(("phi", "rln")):
                columns |= self.cryosparc.columns
        for spelling in (name, name.removeprefix("_")):
            if spelling in columns:
                return columns[spelling]
        raise InputError(f"--where: {self.folder} {no_such_column(name, list(columns))}")

    @cached_property
    def star(self) -> Table:
        if "rows_digest" not in self.run.get("input", {}):
            raise InputError(f"{self.folder} was not made from particles. Write indices, as .txt or .pkl.")
        table = read_relion_table(self.folder / STAR_NAME)
        scores = table.columns.get("ginvOutlierScore", np.empty(0))
        if scores.dtype == object or len(scores) != self.n or not self._same_scores(scores):
            raise InputError(
                f"{self.folder / STAR_NAME} no longer has the rows of embedding.csv, in order. "
                "Restore it, or embed with --overwrite."
            )
        return table

    @cached_property
    def cryosparc(self) -> Table:
        if self.format != "cs":
            raise InputError(f"{self.folder} was not made from a .cs file. Write .star, .pkl or .txt.")
        return reopen_cryosparc_table(self.folder, self.run)

    def _same_scores(self, scores: np.ndarray) -> bool:
        return np.allclose(scores, self.own["outlier_score"], atol=1e-5, equal_nan=True)


def _write_star(path: Path, source: _Source, rows: np.ndarray) -> None:
    write_star(
        path,
        (
            replace(block, rows=[block.rows[row] for row in rows])
            if "ginvOutlierScore" in block.labels and len(block.rows) == source.n
            else block
            for block in source.star.blocks or []
        ),
    )


def _write_cryosparc(path: Path, source: _Source, rows: np.ndarray) -> None:
    records = source.cryosparc.records
    assert records is not None
    with open(path, "wb") as file:
        np.save(file, records[rows])


def _write_pickle(path: Path, source: _Source, rows: np.ndarray) -> None:
    class PortableArray:
        """Unpickles as an array under any NumPy; NumPy 2's own pickles do not load in older ones."""

        def __reduce__(self) -> tuple[Any, ...]:
            return np.array, (rows.tolist(), "int64")

    path.write_bytes(pickle.dumps(PortableArray(), protocol=4))


def _write_text(path: Path, source: _Source, rows: np.ndarray) -> None:
    path.write_text("".join(f"{row}\n" for row in rows.tolist()))


_WRITERS = {".star": _write_star, ".cs": _write_cryosparc, ".pkl": _write_pickle, ".txt": _write_text}
