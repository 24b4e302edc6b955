"""Which of two halves each particle belongs to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .directions import even_directions
from .micrographs import filament_codes, micrograph_codes
from .particles import Particles
from .table import as_numbers

# Halves of shares p and 1 - p lower a faint FSC by the root of their balance, 4p(1 - p).
_LEAST_BALANCE = 0.84  # that of 30 and 70%, which costs 8%
_MOST_DIVIDED = 0.05  # of the segments, in filaments that have members in both halves
_MOST_VIEWS, _PER_VIEW = 24, 100  # bins of direction, and independent particles: sampling then costs 1%


class Split(NamedTuple):
    halves: np.ndarray  # (n,) 0 or 1
    by: str  # "refinement", "micrograph", "filament" or "particle"
    fault: str = ""  # of the refinement's own halves, if they were not used


def split_in_halves(
    particles: Particles, blocks: np.ndarray, rows: np.ndarray, directions: np.ndarray, states: np.ndarray
) -> Split:
    """For a map of these rows: the refinement's own halves if they are of use, or else new ones.

    Rows with equal `(n,)` `blocks` share noise, and go with the first of them. The halves should be alike in
    their count, their `(n, 3)` viewing directions and their `(n,)` states, which count from 0.
    """
    _, first, blocks = np.unique(blocks, return_index=True, return_inverse=True)
    subsets = as_numbers(particles.table.relion.get("rlnRandomSubset", np.zeros(len(particles))))
    count = int(np.clip(len(np.unique(blocks[rows])) // _PER_VIEW, 1, _MOST_VIEWS))
    views = np.abs(directions[rows] @ even_directions(count, half=True).T.astype(np.float32)).argmax(axis=1)

    def imbalance(halves: np.ndarray) -> str:
        if _balance(halves[rows], 0 * views) < _LEAST_BALANCE:
            return "hold {:,} and {:,} of its particles".format(*np.bincount(halves[rows], minlength=2))
        if _balance(halves[rows], views) < _LEAST_BALANCE:
            return "hold different views"
        return "hold different states" if _balance(halves[rows], states[rows]) < _LEAST_BALANCE else ""

    helical, drawn, fault = filament_codes(particles) is not None, _balanced_halves(blocks, rows), ""
    if (subsets == 1).any() and (subsets == 2).any():
        halves = np.where(np.isin(subsets, (1, 2))[first][blocks], subsets[first][blocks] == 2, drawn)
        divided = helical and np.isin(blocks[rows], blocks[subsets != subsets[first][blocks]]).mean()
        if not (fault := "divide its filaments" if divided > _MOST_DIVIDED else imbalance(halves)):
            return Split(halves.astype(int), "refinement")
    if (micrographs := micrograph_codes(particles)) is not None:
        halves = _balanced_halves(micrographs[first][blocks], rows)
        if not imbalance(halves):
            return Split(halves, "micrograph", fault)
    return Split(drawn, "filament" if helical else "particle", fault)


def _balance(halves: np.ndarray, kinds: np.ndarray) -> float:
    """The mean over the particles of 4p(1 - p), where p is the second half's share of their kind."""
    totals, second = np.bincount(kinds), np.bincount(kinds, halves.astype(float))
    return float((4 * second * (totals - second) / totals.clip(1)).sum() / max(1, len(halves)))


def _balanced_halves(groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`(n,)` 0 or 1, keeping each group whole: the largest in `rows` first, each to the smaller half."""
    sizes = np.bincount(groups[rows], minlength=groups.max() + 1)
    order = np.random.default_rng(0).permutation(len(sizes))
    order = order[np.argsort(-sizes[order], kind="stable")][: np.count_nonzero(sizes)]
    halves, lead = np.zeros(len(sizes), int), 0
    for group, size in zip(order.tolist(), sizes[order].tolist()):
        halves[group] = lead > 0
        lead += -size if lead > 0 else size
    return halves[groups]
