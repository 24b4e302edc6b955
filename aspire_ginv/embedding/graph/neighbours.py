"""Each item's nearest neighbours so far, and the compiled code that updates them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...runtime.jit import in_place, inlined


class Neighbours(NamedTuple):
    """`(n, k)` int32 indices and float64 squared distances, nearest first. Ties go to the lower index.

    An empty place has index -1, and a distance that a newcomer must not exceed.
    """

    indices: np.ndarray
    distances: np.ndarray

    @classmethod
    def empty(cls, limits: np.ndarray, k: int) -> Neighbours:
        return cls(
            np.full((len(limits), k), -1, np.int32), np.repeat(limits.astype(float)[:, None], k, axis=1)
        )

    def take(self, rows: np.ndarray | slice) -> Neighbours:
        return Neighbours(self.indices[rows], self.distances[rows])

    def nearest(self, k: int) -> Neighbours:
        return Neighbours(self.indices[:, :k], self.distances[:, :k])

    def sorted(self) -> Neighbours:
        order = np.lexsort((self.indices, self.distances))
        return Neighbours(*(np.take_along_axis(array, order, axis=1) for array in self))


@inlined
def _offer(indices: np.ndarray, distances: np.ndarray, row: int, index: int, distance: float) -> None:
    """Insert a new neighbour. The result does not depend on the order of the offers."""
    last = indices.shape[1] - 1
    place = last
    if distance == distances[row, last] and 0 <= indices[row, last] < index:
        return
    while place > 0:
        before = np.uintp(place - 1)
        ahead, ahead_distance = indices[row, before], distances[row, before]
        if ahead_distance < distance or (ahead_distance == distance and 0 <= ahead < index):
            break
        indices[row, np.uintp(place)], distances[row, np.uintp(place)] = ahead, ahead_distance
        place -= 1
    indices[row, place], distances[row, place] = index, distance


def absorb_tile(
    tile: np.ndarray,
    row_ids: np.ndarray,
    column_ids: np.ndarray,
    rows: Neighbours,
    columns: Neighbours,
    column_limits: np.ndarray,
) -> None:
    """Offer a tile's distances to its rows, and to those columns whose limits are not negative."""
    _absorb(tile, row_ids, column_ids, *rows, *columns, column_limits, np.empty(tile.shape[1] + 1, np.uintp))


@in_place
def _absorb(
    tile: np.ndarray,
    row_ids: np.ndarray,
    column_ids: np.ndarray,
    row_indices: np.ndarray,
    row_distances: np.ndarray,
    column_indices: np.ndarray,
    column_distances: np.ndarray,
    column_limits: np.ndarray,
    close: np.ndarray,
) -> None:
    last = row_indices.shape[1] - 1
    for i in range(tile.shape[0]):
        limit, count = row_distances[i, last], np.uintp(0)
        for column in range(tile.shape[1]):  # no branch here, as few pairs pass
            close[count] = column
            count += np.uintp(tile[i, column] <= max(limit, column_limits[column]))
        for at in range(count):
            j = np.intp(close[at])
            distance = np.float64(tile[i, j])
            if row_ids[i] == column_ids[j] or distance == np.inf:
                continue
            if distance <= row_distances[i, last]:
                _offer(row_indices, row_distances, i, column_ids[j], distance)
            if distance <= column_limits[j]:
                _offer(column_indices, column_distances, j, row_ids[i], distance)
                column_limits[j] = column_distances[j, last]


@in_place
def merge(into: Neighbours, rows: np.ndarray, found: Neighbours) -> None:
    """Add `found` to `into[rows]`. A neighbour met twice keeps its lesser distance."""
    indices, distances = into
    found_indices, found_distances = found
    last = indices.shape[1] - 1
    for i, row in enumerate(rows):
        for j in range(found_indices.shape[1]):
            index, distance = found_indices[i, j], found_distances[i, j]
            if index < 0 or distance > distances[row, last]:
                break
            known = -1
            for place in range(last + 1):
                known = max(known, place if indices[row, place] == index else -1)
            if known >= 0:
                if distance >= distances[row, known]:
                    continue
                for place in range(known, last):
                    indices[row, place] = indices[row, place + 1]
                    distances[row, place] = distances[row, place + 1]
                indices[row, last], distances[row, last] = -1, np.inf
            _offer(indices, distances, row, np.intp(index), distance)
