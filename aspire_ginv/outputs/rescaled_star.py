"""A STAR file's blocks, corrected to the pixel size that the user gave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..inputs.particles import Particles
from ..inputs.relion.particle_table import optics_block, particle_block
from ..inputs.relion.star import Block, split_row, unquote
from ..inputs.table import as_numbers

_MAGNIFICATION = 10_000  # at which a detector's pixel in µm is the image's in Å


def with_pixel_size(blocks: list[Block], particles: Particles) -> list[Block]:
    """Pixel sizes, boxes and origins in pixels change. Every other value keeps its text."""
    table, optics = particle_block(particles.table.files[0], blocks), optics_block(blocks)
    by_row = _scale_columns(particles.box_px, particles.pixel_size)
    if particles.origins_px is not None:
        by_row["rlnOriginX"], by_row["rlnOriginY"] = particles.origins_px.T
    if optics is None or optics is table:
        # RELION 3.0 has no rlnImagePixelSize.
        changed = {id(table): _changed(table, by_row, ["rlnDetectorPixelSize", "rlnMagnification"])}
    else:
        by_group = _scale_columns(_group_boxes(optics, particles), particles.pixel_size)
        changed = {
            id(table): _changed(table, by_row, []),
            id(optics): _changed(optics, by_group, ["rlnImagePixelSize", "rlnImageSize"]),
        }
    return [changed.get(id(block), block) for block in blocks]


def _scale_columns(box_px: np.ndarray, pixel_angstrom: float | None) -> dict[str, np.ndarray]:
    pixel = np.full(len(box_px), pixel_angstrom)
    return {
        "rlnImageSize": box_px,
        "rlnImagePixelSize": pixel,
        "rlnDetectorPixelSize": pixel,
        "rlnMagnification": np.full(len(box_px), _MAGNIFICATION),
    }


def _group_boxes(optics: Block, particles: Particles) -> np.ndarray:
    """`(groups,)` the stored box of each optics group's particles."""
    key, columns = "rlnOpticsGroup", particles.table.columns
    if key not in optics.labels or key not in columns:
        return np.full(len(optics.rows), particles.box_px[0])
    groups = np.array([unquote(split_row(row)[optics.labels.index(key)]) for row in optics.rows], object)
    ours = columns[key]
    groups = groups if ours.dtype == object else as_numbers(groups)
    return particles.box_px[[(ours == group).argmax() for group in groups]]


def _changed(block: Block, columns: dict[str, np.ndarray], needed: list[str]) -> Block:
    """The block with new values in those of `columns` that it has, and with the `needed` ones added."""
    labels = block.labels + [label for label in needed if label not in block.labels]
    places = {labels.index(label): values.tolist() for label, values in columns.items() if label in labels}
    if not places:
        return block
    rows = []
    for row, text in enumerate(block.rows):
        cells = split_row(text) + [""] * (len(labels) - len(block.labels))
        for place, values in places.items():
            cells[place] = f"{values[row]:.9g}"
        rows.append(" ".join(cells))
    return replace(block, labels=labels, rows=rows)
