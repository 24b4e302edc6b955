"""The files that hold what a job passed on unchanged, and joining them to its table."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ....errors import InputError
from .records import as_fields, read_records, uids
from .result_group import read_result_group


def is_passthrough(path: Path) -> bool:
    return "passthrough" in path.name.lower()


def find_passthrough(path: Path, records: np.ndarray, warnings: list[str]) -> Path | None:
    """The one file that the table's `.csg` pairs with it, or else the one that has all of its particles."""
    beside = list(dict.fromkeys([path.parent.resolve(), path.resolve().parent]))
    for candidates in (_paired(path, beside), _named(path, beside), _named(path, _job_folders(path))):
        if matches := _fitting(path, records, candidates, warnings):
            if len(matches) == 1:
                return matches[0]
            warnings.append(
                f"Several passthrough files fit {path.name}, so none was read: "
                f"{', '.join(other.name for other in matches)}. Choose one with --passthrough."
            )
            break
    return None


def joined_fields(path: Path, records: np.ndarray, passthrough: Path) -> dict[str, np.ndarray]:
    """The passthrough file's fields, with a row for each of `records`."""
    extra = read_records(passthrough)
    ours, theirs = uids(path, records), uids(passthrough, extra)
    order = np.argsort(theirs, kind="stable")
    rows = order[np.searchsorted(theirs[order], ours).clip(max=len(theirs) - 1)]
    if (missing := theirs[rows] != ours).any():
        raise InputError(
            f"{path}, row {missing.argmax() + 1}: uid {ours[missing.argmax()]} is not in {passthrough}. "
            "Give the passthrough file of the same job and output."
        )
    return as_fields(extra[rows])


def _paired(path: Path, folders: list[Path]) -> list[Path]:
    paired: set[Path] = set()
    for group in (group for folder in folders for group in folder.glob("*.[cC][sS][gG]")):
        with suppress(InputError):
            files = {file.resolve() for file in read_result_group(group).values()}
            if path.resolve() in files:
                paired |= files - {path.resolve()}
    return sorted(paired) if len(paired) == 1 else []


def _named(path: Path, folders: list[Path]) -> list[Path]:
    tables = [] if is_passthrough(path) else [t for folder in folders for t in folder.glob("*.[cC][sS]")]
    return sorted(filter(is_passthrough, tables))


def _job_folders(path: Path) -> list[Path]:
    """Where `J12_particles.cs` came from, if it was copied to another place in its project."""
    job = re.search(r"(?:^|_)(J[0-9]+)_", path.name)
    return [folder / job[1] for folder in path.resolve().parents] if job else []


def _fitting(path: Path, records: np.ndarray, candidates: list[Path], warnings: list[str]) -> list[Path]:
    """Those with exactly the table's particles, or else those with all of them."""
    sizes = {}
    for other in candidates:
        try:
            theirs = uids(other, read_records(other))
        except InputError as error:
            warnings.append(f"A passthrough file was passed over: {error}")
            continue
        with suppress(InputError):
            if np.isin(uids(path, records), theirs).all():
                sizes[other.resolve()] = len(theirs)
    return [other for other, size in sizes.items() if size == len(records)] or list(sizes)
