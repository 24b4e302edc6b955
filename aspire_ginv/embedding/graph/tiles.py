"""The one search loop. A tile is the unit of threading, of checkpoints and of Dask tasks."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress
from ...runtime.threads import spans
from ...runtime.workers import spread
from .metric import Metric
from .neighbours import Neighbours, absorb_tile, merge

PATCH = 256  # a tile is worked through in patches that fit the cache, with fresh limits for each
SAVE_SECONDS = 20.0  # the work that a kill may cost
SAVE_RATIO = 30  # of searching to saving, at the least, so that a slow disk costs about 3%


class Tile(NamedTuple):
    """Compare `rows` with `columns`, or with each other if `columns` is None."""

    rows: np.ndarray
    columns: np.ndarray | None = None


class _Task(NamedTuple):
    tile: Tile
    row_limits: np.ndarray
    column_limits: np.ndarray | None  # None where the columns collect no neighbours


def search_tiles(
    queries: Metric,
    targets: Metric | None,
    tiles: list[Tile],
    found: Neighbours,
    checkpoints: Checkpoints,
    label: str,
) -> None:
    """Improve `found`, the neighbours of `queries`, with every pair of `tiles`.

    Without `targets`, the queries are searched among themselves, and each pair serves both its ends.
    """
    saved = checkpoints.load("tiles")
    done = 0
    if saved is not None:
        done, found.indices[:], found.distances[:] = int(saved["done"]), saved["indices"], saved["distances"]

    def tasks() -> Iterator[_Task]:
        # Limits may be stale by the time a task runs; that only makes them looser.
        for tile in tiles[done:]:
            shared = targets is None and tile.columns is not None
            yield _Task(
                tile, found.distances[tile.rows, -1], found.distances[tile.columns, -1] if shared else None
            )

    results = spread(_search_tile, (queries, targets, found.indices.shape[1]), tasks())
    next_save = time.monotonic() + SAVE_SECONDS
    for count, (for_rows, for_columns) in enumerate(progress(results, label, len(tiles) - done), done + 1):
        tile = tiles[count - 1]
        merge(found, tile.rows, for_rows)
        if for_columns is not None:
            merge(found, tile.columns, for_columns)
        if (now := time.monotonic()) >= next_save:
            checkpoints.save("tiles", {"done": np.array(count), **found._asdict()})
            next_save = time.monotonic() + max(SAVE_SECONDS, SAVE_RATIO * (time.monotonic() - now))


def _search_tile(
    shared: tuple[Metric, Metric | None, int], task: _Task
) -> tuple[Neighbours, Neighbours | None]:
    queries, targets, k = shared
    rows, within = task.tile.rows, task.tile.columns is None
    columns = rows if task.tile.columns is None else task.tile.columns
    for_rows = Neighbours.empty(task.row_limits, k)
    for_columns = None if task.column_limits is None else Neighbours.empty(task.column_limits, k)
    collector = for_rows if within else for_columns
    row_ids = rows if targets is None else np.full(len(rows), -1)  # a query is never one of the targets
    row_spans, column_spans = spans(len(rows), PATCH), spans(len(columns), PATCH)
    row_parts = [queries.take(rows[span]) for span in row_spans]
    source = queries if targets is None else targets
    column_parts = row_parts if within else [source.take(columns[span]) for span in column_spans]
    patches = [(i, j) for i in range(len(row_spans)) for j in range(i if within else 0, len(column_spans))]
    for i, j in sorted(patches, key=lambda patch: abs(patch[0] - patch[1])):
        row_side = column_side = for_rows.take(row_spans[i])
        column_limits = np.full(len(column_parts[j]), -1.0)
        if collector is not None and not (within and i == j):
            column_side = collector.take(column_spans[j])
            column_limits[:] = column_side.distances[:, -1]
        distances = row_parts[i].tile(column_parts[j], (row_side.distances[:, -1], column_limits))
        ids = row_ids[row_spans[i]], columns[column_spans[j]]
        absorb_tile(np.ascontiguousarray(distances), *ids, row_side, column_side, column_limits)
    return for_rows, for_columns
