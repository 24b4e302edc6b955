"""Rows that name one image, as after symmetry expansion."""

from __future__ import annotations

import numpy as np


def first_rows(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each id's first row, in order, and `(n,)` the place among them of every row's id."""
    _, first, inverse = np.unique(ids, return_index=True, return_inverse=True)
    rows = np.sort(first)
    return rows, np.searchsorted(rows, first[inverse])
