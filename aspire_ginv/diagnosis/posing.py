"""Warnings about what was settled before any mode was sought."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..embedding.posed_space import PosedSpace


def about_posing(space: Any) -> Iterator[str]:
    if not isinstance(space, PosedSpace):
        return
    stack, particles = space.posed.stack, int(space.owners.max()) + 1
    if repeats := len(np.unique(stack.image_ids())) - particles:
        yield (
            f"{repeats:,} of the images of {stack.name} are duplicates: each shows the same particle as "
            f"another, so there are {particles:,} particles. Such twins were kept in one fold and one half. "
            "They inflate a refinement's resolution, so remove them before you refine again."
        )
