"""Warnings about the input itself, whatever is then done with it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..inputs.stack import Stack


def about_input(items: Stack | np.ndarray) -> Iterator[str]:
    if isinstance(items, Stack) and items.pixel_angstrom is None and np.ptp(items.box_px):
        yield (
            "The boxes differ and no pixel size is recorded, so all pixels were taken to be of one size, "
            f"and the central {items.box_px.min()} px were used."
        )
