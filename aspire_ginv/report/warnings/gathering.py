"""Reasons to read an embedding with care, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...embedding.pipeline import Embedding, Part
from ...io.inputs.stack import Stack
from .confounds import about_confounds
from .images import about_images
from .inputs import about_input
from .views import about_views

_LEADING = 3  # coordinates that are checked
_MOST_GROUPS = 10  # that are named in a warning


def diagnose(embedding: Embedding, items: Stack | np.ndarray, symmetry: str | None = None) -> list[str]:
    messages = [*about_images(embedding.space), *about_input(items), *about_views(embedding, items, symmetry)]
    small = [f"{part.label} ({len(part.rows)})" for part in embedding.parts if part.placement is None]
    if small:
        messages.append(
            f"These groups are too small to embed, so their coordinates are empty: {_listed(small)}."
        )
    for part in embedding.parts:
        prefix = f"Group {part.label}: " if len(embedding.parts) > 1 else ""
        found = [*_about_graph(part), *about_confounds(part, items, embedding.space)]
        messages += [prefix + message for message in found]
    return messages


def _listed(values: list[Any]) -> str:
    more = f" and {len(values) - _MOST_GROUPS:,} more" if len(values) > _MOST_GROUPS else ""
    return ", ".join(map(str, values[:_MOST_GROUPS])) + more


def _about_graph(part: Part) -> Iterator[str]:
    if (placement := part.placement) is None:
        return
    if len(sizes := placement.part_sizes) > 1:
        yield (
            f"The graph is disconnected: it has {len(sizes):,} parts, of sizes {_listed(sizes)}. "
            "Every row keeps its coordinates, but distances between the parts mean nothing. "
            "A larger --neighbors, or with --plain a larger --epsilon, may join them."
        )
    if not placement.spectrum.converged:
        yield "The eigensolver did not converge, so the coordinates are rough. Try a larger --neighbors."
    yield from about_carriers(placement.spectrum.eigenvectors)


def about_carriers(coordinates: np.ndarray) -> Iterator[str]:
    n = len(coordinates)
    for number, phi in enumerate(coordinates.T[:_LEADING], 1):
        carriers = (phi**2).sum() ** 2 / (phi**4).sum()
        if carriers < 0.02 * n:
            yield (
                f"phi_{number} sits on a few particles, about {carriers:,.0f} of {n:,}. Look at them: "
                "if they are junk, drop them with select and embed again."
            )
