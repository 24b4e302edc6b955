"""What every folder of sharp maps shares: from posed particles to a map's files, warnings and FSC figure."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..heterogeneity.result import MotionResult
from ..io.inputs.halves import Split
from ..io.inputs.poses import euler_degrees
from ..io.outputs.directions import direction_names, write_directions
from ..io.outputs.folder import OutputFolder
from ..io.outputs.map_table import about_reading
from ..io.outputs.maps import link_or_copy, write_fsc_xml, write_map
from ..io.outputs.particle_star import write_posed_rows
from ..maps.directional import weakest_axis
from ..maps.fsc import GOLD_STANDARD, last_shell
from ..maps.halves import half_maps
from ..maps.resolution import SharedFit
from ..maps.sharpening import SharpMap, sharpen
from ..report.direction_figures import DirectionPanel, write_direction_figure
from ..report.fsc_figure import FscPanel, write_fsc_figure
from ..runtime.background import Later, in_background
from ..runtime.checkpoints import Checkpoints
from ..volumes.posed import Posed
from ..volumes.window import FullWindow
from .opening import RunOptions
from .validation import validate

_FSC_NAME, _DIRECTIONS_NAME = "fsc.png", "directions.png"
_VOLUMES = ("", "_half1", "_half2", "_mask")
_FOR_RELION = "_class001_unfil"  # the jobs of RELION 3.1 list only half maps named *half1_*_unfil.mrc
_UNWRITTEN = 8  # files: those of one map, which are in memory until it is done anyway


def map_file_names(name: str) -> list[str]:
    parts = *_VOLUMES, "_locres", f"_half1{_FOR_RELION}", f"_half2{_FOR_RELION}"
    return [
        *(f"{name}{part}.mrc" for part in parts),
        f"{name}_fsc.xml",
        f"{name}.star",
        *direction_names(name),
    ]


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
        output,
        names=[*names, _FSC_NAME, _DIRECTIONS_NAME],
        inputs=inputs,
        fingerprint=digest.hexdigest(),
        overwrite=options.overwrite,
    )


@contextmanager
def writing_maps(result: MotionResult, window: FullWindow, out: OutputFolder) -> Iterator[MapWriter]:
    """Files are written beside the next map's work, and are all there at the end."""
    with in_background(_UNWRITTEN) as later:
        yield MapWriter(result, window, out, later)


class MapWriter:
    """Writes into a claimed folder, in the `window`'s box. `warnings` grow with each map."""

    def __init__(self, result: MotionResult, window: FullWindow, out: OutputFolder, later: Later) -> None:
        self._later, self.checkpoints = later, Checkpoints(out.checkpoints, later=later)
        self.result, self.window, self.out, self.frame = result, window, out, window.frame
        self.voxel_angstrom = self.frame.pixel if result.unit == "Å" else None
        self.warnings: list[str] = []
        self._panels: list[FscPanel] = []
        self._directions: list[DirectionPanel] = []
        self._any_uneven = False

    def write(
        self,
        name: str,
        rows: np.ndarray,
        split: Split,
        posed: Posed,
        group: np.ndarray,
        mask: np.ndarray | None = None,
        *,
        chosen: bool = False,
        aligned: bool = False,
        maps: tuple[np.ndarray, np.ndarray] | None = None,
        fitted: float = np.inf,
    ) -> SharpMap:
        """From `posed`, which are these rows of the result. They may repeat, each time in another pose.

        Say if they were `chosen`, or `aligned` anew, by something that was fitted to both halves, and the
        resolution to which it was `fitted`, if that is finer than the result's. Give any half `maps` that are
        made already.
        """
        result, frame, folder = self.result, self.frame, self.out.staging
        halves, checkpoints = split.halves[rows], self.checkpoints.within(name)
        maps = maps or half_maps(self.window, posed, np.arange(len(rows)), halves, group, checkpoints, name)
        aligned |= bool(result.settings["find_poses"])
        at_random = partial(self._resolution_at_random_px, len(np.unique(rows))) if mask is None else None
        fitted = min(fitted, result.fitted_resolution)
        shared = SharedFit(fitted / frame.pixel, aligned, at_random) if chosen or aligned else None
        radius_px, field = self.window.background.radius_px, frame.size_px * frame.pixel
        sharp = sharpen(maps, self.voxel_angstrom, radius_px, mask, shared, halves.mean())
        for part, volume in zip(_VOLUMES, (sharp.volume, *sharp.halves, sharp.mask)):
            self.write_volume(f"{name}{part}.mrc", volume)
        for half in (f"{name}_half1", f"{name}_half2"):
            self._later(partial(link_or_copy, folder / f"{half}.mrc", folder / f"{half}{_FOR_RELION}.mrc"))
        write_fsc_xml(
            folder / f"{name}_fsc.xml", name, sharp.curves.corrected, field, result.unit.replace("Å", "A")
        )
        poses = euler_degrees(posed.poses), posed.origins_px(frame)
        table = folder / f"{name}.star", result.star.blocks or [], result.particles
        self._later(partial(write_posed_rows, *table, rows, poses, halves))
        about = [*self._about_halves(name, split), *self._about_resolution(name, sharp, fitted)]
        self.warnings += [text for text in about if text not in self.warnings]
        resolution = f"{name}: {sharp.resolution_px * frame.pixel:.1f} {result.unit}"
        title = about_reading(resolution, sharp.threshold, sharp.at_limit)
        self._panels.append(FscPanel(title, np.array(sharp.curves[:4]), sharp.threshold))
        return self._validated(name, sharp, posed.poses, group)

    def quality(self, sharp: SharpMap) -> dict[str, Any]:
        """The cells that a map has in any table."""
        resolution = self.voxel_angstrom and round(sharp.resolution_px * self.voxel_angstrom, 2)
        b_factor = round(sharp.b_factor_angstrom2, 1)
        reading: dict[str, Any] = {"fsc_threshold": sharp.threshold, "validated": sharp.validated}
        for end, px in zip(("worst", "best"), sharp.directions_px):
            reading[f"{end}_direction_angstrom"] = self.voxel_angstrom and round(px * self.voxel_angstrom, 2)
        return {"resolution_angstrom": resolution, "b_factor": b_factor, "at_limit": sharp.at_limit} | reading

    def write_volume(self, name: str, volume: np.ndarray) -> None:
        """It must not be changed afterwards."""
        place = self.voxel_angstrom, self.frame.origin
        self._later(partial(write_map, self.out.staging / name, volume, *place))

    def write_figure(self) -> None:
        field = self.frame.size_px * self.frame.pixel
        write_fsc_figure(self.out.staging / _FSC_NAME, self._panels, field, self.result.unit)
        write_direction_figure(self.out.staging / _DIRECTIONS_NAME, self._directions, self.result.unit)

    def _validated(self, name: str, sharp: SharpMap, poses: np.ndarray, group: np.ndarray) -> SharpMap:
        """With its resolution by direction, whose files and the local resolution's are written."""
        pixel, unit = self.frame.pixel, self.result.unit
        local, directions, uneven = validate(sharp, poses, group, pixel, self.voxel_angstrom)
        self.write_volume(f"{name}_locres.mrc", local)
        write_directions(self.out.staging, name, directions)
        self._directions.append(DirectionPanel(name, directions, sharp.threshold))
        if uneven and self._any_uneven:  # alike for every later map, so that the report gathers them
            self.warnings.append(f"The resolution of {name} depends on the direction too.")
        elif uneven:
            self._any_uneven = True
            worst, best = (self.frame.size_px * pixel / max(shell, 1) for shell in uneven[1:])
            axis = ", ".join(f"{part:.2f}" for part in weakest_axis(directions.mean_fsc))
            self.warnings.append(
                f"The resolution of {name} depends on the direction, from {best:.1f} to {worst:.1f} {unit} "
                f"at an FSC of {uneven.threshold}. The map is most smeared along (x, y, z) = ({axis}). "
                f"{_DIRECTIONS_NAME} shows whether the views are the cause."
            )
        lengths_px = directions.resolution / pixel
        return sharp._replace(directions_px=(float(lengths_px.max()), float(lengths_px.min())))

    @cached_property
    def _unchosen_rows(self) -> np.ndarray:
        result = self.result
        return result.sound_rows() if result.record.get("left_out") else np.arange(result.n)

    @cached_property
    def _curve_of_all(self) -> np.ndarray:
        """The FSC of those, in a small box that reaches some shells beyond the fit."""
        result, rows, frame = self.result, self._unchosen_rows, self.result.window.frame
        beyond_px = 2 * round(frame.size_px * frame.pixel / result.fitted_resolution + 4)
        window, posed = result.at_size(max(frame.size_px, beyond_px))
        maps = half_maps(window, posed, rows, result.split(rows).halves, result.group, name="all particles")
        return sharpen(maps, None, window.background.radius_px).curves.corrected

    def _resolution_at_random_px(self, count: int) -> float:
        """What `count` particles taken at random would reach. FSC / (1 - FSC) grows as their number."""
        odds = GOLD_STANDARD / (1 - GOLD_STANDARD) * len(self._unchosen_rows) / count
        return self.frame.size_px / last_shell(self._curve_of_all, odds / (1 + odds))

    def _about_halves(self, name: str, split: Split) -> list[str]:
        table = self.result.particles.name
        if split.fault:
            return [
                f"The half sets of {table} are of no use for {name}: they {split.fault}. So it was split "
                f"anew, by {split.by}. The new halves were not refined apart, so its resolution may be too "
                "good."
            ]
        if split.by == "refinement" or self.result.settings["find_poses"]:
            return []
        return [
            f"{table} has poses but no two half sets, so it was split by {split.by}. "
            "If those poses were fitted to one map of all particles, the resolution may be too good."
        ]

    def _about_resolution(self, name: str, sharp: SharpMap, fitted: float) -> list[str]:
        if sharp.resolution_px == len(sharp.volume):
            return [
                f"The halves of {name} agree nowhere, so it is no map, and its resolution is the box's width."
            ]
        if not sharp.validated:
            return [
                f"The resolution of {name} is not validated. Its FSC falls before "
                f"{fitted:.0f} {self.result.unit}, out to which the embedding saw "
                "both halves, so it may be too good."
            ]
        if sharp.at_limit:
            return [f"{name} reaches the limit of its voxels, and finer ones may show more."]
        return []
