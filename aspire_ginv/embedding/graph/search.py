"""Nearest neighbours, exact or approximate. Both are lists of tiles for the same loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.records import Arrays
from ...runtime.threads import spans
from .metric import Metric
from .neighbours import Neighbours
from .tiles import PATCH, Tile, search_tiles

APPROXIMATE_FROM = 8000  # rows: at 10,000 the approximate search takes about half the time (data/scale.csv)
_LARGEST_TILE = 4096  # items a side; a tile is one task, and the finest step of a checkpoint
_PROBES = 16  # cells for each item, which find 80% of the neighbours or more, even in noise (data/scale.csv)
_RECALL_SAMPLE = 300  # rows, each searched in full; the recall then has a standard error under 0.03


class Search(NamedTuple):
    neighbours: Neighbours
    method: str  # "exact" or "approximate"
    recall: float  # the share of the true neighbours that were found, on a sample


def find_neighbours(metric: Metric, k: int, method: str, seed: int, checkpoints: Checkpoints) -> Search:
    """The `k < len(metric)` nearest other items of each item. `method` may be "auto"."""
    n = len(metric)
    if method == "auto":
        method = "approximate" if n >= APPROXIMATE_FROM else "exact"

    def compute() -> Arrays:
        found = Neighbours.empty(np.full(n, np.inf), k)
        recall = 1.0
        if method == "exact":
            search_tiles(metric, None, _all_pairs(n), found, checkpoints, "Finding neighbours")
        else:
            rng = np.random.default_rng(seed)
            _search_cells(metric, found, rng, checkpoints)
            recall = _recall(metric, found, rng)
        return {"recall": np.array(recall), **found._asdict()}

    arrays = checkpoints.remember("neighbours", compute)
    return Search(Neighbours(arrays["indices"], arrays["distances"]), method, float(arrays["recall"]))


def query(queries: Metric, targets: Metric, k: int) -> Neighbours:
    """The exact `k <= len(targets)` nearest targets of each query."""
    return _scan(queries, targets, k, Checkpoints())


def _blocks(indices: np.ndarray, length: int = _LARGEST_TILE) -> list[np.ndarray]:
    return [indices[span] for span in spans(len(indices), length)]


def _all_pairs(n: int) -> list[Tile]:
    """The upper half of the pair table, diagonal by diagonal, so that all rows' limits tighten together."""
    blocks = _blocks(np.arange(n), min(_LARGEST_TILE, PATCH * max(1, n // (10 * PATCH))))
    return [
        Tile(rows, blocks[i + gap] if gap else None)
        for gap in range(len(blocks))
        for i, rows in enumerate(blocks[: len(blocks) - gap])
    ]


def _scan(
    queries: Metric, targets: Metric, k: int, checkpoints: Checkpoints, limits: np.ndarray | float = np.inf
) -> Neighbours:
    found = Neighbours.empty(np.full(len(queries), limits), k)
    row_blocks = _blocks(np.arange(len(queries)), 4 * PATCH)
    tiles = [Tile(rows, columns) for columns in _blocks(np.arange(len(targets))) for rows in row_blocks]
    search_tiles(queries, targets, tiles, found, checkpoints, "Comparing")
    return found


def _search_cells(
    metric: Metric, found: Neighbours, rng: np.random.Generator, checkpoints: Checkpoints
) -> None:
    """Give each item to the nearest of some random pivots, and search the cells of its nearest few pivots."""
    n, k = found.indices.shape
    pivots = np.sort(rng.choice(n, max(1, min(int(4 * np.sqrt(n)), n // k)), replace=False))

    def assign() -> Arrays:
        probes = min(_PROBES, len(pivots))
        return {"cells": _scan(metric, metric.take(pivots), probes, checkpoints.within("cells")).indices}

    cells = checkpoints.remember("cells", assign)["cells"]
    members, visitors = _by_cell(cells[:, :1], len(pivots)), _by_cell(cells[:, 1:], len(pivots))
    own, visits = [], []
    for inside, outside in zip(members, visitors):
        blocks = _blocks(inside)
        own += [Tile(block) for block in blocks]
        own += [Tile(block, later) for i, block in enumerate(blocks) for later in blocks[i + 1 :]]
        visits += [Tile(rows, block) for rows in _blocks(outside) for block in blocks]
    search_tiles(metric, None, own + visits, found, checkpoints, "Finding neighbours")
    # An item whose cells hold too few others is compared with everything.
    short = np.flatnonzero(found.indices[:, -1] < 0)
    if len(short):
        found.indices[short], found.distances[short] = exact_rows(metric, short, k)


def _by_cell(cells: np.ndarray, count: int) -> list[np.ndarray]:
    """For each cell, the rows of `cells` that name it."""
    order = np.argsort(cells.ravel(), kind="stable")
    ends = np.cumsum(np.bincount(cells.ravel(), minlength=count))
    return np.split(order // max(1, cells.shape[1]), ends[:-1])


def exact_rows(metric: Metric, rows: np.ndarray, k: int, limits: np.ndarray | float = np.inf) -> Neighbours:
    """The exact neighbours of a few of the items. Squared distances within which `k` lie save time."""
    found = _scan(metric.take(rows), metric, k + 1, Checkpoints(), limits)
    found.distances[found.indices == rows[:, None]] = np.inf
    return found.sorted().nearest(k)


def _recall(metric: Metric, found: Neighbours, rng: np.random.Generator) -> float:
    n, k = found.indices.shape
    rows = rng.choice(n, min(n, _RECALL_SAMPLE), replace=False)
    true = exact_rows(metric, rows, k, 1.001 * found.distances[rows, -1] + 10 * metric.rounding())
    return float((true.indices[:, :, None] == found.indices[rows, None]).any(axis=2).mean())
