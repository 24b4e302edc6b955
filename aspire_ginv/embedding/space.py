"""What the pipeline asks of any kind of data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.checkpoints import Checkpoints
from ..settings import Settings
from .graph.metric import Metric


def leave_out(settings: Settings, names: tuple[str, ...], kind: str) -> None:
    for name in names:
        if getattr(settings, name):
            raise InputError(f"{name} does not apply to {kind}. Leave it out.")


class Space(ABC):
    """A kind of data under a group. The constructor checks the settings, and does no long work."""

    group: Any
    item_bytes: int  # held for each item while the graph is made

    @abstractmethod
    def measure(self, items: Any) -> Metric:
        """The metric on more items, after `fit`."""

    def fit(self, items: Any, checkpoints: Checkpoints) -> tuple[Metric, np.ndarray | None]:
        """The metric on the items, and any `(n, t)` statistics that mark outliers."""
        return self.measure(items), None

    def align(
        self, metric: Any, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What lays item `columns[i]` on item `rows[i]`: `(e,)` degrees and mirror flags, `(e, 2)` px."""
        count = len(rows)
        turns = (
            metric.alignment(rows, columns)
            if hasattr(metric, "alignment")
            else (np.zeros(count), np.zeros(count, bool))
        )
        return turns[0], turns[1], np.zeros((count, 2))

    def settings_used(self) -> dict[str, Any]:
        """After `fit`: what was chosen from the data, by the names of run.json's settings."""
        return {}
