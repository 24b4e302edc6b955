"""Warnings about what was settled before any mode was sought."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...io.inputs.symmetry import point_group
from ...poses.checking import MovedClass
from ...poses.consensus import PosedSpace


def about_posing(space: Any) -> Iterator[str]:
    if isinstance(space, PosedSpace):
        yield from _about_twins(space)
        yield from _about_axes(space)
        yield from _about_frames(space)


def _about_twins(space: PosedSpace) -> Iterator[str]:
    stack, particles = space.posed.stack, int(space.owners.max()) + 1
    if repeats := len(np.unique(stack.image_ids())) - particles:
        yield (
            f"{repeats:,} of the images of {stack.name} are duplicates: each shows the same particle as "
            f"another, so there are {particles:,} particles. Such twins were kept in one fold and one half. "
            "They inflate a refinement's resolution, so remove them before you refine again."
        )


def _about_axes(space: PosedSpace) -> Iterator[str]:
    name, checked = space.posed.stack.name, space.checked
    if checked.axes is not None:
        traces = np.einsum("gij,hij->gh", point_group(space.symmetry), space.point_group)
        if traces.max(axis=0).min() < 3 - 1e-4:
            yield (
                f"The symmetry axes of {name} are not where {space.symmetry} has them. They were found from "
                "the particles and used as they lie: see symmetry_axes in run.json. Before RELION applies "
                "this symmetry, align the map with relion_align_symmetry."
            )
    if checked.centre_px is not None:
        yield (
            f"The symmetry axes of {name} miss the centre of the box by {_length(space, checked.centre_px)}. "
            "The particles and any mask were centred on them, so the maps lie that far from the refinement's."
        )


def _about_frames(space: PosedSpace) -> Iterator[str]:
    if classes := space.checked.classes:
        yield (
            f"{space.posed.stack.name} seems to join refinements whose maps lie differently. They were "
            f"brought into one frame: {'; '.join(_describe(space, each) for each in classes)}. Make any mask "
            "on this run's mean.mrc. particles.star keeps the poses as they were given."
        )


def _describe(space: PosedSpace, moved: MovedClass) -> str:
    turn, hand = moved.move.turn, np.sign(np.linalg.det(moved.move.turn))
    angle_deg = np.degrees(np.arccos(np.clip((hand * np.trace(turn) - 1) / 2, -1, 1)))
    who = f"{moved.particles:,} particles " + (f"of {moved.name}" if moved.name else "that no column marks")
    how = f"turned by {angle_deg:.0f}°" if hand > 0 else "given the other hand"
    return f"{who} were {how} and shifted by {_length(space, moved.move.shift)}"


def _length(space: PosedSpace, vector_px: np.ndarray) -> str:
    unit = "px" if space.posed.stack.pixel_angstrom is None else "Å"
    return f"{np.linalg.norm(vector_px) * space.frame.pixel:.1f} {unit}"
