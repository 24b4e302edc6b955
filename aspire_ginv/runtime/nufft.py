"""FINUFFT, safe to call from several threads."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

# FINUFFT 2.5 fills an unguarded table while it plans, and two plans at once can crash the process.
planning = threading.Lock()


def nufft(
    kind: int, points: Sequence[np.ndarray], data: np.ndarray, shape: tuple[int, ...], **options: Any
) -> np.ndarray:
    """Type 1 takes values at the points to modes of this `shape`, and type 2 the other way."""
    import finufft

    count = len(data) if kind == 2 and data.ndim > len(shape) else 1
    with planning:
        plan = finufft.Plan(kind, shape, count, dtype=str(data.dtype), **options)
        plan.setpts(*points)
    return plan.execute(np.ascontiguousarray(data))
