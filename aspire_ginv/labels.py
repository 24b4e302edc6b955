"""Labels of rows: numbering and ordering them, and finding the rows that repeat or stand out."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

OUTLYING = 4.0  # robust deviations, which a normal statistic passes in one of 16,000 items


def factorize(labels: Iterable[Any]) -> tuple[list[str], np.ndarray]:
    """The distinct labels as text, in order of appearance, and `(n,)` each one's place among them."""
    places: dict[str, int] = {}
    values = labels.tolist() if isinstance(labels, np.ndarray) else labels
    codes = np.fromiter((places.setdefault(label, len(places)) for label in map(str, values)), np.intp)
    return list(places), codes


def natural_order(label: str) -> list[Any]:
    """A sort key that puts "class 2" before "class 10"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,18})", label))]


def first_rows(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each id's first row, in order, and `(n,)` the place among them of every row's id."""
    _, first, inverse = np.unique(ids, return_index=True, return_inverse=True)
    rows = np.sort(first)
    return rows, np.searchsorted(rows, first[inverse])


def usual_rows(rows: np.ndarray, outlier_score: np.ndarray) -> np.ndarray:
    """`rows` without the outliers, which would spoil an average. Half of them stay in any case."""
    scores = outlier_score[rows]
    return rows[scores <= max(OUTLYING, np.median(scores))]
