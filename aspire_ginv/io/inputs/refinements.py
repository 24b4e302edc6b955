"""The sets of rows that a table marks, and that may have been refined apart."""

from __future__ import annotations

import numpy as np

from ...labels import factorize
from .particles import Particles
from .stack import Stack

_MARKS = {"rlnClassNumber": "class", "rlnOpticsGroup": "optics group"}
_MOST_SETS = 20  # more are 2D classes or beam shifts, and not refinements


def marked_sets(stack: Stack) -> tuple[list[str], np.ndarray]:
    """Their names, such as "class 2 in optics group 1", and `(n,)` each row's place among them."""
    names, sets = [""], np.zeros(len(stack), int)
    table = stack.table.relion if isinstance(stack, Particles) else {}
    for label, word in _MARKS.items():
        values, codes = factorize(table[label]) if label in table else ([""], 0 * sets)
        pairs, finer = np.unique(sets * len(values) + codes, return_inverse=True)
        if len(names) < len(pairs) <= _MOST_SETS:
            parts = (
                (names[old], f"{word} {values[new]}") for old, new in zip(*np.divmod(pairs, len(values)))
            )
            names, sets = [" in ".join(filter(None, part)) for part in parts], finer
    return names, sets
