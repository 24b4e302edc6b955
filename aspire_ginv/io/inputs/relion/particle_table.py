"""Particle tables of RELION 3.0 to 5."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....labels import factorize
from ..table import Table, as_numbers
from ..text import excerpt, is_utf8
from .columns import star_columns
from .star import Block, read_star

# Tables converted from cryoSPARC's exports keep its > before a path.
_IMAGE_NAME = re.compile(r">?(?:([+-]?[0-9]+)@)?>?(.*?)(?::(?:mrcs?|spi|stk))?", re.DOTALL | re.IGNORECASE)


def read_relion_table(path: Path, blocks: list[Block] | None = None) -> Table:
    """`blocks` are the file's, if it has been read already."""
    blocks = blocks or read_star(path)
    particles = particle_block(path, blocks)
    columns = star_columns(particles)
    warnings = [
        f"{path} has a second table of images, data_{block.name or ''}, which was not embedded."
        for block in blocks
        if block is not particles and "rlnImageName" in block.labels and block.rows
    ]
    if (row := next((i for i, text in enumerate(particles.rows, 1) if not is_utf8(text)), None)) is not None:
        warnings.append(
            f"{path}, row {row}: the text is not UTF-8, so its accents are kept as bytes and will not match "
            "typed text. Save the file as UTF-8."
        )
    optics = optics_block(blocks)
    if optics is not None and optics is not particles:
        columns = _join_optics(path, columns, star_columns(optics))
    if (as_numbers(columns.get("rlnImageDimensionality", np.empty(0))) == 3).any():
        raise _tomography_error(path, "rlnImageDimensionality 3")

    images = np.empty(len(particles.rows), np.int64)
    stacks = []
    known: dict[str, str] = {}
    for row, name in enumerate(columns["rlnImageName"]):
        number, stack = _IMAGE_NAME.fullmatch(name).groups()  # type: ignore[union-attr]
        if not stack or (number is not None and (len(number) > 18 or int(number) < 1)):
            raise InputError(
                f"{path}, row {row + 1}: rlnImageName is {excerpt(name)}. "
                "Write it as N@stack, where N counts from 1."
            )
        images[row] = -1 if number is None else int(number) - 1
        stacks.append(known.setdefault(stack, stack))
    return Table([path], *factorize(stacks), images, columns, columns, blocks, warnings=warnings)


def particle_block(path: Path, blocks: list[Block]) -> Block:
    """The table that lists the particles."""
    labels = {label for block in blocks for label in block.labels}
    for label in ("rlnTomoName", "rlnTomoParticlesFile"):
        if label in labels:
            raise _tomography_error(path, label)
    tables = [block for block in blocks if "rlnImageName" in block.labels]
    if not tables:
        micrographs = labels & {"rlnMicrographName", "rlnMicrographMovieName", "rlnCoordinateX"}
        raise InputError(
            f"{path} has no rlnImageName column"
            + (
                ": it lists micrographs or picks. Extract the particles, then give"
                if micrographs
                else ". Give"
            )
            + " a table of particles, such as particles.star or run_data.star."
        )
    block = min(tables, key=lambda block: (not block.rows, block.name != "particles"))
    if not block.rows:
        raise InputError(f"{path} lists no particles: its table has no rows. Give one that does.")
    return block


def optics_block(blocks: list[Block]) -> Block | None:
    return next((block for block in blocks if (block.name or "").lower() == "optics" and block.rows), None)


def _tomography_error(path: Path, sign: str) -> InputError:
    return InputError(
        f"{path} is a tomography table: it has {sign}. Give 2D images from single-particle analysis."
    )


def _join_optics(
    path: Path, particles: dict[str, np.ndarray], optics: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Give each particle its optics group's values, except where it has its own."""
    key = "rlnOpticsGroup"
    n, groups = len(particles["rlnImageName"]), len(next(iter(optics.values())))
    if key in particles and key in optics:
        theirs, ours = optics[key], particles[key]
        if object in (theirs.dtype, ours.dtype):  # one stray word must not unmatch every other row
            theirs, ours = (_numbers_where_possible(values) for values in (theirs, ours))
        places = {group: place for place, group in enumerate(theirs.tolist())}
        if len(places) < groups:
            raise InputError(f"{path}: two rows of data_optics have the same {key}. Renumber the groups.")
        rows = np.array([places.get(group, -1) for group in ours.tolist()])
        if rows.min() < 0:
            raise InputError(
                f"{path}, row {rows.argmin() + 1}: optics group {excerpt(particles[key][rows.argmin()])} "
                "is not in data_optics. Add it there, or correct the row."
            )
    elif groups == 1:
        rows = np.zeros(n, int)
    else:
        raise InputError(f"{path} has {groups} optics groups. Add the column {key} to both of its tables.")
    return particles | {label: values[rows] for label, values in optics.items() if label not in particles}


def _numbers_where_possible(values: np.ndarray) -> np.ndarray:
    numbers = as_numbers(values)
    return np.where(np.isnan(numbers), values.astype(object), numbers)
