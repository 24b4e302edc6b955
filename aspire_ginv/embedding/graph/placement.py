"""What either kind of graph returns: coordinates, and a way to place new items among them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .eigen import Spectrum
from .metric import Metric
from .search import Search


@dataclass
class Placement(ABC):
    metric: Metric
    integral: bool  # weights come from the integral kernel
    search: Search
    spectrum: Spectrum  # with a row for every item
    outlier_score: np.ndarray  # (n,)
    epsilon: float  # the bandwidth, or the median of the rows' own
    part_sizes: list[int]  # of the graph's connected parts, largest first
    set_aside: int  # items that were placed afterwards, so as not to shape the coordinates

    @abstractmethod
    def extend(self, new: Metric) -> np.ndarray:
        """`(len(new), m)` coordinates for new items. A known item gets the coordinates that it has."""
