"""Mending the absolute paths in a result's STAR files, after the project has moved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..inputs.particles import Particles
from ..inputs.relion.star import quote, read_star, split_row, unquote, write_star
from .body_scripts import MULTIBODY_NAME
from .folder import OutputFolder
from .particle_star import STAR_NAME, image_names
from .provenance import input_paths

_IMAGE, _MASK = "rlnImageName", "rlnBodyMaskName"


def relink_result(folder: OutputFolder, particles: Particles) -> None:
    """Make a finished result and its steps name the places where they and their `particles` now are."""
    before, now = folder.record["input"], input_paths(particles, folder.path)
    if all(before[key] == place for key, place in now.items() if not key.endswith("working_folder")):
        return
    stacks = {} if particles.table.blocks else _moved_stacks(folder.path, particles)
    for name in folder.record.get("steps", ()):
        if (step := folder.step(name)) and step.record:
            with step:
                relink_step(step, stacks)
    # Last, since a repeat after a kill learns the old places from these files.
    _relink(folder, stacks, input=before | now)


def relink_step(folder: OutputFolder, stacks: Mapping[str, str] | None = None) -> None:
    """`stacks` gives the new path of each that moved."""
    if folder.finished:
        _relink(folder, stacks or {})


def _relink(folder: OutputFolder, stacks: Mapping[str, str], **details: Any) -> None:
    def image(name: str) -> str:
        number, _, stack = name.partition("@")
        return f"{number}@{stacks.get(stack, stack)}"

    def mask(name: str) -> str:
        return str(folder.path.absolute() / Path(name).name)

    for name in folder.record["files"]:
        if name == MULTIBODY_NAME:
            _rewrite(folder, name, _MASK, mask)
        elif stacks and name.endswith(".star"):
            _rewrite(folder, name, _IMAGE, image)
    if details or any(folder.staging.iterdir()):
        folder.amend(**details)


def _moved_stacks(folder: Path, particles: Particles) -> dict[str, str]:
    block = next(block for block in read_star(folder / STAR_NAME) if _IMAGE in block.labels)
    column = block.labels.index(_IMAGE)
    pairs = zip((unquote(split_row(row)[column]) for row in block.rows), image_names(particles, folder))
    return {old.partition("@")[2]: new.partition("@")[2] for old, new in pairs if old != new}


def _rewrite(folder: OutputFolder, name: str, label: str, renamed: Callable[[str], str]) -> None:
    """Stage the file with that column renamed, if this changes it."""
    blocks, changed = read_star(folder.path / name), False
    for block in (block for block in blocks if label in block.labels):
        column = block.labels.index(label)
        for number, cells in enumerate(map(split_row, block.rows)):
            if (new := renamed(old := unquote(cells[column]))) != old:
                cells[column], changed = quote(new), True
                block.rows[number] = " ".join(cells)
    if changed:
        write_star(folder.staging / name, blocks)
