"""A file of row numbers, as the lasso, a spreadsheet, NumPy or cryoDRGN saves it."""

from __future__ import annotations

import re
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np

from ...errors import InputError
from .npy import read_npy_header
from .pickled import pickled_integers
from .text import excerpt, open_binary, text_lines

_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's #REF! is a lost index, not a comment
_HEADER = re.compile(r"# aspire-ginv: \d+ of (?P<rows>\d{1,18}) particles(.*of stack (?P<stack>\w+))?")


def stack_id(rows_digest: str, pixels_digest: str) -> str:
    """A short name for these images in this order, which a report writes into its selections."""
    return rows_digest[:6] + pixels_digest[:6]


def read_indices(path: Path, n: int, stack: str | None = None) -> np.ndarray:
    """`(n,)` mask from a file of indices, counted from 0: text, or a pickled or NumPy array.

    A report's selection must be of `n` rows, and of the `stack` with this id.
    """
    with open_binary(path) as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        indices = _npy_indices(path)
    elif start.startswith(b"\x80") or path.suffix.lower() in (".pkl", ".pickle"):
        indices = _pickled_indices(path)
    else:
        return _text_mask(path, n, stack)
    if (stray := next((index for index in indices if not 0 <= index < n), None)) is not None:
        raise _stray_error(str(path), str(stray) if abs(stray) < 1e80 else "1e80 or more", n)
    return np.isin(np.arange(n), indices)


def _npy_indices(path: Path) -> list[int]:
    shape, _, dtype, offset = read_npy_header(path)
    if dtype.kind not in "iu" or len(shape) != 1:
        raise InputError(f"{path} holds {dtype} values of shape {shape}. Give a flat array of integers.")
    with open_binary(path) as file:
        return np.fromfile(file, dtype, shape[0], offset=offset).tolist()


def _pickled_indices(path: Path) -> list[int]:
    with open_binary(path) as file:
        indices = pickled_integers(file.read())
    if indices is None:
        raise InputError(
            f"{path} is a pickle of something other than a flat array of integers, or a damaged one, and a "
            "pickle's code is never run. Give a text file with one index on each line."
        )
    return indices


def _stray_error(place: str, index: str, n: int) -> InputError:
    return InputError(
        f"{place}: index {excerpt(index)} is not among the result's rows, 0 to {n - 1}. "
        "Give a selection that was made from this result."
    )


def _check_origin(place: str, line: str, n: int, stack: str | None) -> None:
    if not (header := _HEADER.match(line.lstrip('"'))):
        return
    if int(header["rows"]) != n:
        cause = f"{int(header['rows']):,} particles, and this result has {n:,}"
    elif stack and header["stack"] not in (None, stack):
        cause = "other images than this result's, or the same in another order"
    else:
        return
    raise InputError(
        f"{place}: the selection is from a report of {cause}. Select in this result's report, or delete that "
        "line if you know the rows to be the same."
    )


def _text_mask(path: Path, n: int, stack: str | None) -> np.ndarray:
    """One index a line. A # starts a comment."""
    chosen = np.zeros(n, bool)
    for number, line in text_lines(path):
        _check_origin(f"{path}, line {number}", line, n, stack)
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
            raise _stray_error(f"{path}, line {number}", text, n)
        chosen[int(index)] = True
    return chosen
