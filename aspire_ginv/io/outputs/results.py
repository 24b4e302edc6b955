"""The files of an output folder."""

from __future__ import annotations

import csv
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..inputs.particles import Particles
from ..inputs.relion.result_columns import result_columns
from ..inputs.text import create_text, open_binary
from .folder import WORK_NAME
from .particle_star import STAR_NAME, copied_stacks, write_particle_star
from .provenance import describe_input, reopen_particles
from .record import RUN_NAME

FORMAT_VERSION = 4  # with --motion. A folder without it is still written as format 1.

_BATCH_ROWS = 10_000  # formatted at a time, so that a large table is never held as text


@dataclass
class Result:
    """An embedding, with a row for every input row.

    Attributes:
        coordinates: `(n, M)` float32, NaN in rows that were not embedded.
        outlier_score: `(n,)`.
        groups: `(n,)` text, or None if the rows were embedded together.
        neighbors: the arrays of neighbors.npz. `read_result` loads each when it is first asked for.
        run: the content of run.json.
        findings: with --motion, the `(n,)` columns `state`, `state_probability`, `position_1`,
            `position_1_error` and so on. Where subunits have states, `subunit_1`, … and `changed`
            follow the first two. Junk has NaN in all but the positions. Folders of format 2 have none.
    """

    coordinates: np.ndarray
    outlier_score: np.ndarray
    groups: np.ndarray | None
    neighbors: Mapping[str, np.ndarray]
    run: dict[str, Any]
    findings: dict[str, np.ndarray] = field(default_factory=dict)


def result_names(particles: Particles | None) -> list[str]:
    """The files that `write_result` writes."""
    names = ["embedding.csv", "z.npy", "neighbors.npz", RUN_NAME]
    return names if particles is None else [*names, STAR_NAME, *copied_stacks(particles).values()]


def write_result(
    folder: Path,
    result: Result,
    particles: Particles | None,
    final_folder: Path,
    poses: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Write into `folder` a result that will be moved to `final_folder`.

    Point sets have no `particles`. `poses` are for `write_particle_star`.
    """
    folder, final_folder = Path(folder), Path(final_folder)
    coordinates = np.ascontiguousarray(result.coordinates, np.float32)
    scores = np.asarray(result.outlier_score, np.float32)
    groups = None if result.groups is None else np.asarray(result.groups, str)
    if any(len(rows) != len(coordinates) for rows in (scores, groups, particles) if rows is not None):
        raise ValueError("a result needs one row for every particle")
    np.save(folder / "z.npy", coordinates)
    np.savez(folder / "neighbors.npz", **result.neighbors)  # type: ignore[arg-type]
    _write_csv(
        folder / "embedding.csv",
        np.column_stack([coordinates, scores, *result.findings.values()]),
        list(result.findings),
        groups,
    )
    run = result.run
    if particles is not None:
        added = result_columns(coordinates, scores, result.findings)
        if groups is not None:
            added["ginvGroup"] = groups
        write_particle_star(folder, particles, added, final_folder, poses)
        run["input"] = run.get("input", {}) | describe_input(particles, final_folder)
    (folder / RUN_NAME).write_text(json.dumps(plain_json(run), indent=2) + "\n")


def read_result(folder: str | os.PathLike[str]) -> Result:
    """Columns are found by their names, so those that a user has added are left alone."""
    folder = Path(folder)
    run, path = read_run(folder), folder / "embedding.csv"
    try:
        n, dims = np.load(folder / "z.npy", mmap_mode="r").shape
        findings = _finding_names(run)
        names = ["index", *(f"phi_{k}" for k in range(1, dims + 1)), "outlier_score", *findings]
        with open(path, encoding="utf-8-sig", errors="surrogateescape", newline="") as file:
            reader = csv.reader(file)
            header = next(reader)
            for name in (name for name in names if name not in header):
                raise ValueError(f"it has no column {name}")
            places = [header.index(name) for name in names]
            group = header.index("group") if "group" in header else None
            labels: list[str] = []

            def cells() -> Iterator[float]:
                for row in filter(None, reader):  # an editor may leave blank lines
                    if len(row) != len(header):
                        raise ValueError(f"line {reader.line_num} has {len(row)} cells")
                    if group is not None:
                        labels.append(row[group])
                    yield from (float(row[place] or "nan") for place in places)

            values = np.fromiter(cells(), float).reshape(-1, len(names))
        if len(values) != n or (values[:, 0] != np.arange(n)).any():
            raise ValueError("its rows are not those of z.npy, in order")
    except (OSError, ValueError, KeyError, EOFError, StopIteration, csv.Error) as error:
        raise damaged(path, error) from None
    numbers, score = values.astype(np.float32), dims + 1
    return Result(
        numbers[:, 1:score],
        numbers[:, score],
        None if group is None else np.array(labels, str),
        _Neighbors(folder / "neighbors.npz"),
        run,
        dict(zip(findings, numbers[:, score + 1 :].T)),
    )


def _finding_names(run: dict[str, Any]) -> list[str]:
    if run["format_version"] < 3 or "motion" not in run:
        return []
    names, motion = ["state", "state_probability"], run["motion"]
    if subunits := motion.get("subunits"):
        names += [*(f"subunit_{k}" for k in range(1, subunits["count"] + 1)), "changed"]
    return names + [f"position_{k + 1}{end}" for k in range(motion["positions"]) for end in ("", "_error")]


def read_run(folder: Path) -> dict[str, Any]:
    """The content of a finished result's run.json."""
    path = folder / RUN_NAME
    if not os.path.isfile(path):
        if os.path.isdir(folder / WORK_NAME):
            raise InputError(
                f"{folder} holds an unfinished run. Wait for it, or repeat its command to finish it."
            )
        cause = f"has no {RUN_NAME}" if os.path.isdir(folder) else "is not a folder"
        raise InputError(f"{folder} {cause}. Give the folder that embed wrote, its -o.")
    try:
        with open_binary(path) as file:
            run = json.load(file)
        newer = run["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from None
    if newer:
        raise InputError(
            f"{folder} is in format {run['format_version']}, and this version of aspire-ginv reads up to "
            f"format {FORMAT_VERSION}. Upgrade aspire-ginv."
        )
    return run


def reopen_input(
    folder: str | os.PathLike[str], *, datadir: str | os.PathLike[str] | None = None
) -> Particles:
    """The particles that a result was made from. `datadir` says where they are if they moved alone."""
    folder = Path(folder)
    return reopen_particles(folder, read_run(folder), None if datadir is None else Path(datadir))


class _Neighbors(Mapping[str, np.ndarray]):
    """The arrays of an .npz file, which is open only while one is being loaded."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._loaded: dict[str, np.ndarray] = {}
        try:
            with np.load(path) as archive:
                self._names = list(archive)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise damaged(path, error) from None

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._loaded:
            try:
                with np.load(self._path) as archive:
                    self._loaded[name] = archive[name]
            except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
                raise damaged(self._path, error) from None
        return self._loaded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is not as embed wrote it ({error}). Restore it, or embed with --overwrite.")


def _write_csv(path: Path, numbers: np.ndarray, findings: list[str], groups: np.ndarray | None) -> None:
    """The columns of `numbers` are the coordinates, the outlier score, and then the findings."""
    phis = (f"phi_{k}" for k in range(1, numbers.shape[1] - len(findings)))
    header = ["index", *phis, "outlier_score", *findings]
    template = "%d" + ",%.9g" * numbers.shape[1]
    with create_text(path) as file:
        file.write(",".join(header if groups is None else [*header, "group"]) + "\n")
        for start in range(0, len(numbers), _BATCH_ROWS):
            batch = slice(start, start + _BATCH_ROWS)
            rows = enumerate(numbers[batch].tolist(), start)
            lines = [(template % (index, *row)).replace("nan", "") for index, row in rows]
            if groups is not None:
                lines = [f"{line},{_cell(group)}" for line, group in zip(lines, groups[batch].tolist())]
            file.write("\n".join(lines) + "\n")


def _cell(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def plain_json(value: Any) -> Any:
    """`value` in the types of strict JSON, which has no NaN."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_json(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
