"""A STAR table's values as typed columns. The starfile package parses any that are not plain.

starfile reads an apostrophe as a quote and any # as a comment, and holds several copies of a
file in memory. So it is given the rows a batch at a time, with such characters escaped.
"""

from __future__ import annotations

import linecache
import os
import re
import tempfile
import urllib.parse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .star import Block, split_row, unquote

_BATCH_ROWS = 20_000  # parsed at a time, so that a large table's text is never copied whole


def star_columns(block: Block) -> dict[str, np.ndarray]:
    """Each column, `(rows,)`: numbers where all of its values are numbers, else `str` objects."""
    if not block.rows:
        return {label: np.empty(0) for label in block.labels}
    # Names such as 007 are text even though they look like numbers.
    text = {i for i, label in enumerate(block.labels) if label.endswith("Name")}
    text |= {i for i, token in enumerate(split_row(block.rows[0])) if not _is_number(unquote(token))}
    while True:
        parts: list[list[np.ndarray]] = [[] for _ in block.labels]
        for start in range(0, len(block.rows), _BATCH_ROWS):
            for part, values in zip(parts, _parse(block.rows[start : start + _BATCH_ROWS], text)):
                part.append(values)
        mixed = {i for i, part in enumerate(parts) if any(v.dtype.kind not in "iuf" for v in part)} - text
        if not mixed:
            return {label: np.concatenate(parts.pop(0)) for label in block.labels}
        text |= mixed


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _parse(rows: list[str], text: set[int]) -> list[np.ndarray]:
    return _parse_plain(rows, text) or _parse_any(rows, text)


def _parse_plain(rows: list[str], text: set[int]) -> list[np.ndarray] | None:
    """None unless no value is quoted and each number is an ordinary one. It spares the import of pandas."""
    joined, width = " ".join(rows), len(split_row(rows[0]))
    if not joined.isascii() or re.search(r"""["'#\x00-\x08\x0a-\x1f\x7f]""", joined):
        return None
    if len(words := joined.split()) != width * len(rows):
        return None
    columns = []
    for i in range(width):
        values = words[i::width]
        if i in text:
            shared: dict[str, str] = {}
            columns.append(np.array([shared.setdefault(value, value) for value in values], object))
            continue
        characters = set("".join(values))
        if not characters <= set("0123456789+-.eE") or max(map(len, values)) > 18:
            return None
        try:
            columns.append(np.array(values, float if characters & set(".eE") else np.int64))
        except ValueError:
            return None
    return columns


def _parse_any(rows: list[str], text: set[int]) -> list[np.ndarray]:
    import starfile

    width = len(split_row(rows[0]))
    # The leading column of zeros keeps a row from being taken for a heading.
    lines = ["data_", "loop_", "_zero", *(f"_{i}" for i in range(width)), *(f"0 {_escape(r)}" for r in rows)]
    with _as_file("\n".join(lines) + "\n") as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of mixed columns, which the caller sorts out
        try:
            frame: Any = starfile.read(name, parse_as_string=[str(i) for i in text])  # type: ignore[arg-type]
        except (OverflowError, TypeError):  # a whole number of hundreds of digits
            return [_one_by_one(rows, i, i in text) for i in range(width)]
        finally:
            linecache.cache.pop(name, None)  # the next batch may get the same name
    return [
        _restore(frame[str(i)].tolist(), rows, i) if i in text else frame[str(i)].to_numpy(copy=True)
        for i in range(width)
    ]


def _one_by_one(rows: list[str], column: int, as_text: bool) -> np.ndarray:
    values = [unquote(split_row(row)[column]) for row in rows]
    if as_text or not all(map(_is_number, values)):
        return np.array(values, object)
    return np.array([float(value) for value in values])


def _escape(row: str) -> str:
    if row.isascii() and row.isprintable() and not ('"' in row or "'" in row or "#" in row or "%" in row):
        return row
    values = (unquote(token) for token in split_row(row))
    return " ".join(urllib.parse.quote(value, "/@+", errors="surrogatepass") or "%" for value in values)


def _restore(values: list[Any], rows: list[str], column: int) -> np.ndarray:
    """Text as it was written, taken from the row where it was escaped or read as a missing value."""
    shared: dict[str, str] = {}
    restored = np.empty(len(values), object)
    restored[:] = [
        shared.setdefault(value, value)
        if isinstance(value, str) and "%" not in value
        else unquote(split_row(row)[column])
        for value, row in zip(values, rows)
    ]
    return restored


@contextmanager
def _as_file(text: str) -> Iterator[str]:
    """A file name for `text`, since starfile reads only by name. On Linux nothing touches a disk."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("star"), "w", encoding="ascii") as memory:
            memory.write(text)
            memory.flush()
            yield f"/proc/self/fd/{memory.fileno()}"
    else:
        with tempfile.NamedTemporaryFile("w", encoding="ascii", suffix=".star") as file:
            file.write(text)
            file.flush()
            yield file.name
