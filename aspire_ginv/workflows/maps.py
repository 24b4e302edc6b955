"""From a result of --motion to a folder of sharp maps."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import InputError
from ..heterogeneity.result import MotionResult
from ..io.inputs.cryosparc.result_group import write_result_group
from ..io.outputs.folder import OutputFolder
from ..io.outputs.map_table import (
    DETAILS_NAME,
    TABLE_NAME,
    MadeMap,
    MadeMaps,
    read_map_table,
    write_map_table,
)
from ..io.outputs.subset import WRITERS, cryosparc_rows
from ..io.outputs.where import evaluate_where
from ..maps.fsc import GOLD_STANDARD
from ..maps.halves import about_too_few, half_maps, require_room
from ..maps.sharpening import SharpMap, sharpen
from ..report.contents.map_files import map_file_names, write_map_particles, write_sharp_map
from ..report.fsc_figure import FscPanel, write_fsc_figure
from ..runtime.checkpoints import Checkpoints
from ..runtime.workers import cluster
from ..volumes.posed import Posed
from ..volumes.window import FullWindow
from .opening import RunOptions

_FIGURE_NAME = "fsc.png"


def maps_to_folder(
    result: MotionResult, output: Path, options: RunOptions, where: str | None = None
) -> MadeMaps:
    """Write a map of each state, or one of the rows `where` a condition holds.

    If `output` holds these very maps already, it is only read.
    """
    if where is None:
        chosen = {f"state_{number}": rows for number, rows in enumerate(result.rows_by_state(), 1)}
    else:
        rows = result.sound_rows()
        chosen = {"selection": rows[evaluate_where(where, result.column, result.n)[rows]]}
    window, posed = result.at_size(options.size_px)
    require_room(window.frame.size_px, "A map", options.size_flag)
    names = [file for name in chosen for file in map_file_names(name)]
    names += [f"{name}.{kind}" for name in chosen for kind in ("cs", "csg") if result.format == "cs"]
    identity = window.frame, {name: len(rows) for name, rows in chosen.items()}, *chosen.values()
    with claim_step(
        result, output, [*names, TABLE_NAME, DETAILS_NAME, _FIGURE_NAME], identity, options
    ) as out:
        if not out.finished:
            with cluster(options.scheduler):
                made = _MapMaker(result, window, posed, out, where is not None or len(chosen) > 1).run(chosen)
            write_map_table(out.staging, made, where)
            out.publish()
    return read_map_table(output)


def claim_step(
    result: MotionResult,
    output: Path,
    names: list[str],
    identity: tuple[Any, ...],
    options: RunOptions,
    inputs: Iterable[Path] = (),
) -> OutputFolder:
    """A folder for what is made from the result's particles and poses, and from the `identity`."""
    digest = hashlib.sha256(
        ascii((__version__, result.particles.fingerprint(), result.window.background)).encode()
    )
    for part in (*result.poses[:2], result.group, *identity):
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    inputs = [*result.files, *inputs]
    return OutputFolder(
        output, names=names, inputs=inputs, fingerprint=digest.hexdigest(), overwrite=options.overwrite
    )


class _MapMaker:
    """`sorted_by_fit`: the particles may have been chosen by something that was fitted to both halves."""

    def __init__(
        self, result: MotionResult, window: FullWindow, posed: Posed, out: OutputFolder, sorted_by_fit: bool
    ) -> None:
        self.result, self.window, self.posed, self.out = result, window, posed, out
        self.fitted = sorted_by_fit or result.settings["find_poses"]
        self.halves, self.split_by = result.half_sets
        self.made = MadeMaps([], [], [])

    def run(self, chosen: dict[str, np.ndarray]) -> MadeMaps:
        made, frame = self.made, self.window.frame
        for name, rows in chosen.items():
            if reason := about_too_few(name, rows, self.halves, self.result.owners):
                made.skipped.append(name)
                made.warnings.append(reason)
        if len(made.skipped) == len(chosen):
            raise InputError(f"{self.result.folder}: {' '.join(made.warnings)} Nothing was written.")
        if self.split_by != "refinement" and not self.result.settings["find_poses"]:
            made.warnings.append(
                f"{self.result.particles.name} has poses but no two half sets, so it was split by "
                f"{self.split_by}. If those poses were fitted to one map of all particles, the resolution "
                "may be too good."
            )
        panels = [self._make(name, rows) for name, rows in chosen.items() if name not in made.skipped]
        write_fsc_figure(
            self.out.staging / _FIGURE_NAME, panels, frame.size_px * frame.pixel, self.result.unit
        )
        return made

    def _make(self, name: str, rows: np.ndarray) -> FscPanel:
        window, posed, group = self.window, self.posed, self.result.group
        frame, known, symmetry = window.frame, self.result.unit == "Å", self.result.settings["symmetry"]
        if broken := not self.result.is_symmetric(rows, self.halves):
            self.made.warnings.append(
                f"{name} breaks the molecule's {symmetry} symmetry, so none was applied."
            )
            group, symmetry = group[:1], "C1"
        checkpoints = Checkpoints(self.out.checkpoints).within(name)
        halves = half_maps(window, posed, rows, self.halves[rows], group, checkpoints, name)
        fitted_px = self.result.record["resolution"] / frame.pixel if self.fitted or broken else None
        voxel_angstrom, radius_px = frame.pixel if known else None, window.background.radius_px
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
        title = f"{name}: {resolution:.1f} {self.result.unit} at {sharp.threshold}"
        return FscPanel(title, np.array(sharp.curves[:4]), sharp.threshold)

    @cached_property
    def _resolution_of_all_px(self) -> float:
        """Of particles that nothing chose, in the embedding's small box."""
        (window, posed), group = self.result.at_size(self.result.window.frame.size_px), self.result.group
        halves = half_maps(window, posed, np.arange(self.result.n), self.halves, group, name="all particles")
        resolution_px = sharpen(halves, None, window.background.radius_px).resolution_px
        return resolution_px * window.frame.pixel / self.window.frame.pixel

    def _write_particles(self, name: str, rows: np.ndarray) -> None:
        source, folder = self.result, self.out.staging
        table = source.star.blocks or []
        write_map_particles(folder / f"{name}.star", table, self.posed, self.window.frame, rows, self.halves)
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
                f"{self.result.record['resolution']:.0f} {self.result.unit}, out to which the embedding saw "
                f"both halves, so it was read at {sharp.threshold} and may still be too good."
            ]
        if len(sharp.volume) / sharp.resolution_px > len(sharp.volume) // 2 - 0.5:
            return [f"{name} reaches the limit of its voxels, and finer ones may show more."]
        return []
