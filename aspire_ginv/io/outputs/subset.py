"""A result's columns, and some of its rows written for RELION, cryoSPARC or cryoDRGN."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..inputs.cryosparc.export_paths import moved_records
from ..inputs.cryosparc.records import rescaled_records
from ..inputs.poses import euler_degrees
from ..inputs.relion.particle_table import optics_block, read_relion_table
from ..inputs.relion.star import Block, write_star
from ..inputs.table import Table, no_such_column
from .particle_star import STAR_NAME
from .provenance import reopen_cryosparc_table
from .results import Result, read_result
from .star_edits import turned_rows

_ALIGNMENT = [f"alignments3D/{name}" for name in ("pose", "shift", "psize_A")]


class Reposed(NamedTuple):
    """Of some rows: the poses that lay them in one orientation."""

    rotations: np.ndarray  # (n, 3, 3)
    shifts_px: np.ndarray  # (n, 2) which add to the origins, in the input's pixels
    pixel_angstrom: float
    columns: dict[str, np.ndarray]  # of particles.star, whose values change with the pose


class ResultColumns:
    """A result's columns. Its table, and then the input's, are opened only if they are needed."""

    def __init__(self, folder: Path, result: Result | None = None) -> None:
        self.result = result = result or read_result(folder)
        self.folder, self.run, self.n = folder, result.run, len(result.coordinates)
        self.own = {
            "index": np.arange(self.n),
            **{f"phi_{k}": phi for k, phi in enumerate(result.coordinates.T, 1)},
            "outlier_score": result.outlier_score,
            **result.findings,
            **({} if result.groups is None else {"group": result.groups}),
        }

    @property
    def format(self) -> str | None:
        return self.run.get("input", {}).get("format")

    def reposed(self, rows: np.ndarray) -> Reposed | None:
        """None where a subset keeps the poses of particles.star."""
        return None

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


def _write_star(path: Path, source: ResultColumns, rows: np.ndarray) -> None:
    blocks, reposed = source.star.blocks or [], source.reposed(rows)

    def chosen(block: Block) -> Block:
        block = replace(block, rows=[block.rows[row] for row in rows])
        if reposed is None:
            return block
        unit, scale = ("Angst", reposed.pixel_angstrom) if optics_block(blocks) else ("", 1)
        moves = {f"rlnOrigin{x}{unit}": own * scale for x, own in zip("XY", reposed.shifts_px.T) if own.any()}
        return turned_rows(block, euler_degrees(reposed.rotations), moves, reposed.columns)

    ours = ("ginvOutlierScore" in block.labels and len(block.rows) == source.n for block in blocks)
    write_star(path, (chosen(block) if is_ours else block for block, is_ours in zip(blocks, ours)))


def write_cryosparc(path: Path, source: ResultColumns, rows: np.ndarray, folder: Path | None = None) -> None:
    """`folder` is where the file will lie, if it is written elsewhere."""
    with open(path, "wb") as file:
        np.save(
            file, moved_records(cryosparc_rows(source, rows), source.cryosparc.files, folder or path.parent)
        )


def cryosparc_rows(source: ResultColumns, rows: np.ndarray) -> np.ndarray:
    """These records of the input, `reposed`, and with any pixel size that the user gave."""
    assert source.cryosparc.records is not None
    records = source.cryosparc.records[rows]
    if (pixel := source.run["input"].get("pixel_size")) is not None:
        records = rescaled_records(records, pixel, source.star.numbers("rlnImageSize")[rows])
    if {*_ALIGNMENT} <= {*(records.dtype.names or ())} and (reposed := source.reposed(rows)):
        from scipy.spatial.transform import Rotation

        pose, shift, pixels = (records[name] for name in _ALIGNMENT)
        pose[:] = Rotation.from_matrix(reposed.rotations.swapaxes(1, 2)).as_rotvec()
        shift += (
            reposed.shifts_px * np.where(pixels > 0, reposed.pixel_angstrom / pixels.clip(1e-9), 1)[:, None]
        )
    return records


def _write_pickle(path: Path, source: ResultColumns, rows: np.ndarray) -> None:
    class PortableArray:
        """Unpickles as an array under any NumPy; NumPy 2's own pickles do not load in older ones."""

        def __reduce__(self) -> tuple[Any, ...]:
            return np.array, (rows.tolist(), "int64")

    path.write_bytes(pickle.dumps(PortableArray(), protocol=4))


def _write_text(path: Path, source: ResultColumns, rows: np.ndarray) -> None:
    path.write_text("".join(f"{row}\n" for row in rows.tolist()))


WRITERS: dict[str, Callable[[Path, ResultColumns, np.ndarray], None]] = {
    ".star": _write_star,
    ".cs": write_cryosparc,
    ".pkl": _write_pickle,
    ".txt": _write_text,
}
