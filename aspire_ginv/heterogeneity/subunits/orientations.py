"""The patterns of a result's particles, and the poses that lay their subunits on each other."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .arrangement import Arrangement
from .patterns import pattern_name

_MOST_COPIES = 250_000  # in a map. More would outlast all else in a run, and hardly sharpen it
_FEWEST_IN_PATTERN, _MOST_PATTERNS = 200, 6  # particles that make a map worth its time; and such maps


class Oriented:
    """From the columns of embedding.csv. Junk counts as having no subunit changed.

    Attributes:
        patterns: `(n, g)` from 0, as the result's stored poses show them.
        mates: `(n,)` the elements of the group that took the poses of particles.star to those.
    """

    def __init__(self, arrangement: Arrangement, columns: Mapping[str, np.ndarray]) -> None:
        own = [
            np.nan_to_num(columns[f"subunit_{j + 1}"], nan=1).astype(np.int8)
            for j in range(arrangement.count)
        ]
        self.arrangement = arrangement
        self.patterns, self.mates = arrangement.canonical(np.column_stack(own) - np.int8(1))

    def is_uniform(self, rows: np.ndarray) -> bool:
        """Whether each of these has all its subunits in one state."""
        return not np.ptp(self.patterns[rows], axis=1).any()

    def is_one_pattern(self, rows: np.ndarray) -> bool:
        return not np.ptp(self.patterns[rows], axis=0).any()

    def copies(self, rows: np.ndarray, state: int, most: int = _MOST_COPIES) -> tuple[np.ndarray, np.ndarray]:
        """Each subunit in a state, from 0: its row, and the `(3, 3)` rotation that shows it as the first."""
        rows = np.random.default_rng(0).permutation(rows)
        rows = np.sort(rows[np.cumsum((self.patterns[rows] == state).sum(axis=1)) <= most])
        places, subunits = np.nonzero(self.patterns[rows] == state)
        return rows[places], self.arrangement.rotations[subunits]

    def commonest(self, states: list[np.ndarray]) -> dict[str, np.ndarray]:
        """By their names, the rows of the commonest patterns in those states that hold several."""
        mixed = [rows for rows in states if len(rows) and not self.is_one_pattern(rows)]
        rows = np.concatenate([np.zeros(0, int), *mixed])
        patterns, own, counts = np.unique(
            self.patterns[rows], axis=0, return_inverse=True, return_counts=True
        )
        chosen = [
            k for k in np.argsort(-counts, kind="stable")[:_MOST_PATTERNS] if counts[k] >= _FEWEST_IN_PATTERN
        ]
        return {pattern_name(patterns[k]): rows[own.ravel() == k] for k in chosen}
