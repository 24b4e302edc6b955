"""Which of two halves each particle belongs to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...labels import factorize
from .particles import Particles
from .table import as_numbers

_LEAST_SHARE = 0.4  # of the smaller half. So uneven a split costs the mean of the halves 4% of its particles.
_MANY_STACKS = 10  # so many files are the micrographs' own, and fewer may be classes or sessions


class Split(NamedTuple):
    halves: np.ndarray  # (n,) 0 or 1
    by: str  # "refinement", "micrograph" or "particle"


def split_in_halves(particles: Particles, owners: np.ndarray) -> Split:
    """The refinement's own split, or else one by micrograph, or else by particle.

    Rows with equal `(n,)` `owners` show one particle, and go with the first of them.
    """
    _, first, owners = np.unique(owners, return_index=True, return_inverse=True)
    subsets = as_numbers(particles.table.relion.get("rlnRandomSubset", np.zeros(len(particles))))[first]
    drawn = _balanced_halves(np.arange(len(first)))
    if (subsets == 1).any() and (subsets == 2).any():
        return Split(
            np.where(np.isin(subsets, (1, 2)), subsets == 2, drawn).astype(int)[owners], "refinement"
        )
    micrographs = _micrographs(particles)
    if micrographs is not None:
        halves = _balanced_halves(micrographs[first])
        if _LEAST_SHARE <= halves.mean() <= 1 - _LEAST_SHARE:
            return Split(halves[owners], "micrograph")
    return Split(drawn[owners], "particle")


def _micrographs(particles: Particles) -> np.ndarray | None:
    """`(n,)` from 0."""
    columns = particles.table.columns | particles.table.relion
    for name in ("rlnMicrographName", "location/micrograph_uid"):
        if name in columns:
            return factorize(columns[name].tolist())[1]
    return particles.stack_of_row if len(particles.stacks) >= _MANY_STACKS else None


def _balanced_halves(groups: np.ndarray) -> np.ndarray:
    """`(n,)` 0 or 1, keeping each group whole: the largest first, and each to the half that has less."""
    sizes = np.bincount(groups)
    order = np.random.default_rng(0).permutation(len(sizes))
    order = order[np.argsort(-sizes[order], kind="stable")]
    halves, lead = np.zeros(len(sizes), int), 0
    for group, size in zip(order.tolist(), sizes[order].tolist()):
        halves[group] = lead > 0
        lead += -size if lead > 0 else size
    return halves[groups]
