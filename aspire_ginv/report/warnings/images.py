"""Warnings about what the image model found."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...embedding.image_space import ImageSpace
from ...embedding.images.model import DenoisingModel


def about_images(space: Any) -> Iterator[str]:
    if not isinstance(space, ImageSpace) or not isinstance(space.model, DenoisingModel):
        return
    diameter, box = space.settings.diameter, space.frame.size_px * space.frame.pixel
    if diameter is not None and diameter > 1.001 * box:
        yield (
            f"--diameter is {diameter:g} Å and the box only {box:g} Å, so nothing was masked. If the "
            "particle is smaller than its box, check the diameter and the pixel size."
        )
    if space.model.pca.significant < 2:
        yield (
            "No signal stands above the noise, beyond a round blob at most, so the coordinates are "
            "likely to be noise. Check the picks, or give more particles."
        )
    elif space.model.centring is not None and space.settings.max_shift is None:
        at_edge = (np.abs(space.coded.offsets_px).max(axis=1) > 0.9 * space.reach_px).mean()
        if at_edge > 0.1:
            yield (
                f"{at_edge:.0%} of the particles lie at the edge of the search for their centres, "
                f"{space.reach_px * space.frame.zoom:.0f} px out. Try a larger --max-shift."
            )
