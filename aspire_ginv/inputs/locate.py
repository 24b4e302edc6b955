"""Finding the stacks that a table names."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError
from .text import is_utf8


def locate_stacks(
    names: list[str],
    table: Path,
    datadir: Path | None,
    working_folder: Path,
    where: Callable[[int], str],
    warnings: list[str],
) -> list[Path]:
    """The absolute path of each name. `where(i)` says where the table first gives the i-th."""
    # A table that is a link belongs both where it lies and where it points.
    homes = _distinct([table.absolute().parent, table.resolve().parent])
    above = [Path(os.path.realpath(home)).parents for home in homes]
    projects = [parents[1] for parents in above if len(parents) > 1]
    roots = _distinct([*homes, *projects, working_folder, *(folder for up in above for folder in up)])
    # With thousands of stacks, trying only the roots that have the first folder saves most look-ups.
    roots_with: dict[str, list[Path]] = {}
    # An ending that two names share would make two stacks into one.
    endings = Counter(ending for name in {_parts(name) for name in names} for ending in _endings(name))

    found, moved, doubled = [], [], []
    for i, name in enumerate(names):
        parts = _parts(name)
        short = [ending for ending in _endings(parts) if endings[ending] == 1]
        if os.path.isabs(name):
            written = [Path(name)]
        else:
            first = parts[0] if len(parts) > 1 else ""
            if first not in roots_with:
                roots_with[first] = [root for root in roots if _existing(root / first, os.path.isdir)]
            written = [root.joinpath(*parts) for root in roots_with[first]]
        if datadir and (hits := _files([datadir.joinpath(*ending) for ending in (parts, *short)])):
            pass
        elif hits := _files(written):
            doubled += [(name, hits[0], hit) for hit in hits[1:] if not os.path.samefile(hits[0], hit)]
        elif hits := _files([home.joinpath(*ending) for ending in short for home in homes]):
            moved.append((name, hits[0]))
        else:
            folders = [*([datadir] if datadir else []), *([] if os.path.isabs(name) else roots), *homes]
            cause = "".join(f" {path} is a broken link." for path in written if os.path.islink(path))
            cause += "" if is_utf8(name) else f" Its name is not UTF-8: save {table.name} as UTF-8."
            raise InputError(
                f"{where(i)}: the stack {name[:500]!r} is missing."
                f"{cause} Looked {'there and ' if os.path.isabs(name) else ''}in "
                f"{', '.join(map(str, _distinct(folders)))}. "
                "Give --datadir, the folder that the path starts from."
            )
        found.append(hits[0])
    if moved:
        warnings.append(
            f"{len(moved)} of the stacks are not where {table.name} says, and were taken from beside it: "
            f"{moved[0][1]} for {moved[0][0]}."
        )
    if doubled:
        name, used, other = doubled[0]
        warnings.append(f"{name} could be {used}, which was read, or {other}. Give --datadir to choose.")
    return found


def _parts(name: str) -> tuple[str, ...]:
    return tuple(part for part in name.replace("\\", "/").split("/") if part not in ("", "."))


def _endings(parts: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The path and what is left as its folders are dropped one by one, longest first."""
    return [parts[start:] for start in range(max(0, len(parts) - 32), len(parts))]


def _distinct(folders: list[Path]) -> list[Path]:
    return list(dict.fromkeys(folders))


def _files(paths: list[Path]) -> list[Path]:
    return [hit for path in paths if (hit := _existing(path, os.path.isfile))]


def _existing(path: Path, test: Callable[[str], bool]) -> Path | None:
    """The path, in whichever spelling of its accents exists: systems and locales write them differently."""
    spellings = [text := str(path)]
    if not text.isascii():
        forms = (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text))
        spellings += [os.fsdecode(form.encode(errors="surrogateescape")) for form in forms]
    return next((Path(spelling) for spelling in spellings if test(spelling)), None)
