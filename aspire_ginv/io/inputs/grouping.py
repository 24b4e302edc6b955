"""The groups of `--by`: 2D classes, bins of viewing directions, or the values of a column."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from .cryosparc.alignments import latest_poses
from .cryosparc.records import as_fields
from .directions import even_directions
from .particles import Particles
from .symmetry import point_group
from .table import no_such_column

_VIEW_PARTICLES = 300  # in a bin: ten times the 30 neighbours, so that its graph is still local
_MOST_VIEWS = 768  # bins about 7° wide; poses are seldom better than that
_OFF_AXIS = np.array([0.23, 0.11, 0.97])  # on no axis of any point group, so its copies are all distinct


def group_labels(
    particles: Particles, by: str, *, mirrors: bool = False, symmetry: str | None = None
) -> np.ndarray:
    """`(n,)` text labels.

    Viewing directions share a bin if the `symmetry`, or else the job's, relates them, and with
    `mirrors` if they are opposite.
    """
    columns = particles.columns()
    if not columns:
        raise InputError(f"--by needs a table, and {particles.name} has none. Give a STAR or .cs file.")
    if by == "view":
        group = point_group(particles.symmetry_given(symmetry) or "C1")
        return (_view_bins(_directions(particles), group, mirrors) + 1).astype(str)
    if by == "class":
        name, column = _classes(particles)
    elif (name := by if by in columns else by.removeprefix("_")) in columns:
        column = columns[name]
    else:
        raise InputError(f"--by: {particles.name} {no_such_column(by, ['class', 'view', *columns])}")
    values, places = np.unique(column, return_inverse=True)
    if len(values) > max(1, len(particles) / 2):
        raise InputError(
            f"--by {by}: {name} has {len(values):,} different values in the {len(particles):,} rows of "
            f"{particles.name}, so the groups would be of one or two particles. Choose a column of classes."
        )
    labels = [str(value).removesuffix(".0") if values.dtype.kind == "f" else str(value) for value in values]
    return np.array(labels)[places]


def about_class_numbers(particles: Particles) -> list[str]:
    """cryoSPARC counts classes from 0 and RELION from 1, and a result is read with both."""
    if particles.table.classes is None:
        return []
    name, classes = particles.table.classes
    note = f"The groups are the classes in {name} of {particles.name}, with cryoSPARC's own numbers, from 0."
    if (particles.table.relion["rlnClassNumber"] == classes + 1).all():
        note += " In particles.star, which counts from 1 as RELION does, group N has rlnClassNumber N + 1."
    return [note]


def _classes(particles: Particles) -> tuple[str, np.ndarray]:
    """A column's name, and `(n,)` classes as the program that made them numbers them."""
    table = particles.table
    if table.classes is not None:
        return table.classes
    if "rlnClassNumber" in table.relion:
        return table.name_of("rlnClassNumber"), table.relion["rlnClassNumber"]
    raise InputError(
        f"--by class needs rlnClassNumber, or the classes of cryoSPARC or cisTEM, and {particles.name} has "
        "none. Give the particles of a 2D or 3D classification, such as run_it025_data.star."
    )


def _directions(particles: Particles) -> np.ndarray:
    """`(n, 3)` unit vectors along which the particles are seen."""
    table = particles.table
    if "rlnAngleRot" not in table.relion and table.records is not None:
        # The poses of a refinement before a 2D classification lack their shifts, but still tell the view.
        table = replace(table, relion=latest_poses(as_fields(table.records)))
    if {"rlnAngleRot", "rlnAngleTilt"} <= table.relion.keys():
        rot, tilt = (np.deg2rad(table.numbers(label)) for label in ("rlnAngleRot", "rlnAngleTilt"))
        if rot.any() or tilt.any():  # a 2D classification writes both as zeros
            return np.column_stack([np.sin(tilt) * np.cos(rot), np.sin(tilt) * np.sin(rot), np.cos(tilt)])
    raise InputError(
        f"--by view needs refined poses, in rlnAngleRot and rlnAngleTilt or in alignments3D/pose, and "
        f"{particles.name} has none. Give the particles of a 3D refinement, or use --by class."
    )


def _view_bins(directions: np.ndarray, group: np.ndarray, mirrors: bool) -> np.ndarray:
    """`(n,)` bins, from 0, of directions up to the `(g, 3, 3)` rotations of `group`."""
    full = min(_VIEW_PARTICLES, len(directions) // 4)
    if len(group) > 1:
        group = np.concatenate([group, -group]) if mirrors else group
        directions = _folded(directions, group)
    count = _finest_grid(directions, group, mirrors, full)
    centres = _centres(count, group, mirrors)
    bins, _ = _nearest_centre(directions, centres)

    # A thin bin's particles join a full bin next door. A rare view far from any stays apart.
    thin = np.bincount(bins) < full / 2
    large, strays = np.flatnonzero(~thin), np.flatnonzero(thin[bins])
    if len(strays):
        nearest, cosine = _nearest_centre(directions[strays], centres[large])
        width_rad = np.sqrt(4 * np.pi / (count * (1 + mirrors)))
        close = cosine > np.cos(min(1.5 * width_rad, np.pi))
        bins[strays[close]] = large[nearest[close]]
    return np.unique(bins, return_inverse=True)[1]


def _finest_grid(directions: np.ndarray, group: np.ndarray, mirrors: bool, full: int) -> int:
    """The count of the finest even grid that keeps four particles in five in full bins.

    Counting, and not dividing n, suits preferred views and poses confined to an asymmetric unit.
    """
    n = len(directions)
    sample = directions[np.lexsort(directions.T)[:: -(-n // 20_000)]]
    count = _MOST_VIEWS // (1 + mirrors)
    while count > 1:
        sizes = np.bincount(_nearest_centre(sample, _centres(count, group, mirrors))[0]) * n / len(sample)
        if sizes[sizes >= full].sum() >= 0.8 * n:
            break
        count = int(count / 1.25)
    return count


def _centres(count: int, group: np.ndarray, mirrors: bool) -> np.ndarray:
    """`(bins, copies, 3)`: a grid's points within one asymmetric unit, with all of their equivalents."""
    if len(group) == 1:
        points = even_directions(count, mirrors)
        return np.stack([points, -points], axis=1) if mirrors else points[:, None]
    points = even_directions(count * (1 + mirrors), False)
    inside = np.isclose(_folded(points, group), points).all(axis=1)
    return np.einsum("pi,gij->pgj", points[inside] if inside.any() else points[:1], group)


def _folded(directions: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(n, 3)`: of each direction's equivalents, the one nearest to a fixed point that is on no axis."""
    nearest, _ = _nearest_centre(directions, (group @ _OFF_AXIS)[:, None])
    return np.einsum("ni,nij->nj", directions, group[nearest])


def _nearest_centre(directions: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each direction's nearest of `(bins, copies, 3)` centres, and the cosine of the angle to it."""
    nearest, best = np.empty(len(directions), int), np.empty(len(directions))
    for start in range(0, len(directions), 2048):
        batch = slice(start, start + 2048)
        cosines = directions[batch] @ centres.reshape(-1, 3).T
        nearest[batch], best[batch] = cosines.argmax(axis=1) // centres.shape[1], cosines.max(axis=1)
    return nearest, best
