"""From a result of --motion to a folder of sharp maps."""

from __future__ import annotations

import hashlib
from functools import cached_property
from pathlib import Path

import numpy as np

from .. import __version__
from ..errors import InputError
from ..io.inputs.cryosparc.result_group import write_result_group
from ..io.inputs.halves import split_in_halves
from ..io.inputs.particles import Particles
from ..io.inputs.twins import particle_owners
from ..io.outputs.folder import OutputFolder
from ..io.outputs.map_table import (
    DETAILS_NAME,
    TABLE_NAME,
    MadeMap,
    MadeMaps,
    read_map_table,
    write_map_table,
)
from ..io.outputs.results import reopen_input
from ..io.outputs.subset import WRITERS, ResultColumns, cryosparc_rows
from ..maps.fsc import GOLD_STANDARD
from ..maps.halves import half_maps, require_room
from ..maps.sharpening import SharpMap, sharpen
from ..report.contents.map_files import map_file_names, write_map_particles, write_sharp_map
from ..report.fsc_figure import FscPanel, write_fsc_figure
from ..runtime.checkpoints import Checkpoints
from ..runtime.workers import cluster
from .map_choice import about_too_few, rows_by_map
from .posed_result import PosedResult, open_posed

_FIGURE_NAME = "fsc.png"


def maps_to_folder(
    folder: Path,
    output: Path,
    where: str | None = None,
    size_px: int | None = None,
    datadir: Path | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> MadeMaps:
    """Write a map of each state of the result in `folder`, or one of the rows `where` a condition holds.

    If `output` holds these very maps already, it is only read.
    """
    source = ResultColumns(folder)
    chosen = rows_by_map(source, where)
    particles = reopen_input(folder, datadir=datadir)
    opened = open_posed(folder, source.run["settings"], particles, size_px)
    require_room(opened.reader.frame.size_px, "A map")
    names = [file for name in chosen for file in map_file_names(name)]
    names += [f"{name}.{kind}" for name in chosen for kind in ("cs", "csg") if source.format == "cs"]
    with OutputFolder(
        output,
        names=[*names, TABLE_NAME, DETAILS_NAME, _FIGURE_NAME],
        inputs=[*particles.files, *(folder / name for name in source.run["files"])],
        fingerprint=_identity(particles, opened, chosen),
        overwrite=overwrite,
    ) as out:
        if not out.finished:
            with cluster(scheduler):
                made = _MapMaker(source, opened, out, where is not None or len(chosen) > 1).run(chosen)
            write_map_table(out.staging, made, where)
            out.publish()
    return read_map_table(output)


def _identity(particles: Particles, opened: PosedResult, chosen: dict[str, np.ndarray]) -> str:
    sizes = {name: len(rows) for name, rows in chosen.items()}
    digest = hashlib.sha256(ascii((__version__, particles.fingerprint(), opened.reader, sizes)).encode())
    for values in (opened.posed.poses, opened.posed.shifts_px, opened.group, *chosen.values()):
        digest.update(values.tobytes())
    return digest.hexdigest()


class _MapMaker:
    """`sorted_by_fit`: the particles may have been chosen by something that was fitted to both halves."""

    def __init__(
        self, source: ResultColumns, opened: PosedResult, out: OutputFolder, sorted_by_fit: bool
    ) -> None:
        assert isinstance(opened.posed.stack, Particles)
        self.source, self.opened, self.out, self.particles = source, opened, out, opened.posed.stack
        self.settings, self.motion = source.run["settings"], source.run["motion"]
        self.fitted = sorted_by_fit or self.settings["find_poses"]
        self.unit = "px" if self.particles.pixel_angstrom is None else "Å"
        self.owners = particle_owners(self.particles)
        self.halves, self.split_by = split_in_halves(self.particles, self.owners)
        self.made = MadeMaps([], [], [])

    def run(self, chosen: dict[str, np.ndarray]) -> MadeMaps:
        made, frame = self.made, self.opened.reader.frame
        for name, rows in chosen.items():
            if reason := about_too_few(name, rows, self.halves, self.owners):
                made.skipped.append(name)
                made.warnings.append(reason)
        if len(made.skipped) == len(chosen):
            raise InputError(f"{self.source.folder}: {' '.join(made.warnings)} Nothing was written.")
        if self.split_by != "refinement" and not self.settings["find_poses"]:
            made.warnings.append(
                f"{self.particles.name} has poses but no two half sets, so it was split by {self.split_by}. "
                "If those poses were fitted to one map of all particles, the resolution may be too good."
            )
        panels = [self._make(name, rows) for name, rows in chosen.items() if name not in made.skipped]
        write_fsc_figure(self.out.staging / _FIGURE_NAME, panels, frame.size_px * frame.pixel, self.unit)
        return made

    def _make(self, name: str, rows: np.ndarray) -> FscPanel:
        reader, posed, group, _ = self.opened
        frame, known, symmetry = reader.frame, self.unit == "Å", self.settings["symmetry"]
        if broken := not self.opened.is_symmetric(rows, self.halves, self.motion):
            self.made.warnings.append(
                f"{name} breaks the molecule's {symmetry} symmetry, so none was applied."
            )
            group, symmetry = group[:1], "C1"
        checkpoints = Checkpoints(self.out.checkpoints).within(name)
        halves = half_maps(reader, posed, rows, self.halves, group, checkpoints, name)
        fitted_px = self.motion["resolution"] / frame.pixel if self.fitted or broken else None
        voxel_angstrom, radius_px = frame.pixel if known else None, reader.background.radius_px
        sharp = sharpen(
            halves, voxel_angstrom, radius_px, None, fitted_px, lambda: self._resolution_of_all_px
        )
        write_sharp_map(self.out.staging, name, sharp, frame, known)
        self._write_particles(name, rows)
        resolution, b_factor = round(sharp.resolution_px * frame.pixel, 2), round(sharp.b_factor_angstrom2, 1)
        self.made.maps.append(
            MadeMap(name, len(rows), resolution if known else None, b_factor, sharp.threshold, symmetry)
        )
        self.made.warnings.extend(self._about_resolution(name, sharp))
        title = f"{name}: {resolution:.1f} {self.unit} at {sharp.threshold}"
        return FscPanel(title, np.array(sharp.curves[:4]), sharp.threshold)

    @cached_property
    def _resolution_of_all_px(self) -> float:
        """Of particles that nothing chose, in the embedding's small box."""
        reader, posed, group, _ = open_posed(
            self.source.folder, self.settings, self.particles, self.settings["size"]
        )
        halves = half_maps(reader, posed, np.arange(self.source.n), self.halves, group, name="all particles")
        resolution_px = sharpen(halves, None, reader.background.radius_px).resolution_px
        return resolution_px * reader.frame.pixel / self.opened.reader.frame.pixel

    def _write_particles(self, name: str, rows: np.ndarray) -> None:
        source, opened, folder = self.source, self.opened, self.out.staging
        table = source.star.blocks or []
        write_map_particles(
            folder / f"{name}.star", table, opened.posed, opened.reader.frame, rows, self.halves
        )
        if source.format == "cs":
            WRITERS[".cs"](folder / f"{name}.cs", source, rows)
            write_result_group(folder / f"{name}.csg", f"{name}.cs", cryosparc_rows(source, rows))

    def _about_resolution(self, name: str, sharp: SharpMap) -> list[str]:
        if sharp.resolution_px == len(sharp.volume):
            return [
                f"The halves of {name} agree nowhere, so it is no map, and its resolution is the box's width."
            ]
        if sharp.threshold != GOLD_STANDARD:
            return [
                f"The resolution of {name} is not validated. Its FSC falls before "
                f"{self.motion['resolution']:.0f} {self.unit}, out to which the embedding saw both halves, "
                f"so it was read at {sharp.threshold} and may still be too good."
            ]
        if len(sharp.volume) / sharp.resolution_px > len(sharp.volume) // 2 - 0.5:
            return [f"{name} reaches the limit of its voxels, and finer ones may show more."]
        return []
