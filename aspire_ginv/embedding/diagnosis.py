"""Reasons to read an embedding with care, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..images.model import DenoisingModel
from ..inputs.stack import Stack
from .pipeline import Embedding, Part
from .spaces import ImageSpace

_LEADING = 3  # coordinates that are checked
_MOST_GROUPS = 10  # that are named in a warning


def diagnose(embedding: Embedding, items: Stack | np.ndarray) -> list[str]:
    messages = list(_about_images(embedding.space))
    if isinstance(items, Stack) and items.pixel_angstrom is None and np.ptp(items.box_px):
        messages.append(
            "The boxes differ and no pixel size is recorded, so all pixels were taken to be of one size, "
            f"and the central {items.box_px.min()} px were used."
        )
    small = [f"{part.label} ({len(part.rows)})" for part in embedding.parts if part.placement is None]
    if small:
        messages.append(
            f"These groups are too small to embed, so their coordinates are empty: {_listed(small)}."
        )
    defocus = None
    if isinstance(items, Stack) and items.ctf is not None:
        defocus = items.ctf.defocus_u_angstrom + items.ctf.defocus_v_angstrom
    for part in embedding.parts:
        prefix = f"Group {part.label}: " if len(embedding.parts) > 1 else ""
        messages += [prefix + message for message in _about_graph(part, defocus)]
    return messages


def _listed(values: list[Any]) -> str:
    more = f" and {len(values) - _MOST_GROUPS:,} more" if len(values) > _MOST_GROUPS else ""
    return ", ".join(map(str, values[:_MOST_GROUPS])) + more


def _about_images(space: Any) -> Iterator[str]:
    if not isinstance(space, ImageSpace) or not isinstance(space.model, DenoisingModel):
        return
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


def _about_graph(part: Part, defocus: np.ndarray | None) -> Iterator[str]:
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
    n = len(part.rows)
    for number, phi in enumerate(placement.spectrum.eigenvectors.T[:_LEADING], 1):
        carriers = (phi**2).sum() ** 2 / (phi**4).sum()
        if carriers < 0.02 * n:
            yield (
                f"phi_{number} sits on a few particles, about {carriers:,.0f} of {n:,}. Look at them: "
                "if they are junk, drop them with select and embed again."
            )
        if defocus is not None and np.ptp(defocus[part.rows]) > 0:
            correlation = abs(np.corrcoef(_ranks(phi), _ranks(defocus[part.rows]))[0, 1])
            if correlation > max(0.5, 4 / np.sqrt(n)):
                yield (
                    f"phi_{number} follows defocus (rank correlation {correlation:.2f}), so it may show the "
                    "microscope and not the molecule. Check whether the phases were flipped already."
                )


def _ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
