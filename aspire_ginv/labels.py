"""Text labels: numbering them, and putting them in the order that a reader expects."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np


def factorize(labels: Iterable[Any]) -> tuple[list[str], np.ndarray]:
    """The distinct labels as text, in order of appearance, and `(n,)` each one's place among them."""
    places: dict[str, int] = {}
    values = labels.tolist() if isinstance(labels, np.ndarray) else labels
    codes = np.fromiter((places.setdefault(label, len(places)) for label in map(str, values)), np.intp)
    return list(places), codes


def natural_order(label: str) -> list[Any]:
    """A sort key that puts "class 2" before "class 10"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,18})", label))]
