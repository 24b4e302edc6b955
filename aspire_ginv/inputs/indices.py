"""A file of row numbers, as the lasso, a spreadsheet or NumPy saves it."""

from __future__ import annotations

import re
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np

from ..errors import InputError
from .text import excerpt, text_lines

_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's #REF! is a lost index, not a comment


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
