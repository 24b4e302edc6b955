"""The record by which a folder's result is known: its run's fingerprint, and its files."""

from __future__ import annotations

import json
import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...runtime.threads import thread_map

RUN_NAME = "run.json"
RECORD_NAME = ".aspire-ginv.json"  # the record of a result that has no run.json

_START = b'{\n  "f'  # of "format_version" or "fingerprint", one of which is first in every record
_SIGNATURE = b'"aspire-ginv":'  # among run.json's versions


def load_record(path: Path) -> dict[str, Any]:
    """Empty if there is none of ours. `files` has their sizes, and `steps` names subfolders with records."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        record = json.loads(path.read_bytes())
        names = [*record["files"].keys(), *record.get("steps", ())]
        if isinstance(record["fingerprint"], str) and all(map(stays_inside, names)):
            return record
    return {}


def save_record(path: Path, record: dict[str, Any]) -> None:
    path.write_text(json.dumps(record, indent=2) + "\n")


def is_damaged(path: Path) -> bool:
    """Whether the file is what is left of a record that was cut short, zeroed or badly edited."""
    try:
        text = path.read_bytes()
    except OSError:
        return False
    try:
        json.loads(text)
    except ValueError:
        return _START.startswith(text.rstrip(b"\0")[: len(_START)]) or _SIGNATURE in text
    return _SIGNATURE in text and not load_record(path)


def with_files(record: dict[str, Any], folder: Path, names: list[str]) -> dict[str, Any]:
    """`record`, listing these files of `folder` too."""
    sizes = {name: (folder / name).stat().st_size for name in names}
    checksums = dict(zip(names, thread_map(_crc32, (folder / name for name in names))))
    return record | {"files": record.get("files", {}) | sizes, "crc32": record.get("crc32", {}) | checksums}


def changed_files(record: dict[str, Any], folder: Path, by_content: bool) -> list[str]:
    """Those that are there, but not as recorded. A sorted table keeps its size, so only its content tells."""
    checksums = record.get("crc32", {}) if by_content else {}
    return [
        name
        for name, size in record["files"].items()
        if os.path.isfile(path := folder / name)
        and (path.stat().st_size != size or (name in checksums and _crc32(path) != checksums[name]))
    ]


def stays_inside(name: str) -> bool:
    return bool(Path(name).parts) and not os.path.isabs(name) and ".." not in Path(name).parts


def _crc32(path: Path) -> int:
    crc = 0
    with open(path, "rb") as file:
        while chunk := file.read(1 << 22):
            crc = zlib.crc32(chunk, crc)
    return crc
