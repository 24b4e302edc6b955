"""From a result of --motion to a folder of displacement fields and straightened maps."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..heterogeneity.flex.basis import grid_places
from ..heterogeneity.flex.fitting import Bends, FlexInput, fit_bends, fit_fields
from ..heterogeneity.flex.model import FlexModel
from ..heterogeneity.flex.projection import MOST_FIELDS
from ..heterogeneity.flex.straightening import Straightener, region_of
from ..heterogeneity.result import MotionResult
from ..io.outputs.flex_files import (
    AMPLITUDES_NAME,
    FIELDS_NAME,
    RMSF_NAME,
    STRAIGHT_NAME,
    SUMMARY_NAME,
    FlexSummary,
    read_summary,
    write_flex,
)
from ..io.outputs.map_table import (
    DETAILS_NAME,
    TABLE_NAME,
    MadeMap,
    MadeMaps,
    read_map_table,
    write_map_table,
)
from ..maps.halves import half_maps, require_room
from ..runtime.checkpoints import Checkpoints
from ..runtime.threads import serial_blas
from ..runtime.workers import cluster
from ..volumes.slabs import add_to, by_slabs, stretched
from .flex_input import States, ask_for_fields, states_to_straighten
from .flex_movie import IS_A_MODEL, write_field_movies
from .map_writer import MapWriter, claim_step, map_file_names, writing_maps
from .opening import RunOptions

FLEX_BYTES = 32  # for each voxel, beside a reconstruction: the region, the blocks' moves and pooled halves
_GRID = 48  # of fields.npy: some four cells between nodes


class MadeFlex(NamedTuple):
    summary: FlexSummary
    maps: MadeMaps


def flex_to_folder(result: MotionResult, output: Path, options: RunOptions) -> MadeFlex:
    """If `output` holds these very fields already, it is only read."""
    states, window = states_to_straighten(result), result.at_size(options.size_px)[0]
    require_room(window.frame.size_px, "A straightened map", options.size_flag, FLEX_BYTES)
    names = [FIELDS_NAME, AMPLITUDES_NAME, RMSF_NAME, SUMMARY_NAME, TABLE_NAME, DETAILS_NAME]
    for name in (
        STRAIGHT_NAME,
        *(f"{STRAIGHT_NAME}_{k}" for k in states.groups if result.record["states"] > 1),
    ):
        names += map_file_names(name)
    with claim_step(
        result, output, names, ("flex", window.frame, states.rows, states.numbers), options
    ) as out:
        if not out.finished:
            with cluster(options.scheduler), serial_blas(), writing_maps(result, window, out) as writer:
                inputs, checkpoints = ask_for_fields(result, states), Checkpoints(out.checkpoints)
                model = fit_fields(inputs, checkpoints)
                _FlexMaker(writer, states, model, _bends(inputs, model, checkpoints)).run()
            out.publish()
    return MadeFlex(read_summary(output), read_map_table(output))


def about_flex(made: MadeFlex, output: Path, unit: str) -> list[str]:
    summary, count = made.summary, len(made.summary.rms_angstrom)
    lines = [
        f"{output / row.name}.mrc: {row.particles:,} particles"
        + (
            f", {row.resolution_angstrom:.1f} Å at an FSC of {row.fsc_threshold}"
            if row.resolution_angstrom
            else ""
        )
        for row in made.maps.maps
    ]
    if not count:
        return ["No field held on particles that did not shape it, so nothing was straightened.", *lines]
    return [
        f"{count} field{'s move' if count > 1 else ' moves'} the molecule by "
        f"{np.linalg.norm(summary.rms_angstrom):.1f} {unit} (RMS). The two halves' own fields differ "
        f"by {summary.halves_differ_angstrom:.1f} {unit}."
        + " That is the most that are sought, so there may be more."
        * (count == MOST_FIELDS),
        *lines,
        f"{output / RMSF_NAME} has the collective motion only, which is less than the atoms' whole motion.",
        f"{output / 'model_1.gif'} {IS_A_MODEL}",
    ]


def _bends(inputs: FlexInput, model: FlexModel, checkpoints: Checkpoints) -> Bends:
    """Where nothing bends, the poses stay as they were given too."""
    if len(model.sizes):
        return fit_bends(inputs, model, checkpoints)
    return Bends(*(np.zeros((len(inputs.classes), width), np.float32) for width in (0, 3, 2)))


class _FlexMaker:
    """Each state's straight map, that of all particles, and the fields' own files."""

    def __init__(self, writer: MapWriter, states: States, model: FlexModel, bends: Bends) -> None:
        self.writer, self.states, self.model, self.bends = writer, states, model, bends
        self.result, self.window, self.frame = writer.result, writer.window, writer.frame
        self.posed = bends.refined(
            self.result.at_size(self.frame.size_px)[1].take(states.rows), self.frame.pixel
        )
        self.halves, self.region = self.result.half_sets.halves[states.rows], region_of(model, self.window)
        self.maps: list[MadeMap] = []

    def run(self) -> None:
        writer, states, folder = self.writer, self.states, self.writer.out.staging
        pooled, counts = np.zeros((2, *self.region.shape), np.float32), np.bincount(self.halves)
        for number, group in states.groups.items():
            name, own = f"{STRAIGHT_NAME}_{number}", np.flatnonzero(states.numbers == number)
            maps = self._half_maps(name if len(states.groups) > 1 else STRAIGHT_NAME, own, group)
            for half, share in enumerate(np.bincount(self.halves[own]) / counts):
                add_to(pooled[half], maps[half], share)
            if self.result.record["states"] > 1:
                self._write(name, own, group, maps, chosen=True)
            del maps
        group = min(states.groups.values(), key=len)
        volume = self._write(STRAIGHT_NAME, np.arange(len(states.rows)), group, (pooled[0], pooled[1]))
        del pooled
        writer.write_figure()
        warnings = [*states.skipped.values(), *writer.warnings]
        if not writer.voxel_angstrom:
            warnings.append(f"{self.result.particles.name} has no pixel size, so lengths are in pixels.")
        write_map_table(
            folder, MadeMaps([self.maps[-1], *self.maps[:-1]], list(states.skipped), warnings, []), None
        )
        self._write_fields()
        if len(self.model.sizes):
            write_field_movies(folder, self.model, self.window, volume, bool(writer.voxel_angstrom))

    def _half_maps(self, name: str, own: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        checkpoints = self.writer.checkpoints.within(name)
        if not len(self.model.sizes):
            return half_maps(self.window, self.posed, own, self.halves[own], group, checkpoints, name)
        straightener = Straightener(self.model, self.window, self.region)
        first, second = (
            straightener.half_map(
                self.posed.take(rows),
                self.bends.amplitudes[rows],
                group,
                checkpoints.within(f"half{half + 1}"),
                f"{name}, half {half + 1}",
            )
            for half in (0, 1)
            for rows in [own[self.halves[own] == half]]
        )
        return first, second

    def _write(
        self,
        name: str,
        own: np.ndarray,
        group: np.ndarray,
        maps: tuple[np.ndarray, np.ndarray],
        chosen: bool = False,
    ) -> np.ndarray:
        """Returns the sharp map, masked."""
        result, bent, posed = self.result, bool(len(self.model.sizes)), self.posed.take(own)
        fitted = self.model.molecule.window.resolution if bent else np.inf
        sharp = self.writer.write(
            name,
            self.states.rows[own],
            result.half_sets,
            posed,
            group,
            chosen=chosen,
            aligned=bent,
            maps=maps,
            fitted=fitted,
        )
        symmetry = result.settings["symmetry"] if len(group) > 1 else "C1"
        self.maps.append(MadeMap(name, len(own), symmetry=symmetry, **self.writer.quality(sharp)))
        return by_slabs(np.multiply, sharp.volume, sharp.mask)

    def _write_fields(self) -> None:
        model, size, box = self.model, self.frame.size_px, self.frame.size_px * self.frame.pixel
        moves = model.molecule.nodes.moves(model.fields, grid_places(_GRID, box))
        grid = np.moveaxis(moves, 2, 0).reshape(len(model.sizes), _GRID, _GRID, _GRID, 3)
        rmsf = stretched(np.sqrt((grid**2).sum(axis=(0, 4))), size)
        self.writer.write_volume(RMSF_NAME, np.multiply(rmsf, self.region, out=rmsf))
        amplitudes = np.full((self.result.n, len(grid)), np.nan, np.float32)
        amplitudes[self.states.rows] = self.bends.amplitudes
        lengths = (round(float(x), 3) for x in (model.disagreement, model.molecule.window.resolution))
        summary = FlexSummary(model.sizes.round(3).tolist(), next(lengths), next(lengths), float(box))
        write_flex(self.writer.out.staging, summary, grid, amplitudes)
