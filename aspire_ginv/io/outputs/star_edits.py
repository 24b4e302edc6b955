"""A STAR file's blocks with another pixel size, or other poses. Every other value keeps its text."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..inputs.particles import Particles
from ..inputs.relion.particle_table import optics_block, particle_block
from ..inputs.relion.star import Block, split_row, unquote
from ..inputs.table import as_numbers

_MAGNIFICATION = 10_000  # at which a detector's pixel in µm is the image's in Å
_OF_A_POSE = re.compile(r"rln(Angle(Rot|Tilt|Psi)(Prior)?|Origin[XY](Prior)?(Angst)?)")


def with_pixel_size(blocks: list[Block], particles: Particles) -> list[Block]:
    """With the pixel sizes and boxes that were used, and origins in those pixels."""
    table, optics = particle_block(particles.table.files[0], blocks), optics_block(blocks)
    by_row = _scale_columns(particles, np.arange(len(particles)))
    if particles.origins_px is not None:
        by_row["rlnOriginX"], by_row["rlnOriginY"] = particles.origins_px.T
    if optics is None or optics is table:
        # RELION 3.0 has no rlnImagePixelSize.
        changed = {id(table): _changed(table, by_row, ["rlnDetectorPixelSize", "rlnMagnification"])}
    else:
        by_group = _scale_columns(particles, _row_of_each_group(optics, particles))
        changed = {
            id(table): _changed(table, by_row, []),
            id(optics): _changed(optics, by_group, ["rlnImagePixelSize", "rlnImageSize"]),
        }
    return [changed.get(id(block), block) for block in blocks]


def with_poses(
    blocks: list[Block],
    particles: Particles,
    angles_deg: np.ndarray,
    origins_px: np.ndarray,
    rows: np.ndarray | None = None,
    more: dict[str, np.ndarray] | None = None,
) -> list[Block]:
    """With `(n, 3)` rot, tilt and psi and `(n, 2)` origins in stored pixels, and without the old priors.

    Given `rows`, only those are kept, and the values are theirs. `more` are other columns of numbers to set.
    """
    table, optics = particle_block(particles.table.files[0], blocks), optics_block(blocks)
    pixel = particles.pixel_angstrom
    if pixel is None and not particles.table.blocks:
        pixel = np.ones(len(particles))  # the placeholder of a table that we made
    columns = dict(zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), angles_deg.T)) | (more or {})
    if optics is None or pixel is None:
        columns["rlnOriginX"], columns["rlnOriginY"] = origins_px.T
    else:
        origins_angstrom = origins_px.T * (pixel if rows is None else pixel[rows])
        columns["rlnOriginXAngst"], columns["rlnOriginYAngst"] = origins_angstrom
    stale = [label for label in table.labels if _OF_A_POSE.fullmatch(label) and label not in columns]
    kept = table if rows is None else replace(table, rows=[table.rows[row] for row in rows.tolist()])
    return [_changed(kept, columns, columns, stale) if block is table else block for block in blocks]


def turned_rows(
    block: Block, angles_deg: np.ndarray, moves: dict[str, np.ndarray], more: dict[str, np.ndarray]
) -> Block:
    """With `(n, 3)` new angles and without their priors, `moves` added to origins, and `more` columns set."""
    columns = dict(zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), angles_deg.T)) | more
    for label, values in moves.items():
        place = block.labels.index(label) if label in block.labels else None
        columns[label] = values + [0 if place is None else float(split_row(row)[place]) for row in block.rows]
    return _changed(block, columns, columns, [f"rlnAngle{name}Prior" for name in ("Rot", "Tilt", "Psi")])


def _scale_columns(particles: Particles, rows: np.ndarray) -> dict[str, np.ndarray]:
    assert particles.pixel_angstrom is not None
    return {
        "rlnImageSize": particles.box_px[rows],
        "rlnImagePixelSize": particles.pixel_angstrom[rows],
        "rlnDetectorPixelSize": particles.pixel_angstrom[rows],
        "rlnMagnification": np.full(len(rows), _MAGNIFICATION),
    }


def _row_of_each_group(optics: Block, particles: Particles) -> np.ndarray:
    key, columns = "rlnOpticsGroup", particles.table.columns
    if key not in optics.labels or key not in columns:
        return np.zeros(len(optics.rows), int)
    groups = np.array([unquote(split_row(row)[optics.labels.index(key)]) for row in optics.rows], object)
    ours = columns[key]
    groups = groups if ours.dtype == object else as_numbers(groups)
    return np.array([(ours == group).argmax() for group in groups])


def _changed(
    block: Block, columns: dict[str, np.ndarray], needed: Iterable[str], dropped: Iterable[str] = ()
) -> Block:
    """The block with new values in those of `columns` that it has, and in the `needed` ones in any case."""
    labels = block.labels + [label for label in needed if label not in block.labels]
    places = {labels.index(label): values for label, values in columns.items() if label in labels}
    if not places:
        return block
    kept = [place for place, label in enumerate(labels) if label not in dropped]
    rows = []
    for row, text in enumerate(block.rows):
        cells = split_row(text) + [""] * (len(labels) - len(block.labels))
        for place, values in places.items():
            cells[place] = f"{values.item(row):.9g}"
        rows.append(" ".join([cells[place] for place in kept]))
    return replace(block, labels=[labels[place] for place in kept], rows=rows)
