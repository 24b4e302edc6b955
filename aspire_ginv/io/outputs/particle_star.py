"""particles.star: the input's table with the coordinates added, in a form that RELION opens."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..inputs.aberrations import EVEN, MAGNIFICATION, ODD, TILT
from ..inputs.particles import Particles
from ..inputs.relion.particle_table import particle_block
from ..inputs.relion.result_columns import is_result_column
from ..inputs.relion.star import Block, quote, split_row, write_star
from ..inputs.table import FLIPPED
from .star_edits import with_pixel_size, with_poses

STAR_NAME = "particles.star"
STACK_NAME = "particles.mrcs"

_VERSION = "# version 30001"
# RELION needs these in an optics table, so a stack that has none gets the usual values.
_OPTICS = {"rlnVoltage": 300.0, "rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}
_OF_A_GROUP = ("rlnMicrographPixelSize", *TILT, ODD, EVEN, *MAGNIFICATION)
_BATCH_ROWS = 10_000  # formatted at a time, so that a large table is never held as text
_Poses = tuple[np.ndarray, np.ndarray]


def write_particle_star(
    folder: Path,
    particles: Particles,
    added: dict[str, np.ndarray],
    final_folder: Path,
    poses: _Poses | None = None,
) -> None:
    """Write particles.star into `folder`, with a copy of any images that RELION could not read."""
    for box_px, name in copied_stacks(particles).items():
        _copy_stack(folder / name, particles, _rows_in_numpy(particles, box_px))
    write_particle_table(folder / STAR_NAME, particles, added, final_folder, poses)


def write_particle_table(
    path: Path,
    particles: Particles,
    added: dict[str, np.ndarray],
    final_folder: Path,
    poses: _Poses | None = None,
) -> None:
    """Write the table with the `(n,)` columns `added`, which replace any of an earlier embedding.

    `poses`, which replace the table's, are `(n, 3)` rot, tilt and psi in degrees, and `(n, 2)` origins
    as in `Stack.origins_px`.
    """
    blocks = particles.table.blocks or _new_blocks(particles, image_names(particles, final_folder))
    if particles.table.blocks and (particles.pixel_size is not None or (poses and _resized(particles))):
        blocks = with_pixel_size(blocks, particles)
    if poses is not None:
        blocks = with_poses(blocks, particles, *poses)
    old = particle_block(particles.table.files[0], blocks)
    if particles.phase_flipped:
        added = added | {FLIPPED: np.ones(len(particles), int)}
    kept = [i for i, label in enumerate(old.labels) if not (is_result_column(label) or label in added)]
    rows: Iterator[str] = iter(old.rows)
    if len(kept) < len(old.labels):
        rows = (" ".join(values[i] for i in kept) for values in map(split_row, rows))
    extended = (f"{row} {more}" for row, more in zip(rows, _format_rows(list(added.values()))))
    labels = [old.labels[i] for i in kept] + list(added)
    # The rows are made as they are written, so that the table is not held twice.
    new = replace(old, labels=labels, rows=extended, loop=True)  # type: ignore[arg-type]
    write_star(path, [new if block is old else block for block in blocks])


def write_posed_rows(
    path: Path, blocks: list[Block], particles: Particles, rows: np.ndarray, poses: _Poses, halves: np.ndarray
) -> None:
    """Write these rows of a result's particles.star, whose `blocks` are given, as RELION reconstructs them.

    `poses`, as in `write_particle_table`, and `halves`, 0 or 1, are those of the rows.
    """
    if particles.table.blocks and _resized(particles):
        blocks = with_pixel_size(blocks, particles)
    write_star(path, with_poses(blocks, particles, *poses, rows, {"rlnRandomSubset": halves + 1}))


def _resized(particles: Particles) -> bool:
    """Whether a stack's header has overruled its table's scale, at which RELION would misread new origins."""
    stated = particles.table.numbers("rlnImageSize", 0)
    return particles.pixel_angstrom is not None and bool(((stated > 0) & (stated != particles.box_px)).any())


def copied_stacks(particles: Particles) -> dict[int, str]:
    """For each box size, the MRC stack to write for images in NumPy files, which RELION cannot read."""
    if particles.table.blocks:
        return {}
    boxes = sorted({stack.box_px for stack in particles.stacks if stack.numpy})
    return {box: STACK_NAME if len(boxes) == 1 else f"particles_{box}px.mrcs" for box in boxes}


def _rows_in_numpy(particles: Particles, box_px: int) -> np.ndarray:
    in_numpy = np.array([stack.numpy for stack in particles.stacks])[particles.stack_of_row]
    return np.flatnonzero(in_numpy & (particles.box_px == box_px))


def image_names(particles: Particles, final_folder: Path) -> np.ndarray:
    """`(n,)` names with absolute paths, which RELION finds from any folder."""
    paths = np.array([_stack_name(stack.path) for stack in particles.stacks], object)[particles.stack_of_row]
    images = particles.image_of_row.copy()
    for box_px, name in copied_stacks(particles).items():
        rows = _rows_in_numpy(particles, box_px)
        paths[rows], images[rows] = _stack_name(final_folder / name), np.arange(len(rows))
    return np.array([f"{image + 1:06d}@{path}" for image, path in zip(images.tolist(), paths)], object)


def _stack_name(path: Path) -> str:
    return f"{path.parent.resolve() / path.name}{'' if path.suffix == '.mrcs' else ':mrcs'}"


def _copy_stack(path: Path, particles: Particles, rows: np.ndarray) -> None:
    import mrcfile

    box_px = int(particles.box_px[rows[0]])
    with mrcfile.new(path, np.zeros((1, box_px, box_px), np.float32)) as mrc:
        mrc.set_image_stack()
        mrc.reset_header_stats()
        mrc.header.label[0] = b"aspire-ginv"  # in place of the time of day
        header = mrc.header.copy()
    header.nz = len(rows)
    # Plain writes, since a full disk kills a process that writes through a map.
    with open(path, "wb") as file:
        file.write(header.tobytes())
        step = max(1, (1 << 22) // box_px**2)
        for start in range(0, len(rows), step):
            file.write(particles.read(rows[start : start + step]).data)


def _new_blocks(particles: Particles, names: np.ndarray) -> list[Block]:
    n, columns = len(particles), dict(particles.table.relion)
    pixel = np.ones(n) if particles.pixel_angstrom is None else particles.pixel_angstrom
    optics = {label: columns.pop(label, np.full(n, usual)) for label, usual in _OPTICS.items()}
    optics |= {"rlnImagePixelSize": pixel, "rlnImageSize": particles.box_px}
    optics |= {label: columns.pop(label) for label in _OF_A_GROUP if label in columns}
    for label in ("rlnImagePixelSize", "rlnImageSize", "rlnOriginX", "rlnOriginY"):
        columns.pop(label, None)
    if particles.origins_px is not None:
        columns["rlnOriginXAngst"], columns["rlnOriginYAngst"] = particles.origins_px.T * pixel
    if "uid" in particles.table.columns:
        columns["ginvUid"] = particles.table.columns["uid"]
    columns |= {name: values for name, values in particles.table.columns.items() if name.startswith("cisTEM")}

    exposures = particles.table.columns.get("ctf/exp_group_id", np.zeros(n))
    keys = np.column_stack([np.unique(v, return_inverse=True)[1] for v in (exposures, *optics.values())])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    numbers = np.arange(1, len(first) + 1)
    optics = {
        "rlnOpticsGroupName": np.array([f"opticsGroup{number}" for number in numbers]),
        "rlnOpticsGroup": numbers,
        **{label: values[first] for label, values in optics.items()},
        "rlnImageDimensionality": np.full(len(first), 2),
    }
    columns = {"rlnImageName": names, "rlnOpticsGroup": group.ravel() + 1, **columns}
    return [
        Block(name, list(table), list(_format_rows(list(table.values()), "%.7g")), comments=[_VERSION])
        for name, table in (("optics", optics), ("particles", columns))
    ]


def _format_rows(columns: list[np.ndarray], float_format: str = "%.9g") -> Iterator[str]:
    """Nine digits give a float32 back exactly. NaN is written as `nan`."""
    template = " ".join(float_format if values.dtype.kind == "f" else "%s" for values in columns)
    for start in range(0, len(columns[0]), _BATCH_ROWS):
        parts = [values[start : start + _BATCH_ROWS] for values in columns]
        lists = [map(quote, part.tolist()) if part.dtype.kind in "OU" else part.tolist() for part in parts]
        yield from (template % row for row in zip(*lists))
