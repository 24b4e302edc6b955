"""Finding the files that a table names."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ...errors import InputError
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
    search = _StackSearch(names, table, datadir, working_folder)
    found = []
    for i, name in enumerate(names):
        if (path := search.find(name)) is None:
            raise InputError(f"{where(i)}: {search.describe_missing(name)}")
        found.append(path)
    warnings += search.doubts()
    return found


def locate_companion(name: str, naming: Path) -> Path:
    """The table that a job's file names: beside it, or else from the nearest folder above that has it."""
    parts, homes = _parts(name), _homes(naming)
    above = [folder for home in homes for folder in Path(os.path.realpath(home)).parents]
    places = [home.joinpath(*parts[-1:]) for home in homes]
    places += [Path(name)] if os.path.isabs(name) else [root.joinpath(*parts) for root in (*homes, *above)]
    if hits := _files(places):
        return hits[0]
    raise InputError(
        f"{naming} names the table {name[:500]!r}, which is missing. Put it beside {naming.name}."
    )


class _StackSearch:
    """Looks under `datadir`, then where a name says, then beside the table, and notes doubtful finds."""

    def __init__(self, names: list[str], table: Path, datadir: Path | None, working_folder: Path) -> None:
        self.table, self.datadir, self.homes = table, datadir, _homes(table)
        above = [Path(os.path.realpath(home)).parents for home in self.homes]
        projects = [parents[1] for parents in above if len(parents) > 1]
        self.roots = _distinct([*self.homes, *projects, working_folder, *(f for up in above for f in up)])
        self._roots_with: dict[str, list[Path]] = {}
        self._endings = Counter(ending for parts in set(map(_parts, names)) for ending in _endings(parts))
        self._moved: list[tuple[str, Path]] = []
        self._doubled: list[tuple[str, Path, Path]] = []

    def find(self, name: str) -> Path | None:
        parts = _parts(name)
        # An ending that two names share would make two stacks into one.
        short = [ending for ending in _endings(parts) if self._endings[ending] == 1]
        if self.datadir and (hits := _files([self.datadir.joinpath(*ending) for ending in (parts, *short)])):
            return hits[0]
        if hits := _files(self._as_written(name)):
            self._doubled += [(name, hits[0], hit) for hit in hits[1:] if not os.path.samefile(hits[0], hit)]
        elif hits := _files([home.joinpath(*ending) for ending in short for home in self.homes]):
            self._moved.append((name, hits[0]))
        return hits[0] if hits else None

    def describe_missing(self, name: str) -> str:
        absolute = os.path.isabs(name)
        folders = [*([self.datadir] if self.datadir else []), *([] if absolute else self.roots), *self.homes]
        cause = "".join(
            f" {path} is a broken link." for path in self._as_written(name) if os.path.islink(path)
        )
        cause += "" if is_utf8(name) else f" Its name is not UTF-8: save {self.table.name} as UTF-8."
        return (
            f"the stack {name[:500]!r} is missing.{cause} Looked {'there and ' if absolute else ''}in "
            f"{', '.join(map(str, _distinct(folders)))}. "
            "Give --datadir, the folder that the path starts from."
        )

    def doubts(self) -> list[str]:
        moved = [
            f"{len(self._moved)} of the stacks are not where {self.table.name} says, and were taken from "
            f"beside it: {path} for {name}."
            for name, path in self._moved[:1]
        ]
        return moved + [
            f"{name} could be {used}, which was read, or {other}. Give --datadir to choose."
            for name, used, other in self._doubled[:1]
        ]

    def _as_written(self, name: str) -> list[Path]:
        if os.path.isabs(name):
            return [Path(name)]
        # With thousands of stacks, trying only the roots that have the first folder saves most look-ups.
        parts = _parts(name)
        first = parts[0] if len(parts) > 1 else ""
        if first not in self._roots_with:
            self._roots_with[first] = [root for root in self.roots if _existing(root / first, os.path.isdir)]
        return [root.joinpath(*parts) for root in self._roots_with[first]]


def _homes(table: Path) -> list[Path]:
    """A table that is a link belongs both where it lies and where it points."""
    return _distinct([table.absolute().parent, table.resolve().parent])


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
