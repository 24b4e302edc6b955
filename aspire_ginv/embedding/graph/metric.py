"""All that the graph asks of a data set: squared distances for a tile, or for a list of edges."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np


class Metric(ABC):
    """A set of items with a squared distance that ignores a group.

    `other` is always a metric of the same class and settings, often `self` or a part of it.
    Methods run on one thread, release the GIL, and may be called from several threads at once.
    Distances are float32 or float64 and never negative. A metric can be pickled.
    """

    precision = 1e-10  # of a squared distance, as a share of the squared norms

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, indices: np.ndarray | slice) -> Metric:
        """The same metric on these items alone."""

    @abstractmethod
    def tile(self, other: Any, limits: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """`(len(self), len(other))` squared distances.

        `limits` holds a distance for each row and one for each column. A pair that is further
        apart than both may be given as infinity.
        """

    @abstractmethod
    def edges(self, other: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`(e,)` squared distances from `self[rows[i]]` to `other[columns[i]]`."""

    @abstractmethod
    def squared_norms(self) -> np.ndarray:
        """`(n,)` squared size of each item, which sets the rounding error of its distances."""

    def rounding(self) -> float:
        """The squared distance below which two items count as copies."""
        return self.precision * float(np.median(self.squared_norms()))

    def soft_edges(self, other: Any, rows: np.ndarray, columns: np.ndarray, epsilon: float) -> np.ndarray:
        """`(e,)` values of `-epsilon * log(integral kernel)`: a soft minimum over the group.

        The default suits a metric whose group is trivial.
        """
        return self.edges(other, rows, columns)

    def soft_tile(self, other: Any, epsilon: float) -> np.ndarray:
        """`(len(self), len(other))` values of `soft_edges`."""
        rows, columns = np.indices((len(self), len(other))).reshape(2, -1)
        return self.soft_edges(other, rows, columns, epsilon).reshape(len(self), len(other))
