"""From a result of --motion to a folder of rigid bodies."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..heterogeneity.bodies.assembly import Layout
from ..heterogeneity.bodies.fitting import BodyFit, Question, fit_bodies
from ..heterogeneity.bodies.views import moved_poses
from ..heterogeneity.result import MotionResult
from ..images.frame import choose_frame
from ..io.inputs.poses import euler_degrees
from ..io.outputs.body_scripts import COMBINED_NAME, SCRIPT_NAMES, write_chimerax, write_multibody_star
from ..io.outputs.body_table import (
    BODY_DETAILS_NAME,
    BODY_TABLE_NAME,
    MadeBodies,
    read_body_table,
    write_body_table,
    write_number_columns,
)
from ..io.outputs.folder import OutputFolder
from ..io.outputs.maps import write_map
from ..io.outputs.particle_star import write_posed_rows
from ..maps.halves import about_too_few, half_maps, require_room
from ..maps.sharpening import SharpMap, sharpen
from ..report.contents.body_movie import IS_A_MODEL, MOVIE_PX, movie_moves, write_model_movie
from ..report.contents.body_numbers import BodyNumbers, about_body_map
from ..report.contents.map_files import map_file_names, write_sharp_map
from ..report.fsc_figure import FscPanel, write_fsc_figure
from ..report.render import contour_level
from ..runtime.checkpoints import Checkpoints
from ..runtime.threads import serial_blas
from ..runtime.workers import cluster
from ..volumes.posed import Posed
from ..volumes.window import FullWindow, Window
from .body_question import ask_for_bodies, read_landscape
from .maps import claim_step
from .opening import RunOptions

_PARTICLES_NAME, _LANDSCAPE_NAME, _FIGURE_NAME = "particles.csv", "landscape.csv", "fsc.png"
_HELD_BYTES = 16  # for each voxel, beside a reconstruction: the combined map, a region and a mask


def bodies_to_folder(
    source: MotionResult, output: Path, options: RunOptions, masks: Sequence[Any] = ()
) -> MadeBodies:
    """Write the result's rigid bodies. `masks`, files or arrays, give the parts by hand.

    If `output` holds these very bodies already, it is only read.
    """
    rows = np.sort(np.concatenate(source.rows_by_state()))
    window, particles = source.at_size(options.size_px)[0], source.particles
    require_room(window.frame.size_px, "A body's map", options.size_flag, _HELD_BYTES)
    halves, split_by = source.half_sets
    if reason := about_too_few("Each body", rows, halves, source.owners):
        raise InputError(f"{source.folder}: {reason} Nothing was written.")
    question, landscape = ask_for_bodies(source, rows, masks), read_landscape(source)
    names = [BODY_TABLE_NAME, BODY_DETAILS_NAME, _PARTICLES_NAME, COMBINED_NAME, _FIGURE_NAME, *SCRIPT_NAMES]
    for body in range(1, len(masks) + 2):
        names += [*map_file_names(f"body_{body}"), f"body_{body}_region.mrc"]
    given = [Path(mask) for mask in masks if not isinstance(mask, np.ndarray)]
    identity = (
        window.frame,
        rows,
        *(part for each in question.drivers for part in each),
        *question.masks.values(),
    )
    with claim_step(
        source, output, [*names, *[_LANDSCAPE_NAME] * bool(landscape)], identity, options, given
    ) as out:
        if not out.finished:
            with cluster(options.scheduler), serial_blas():
                fit = fit_bodies(question, Checkpoints(out.checkpoints))
                maker = _BodyMaker(source, window, question, fit, rows, out)
                made = maker.run()
            if split_by != "refinement" and not source.run["settings"]["find_poses"]:
                made.warnings.append(
                    f"{particles.name} has no half sets, so the bodies' halves were split by {split_by}, and "
                    "their resolutions may be too good."
                )
            numbers = maker.numbers
            write_number_columns(out.staging / _PARTICLES_NAME, numbers.particle_columns(rows, source.n))
            if degrees := numbers.landscape_columns(landscape, question.drivers):
                write_number_columns(out.staging / _LANDSCAPE_NAME, degrees | landscape)
            write_body_table(out.staging, made)
            out.publish()
    return read_body_table(output)


def about_bodies(made: MadeBodies, output: Path) -> list[str]:
    """A line for each body."""
    lines = []
    for row in made.bodies:
        unit = "px" if row.resolution_angstrom is None else "Å"
        facts = [f"{row.mass_share:.0%} of the mass" + (f" in {row.copies} copies" if row.copies > 1 else "")]
        if row.axis_x is not None:
            turn = "full circle" if row.body in made.full_circle else f"by {row.turn_sd_deg:.1f}° (SD)"
            facts += [f"turns {turn}", f"shifts along its axis by {row.shift_sd_angstrom:.1f} {unit} (SD)"]
            facts += [f"which explains {row.explained:.0%} of the change there"]
        if row.resolution_angstrom is not None:
            facts.append(f"{row.resolution_angstrom:.1f} Å at an FSC of {row.fsc_threshold}")
        lines.append(f"{output / f'body_{row.body}.mrc'}: {', '.join(facts)}")
    lines += [
        f"Body {row.body} moves in a second way too: see {BODY_DETAILS_NAME}." for row in made.second_axes
    ]
    moving = [row.body for row in made.bodies if row.axis_x is not None]
    if not moving:
        return [*lines, "No part was found to move as a rigid body."]
    return [*lines, *(f"{output / f'model_{body}.gif'} {IS_A_MODEL}" for body in moving)]


class _BodyMaker:
    """Each body's map from the particles in its own poses, and what is made of those maps."""

    def __init__(
        self,
        source: MotionResult,
        full: FullWindow,
        question: Question,
        fit: BodyFit,
        rows: np.ndarray,
        out: OutputFolder,
    ) -> None:
        self.source, self.question, self.fit, self.rows, self.out = source, question, fit, rows, out
        self.window, self.frame, self.particles = full, full.frame, source.particles
        window, frame = question.window, self.frame
        voxel = window.voxel_px * window.frame.pixel
        self.layout = Layout(fit.anatomy, fit.skeleton.copies, frame.size_px, voxel / frame.pixel)
        self.numbers = BodyNumbers(fit, voxel, frame.size_px // 2 * frame.pixel)
        self.known, self.unit = source.unit == "Å", source.unit
        # The moves are fitted to each half apart, but the positions and the regions to both.
        self.fitted = min(
            source.run["motion"]["resolution"], voxel * window.lattice.size / window.lattice.radius
        )

    def run(self) -> MadeBodies:
        frame, numbers, folder, skeleton = self.frame, self.numbers, self.out.staging, self.fit.skeleton
        closed = sorted({joint.body + 1 for joint in skeleton.joints if joint.closed})
        made = MadeBodies([], [], closed, numbers.warnings(bool(self.question.drivers)))
        if not self.known:
            made.warnings.append(f"{self.particles.name} has no pixel size, so lengths are in pixels.")
        combined, panels, parts = np.zeros((frame.size_px,) * 3, np.float32), [], {}
        shrink = Window.whole(frame, self.window.background, MOVIE_PX).from_frame
        for body in range(len(skeleton.copies)):
            sharp = self._make_map(body)
            panels.append(self._record(made, body, sharp))
            part = self.layout.share(body) * sharp.volume
            combined += self.layout.with_copies(part, body)
            if numbers.joints_of(body):
                parts[body] = shrink(part * sharp.mask)
            del sharp, part
        self._write_map(COMBINED_NAME, combined)
        sign = self.window.brightness(combined)
        level = sign * contour_level(sign * combined * self.window.support)
        self._write_movies(shrink(combined), parts, level)
        field = frame.size_px * frame.pixel
        write_fsc_figure(folder / _FIGURE_NAME, panels, field, self.unit)
        write_chimerax(folder, made, level, field, frame.origin if self.known else 0)
        write_multibody_star(folder, self.out.path, made, frame.pixel)
        return made

    def _make_map(self, body: int) -> SharpMap:
        frame, skeleton, name = self.frame, self.fit.skeleton, f"body_{body + 1}"
        places, posed = self._posed(body)
        halves, checkpoints = self.question.halves[places], Checkpoints(self.out.checkpoints).within(name)
        maps = half_maps(
            self.window, posed, np.arange(len(places)), halves, skeleton.groups[body], checkpoints, name
        )
        mask = self.layout.mask(body) if len(skeleton.copies) > 1 else None
        fitted = skeleton.joints or self.source.run["settings"]["find_poses"]
        sharp = sharpen(
            maps,
            frame.pixel if self.known else None,
            self.window.background.radius_px,
            mask,
            self.fitted / frame.pixel if fitted else None,
        )
        write_sharp_map(self.out.staging, name, sharp, frame, self.known)
        self._write_map(f"{name}_region.mrc", sharp.mask if mask is None else self.layout.region(body))
        poses, table = (euler_degrees(posed.poses), posed.origins_px(frame)), self.source.star.blocks or []
        write_posed_rows(
            self.out.staging / f"{name}.star", table, self.particles, self.rows[places], poses, halves
        )
        return sharp

    def _posed(self, body: int) -> tuple[np.ndarray, Posed]:
        """A row for each copy of the body in each particle: its place among the fitted rows, and its pose."""
        posed, skeleton, count = self.question.posed, self.fit.skeleton, len(self.fit.skeleton.copies[body])
        moves = np.stack([skeleton.moves(self.fit.amplitudes, body, copy) for copy in range(count)], axis=1)
        places = np.repeat(np.arange(len(moves)), count)
        poses, shifts = moved_poses(posed.poses[places], moves.reshape(-1, 4, 4))
        shifts_px = posed.shifts_px[places] * self.question.window.frame.pixel / self.frame.pixel
        return places, Posed(posed.stack.take(places), poses, shifts_px + shifts * self.layout.voxel_px)

    def _record(self, made: MadeBodies, body: int, sharp: SharpMap) -> FscPanel:
        name, resolution = f"body_{body + 1}", round(sharp.resolution_px * self.frame.pixel, 2)
        of_map = {
            "resolution_angstrom": resolution if self.known else None,
            "b_factor": round(sharp.b_factor_angstrom2, 1),
            "fsc_threshold": sharp.threshold,
        }
        joints = self.numbers.joints_of(body)
        made.bodies.append(self.numbers.row(body, joints[0] if joints else None, **of_map))
        made.second_axes.extend(self.numbers.row(body, joint, **of_map) for joint in joints[1:])
        made.warnings.extend(about_body_map(name, sharp, f"{self.fitted:.0f} {self.unit}"))
        title = f"{name}: {resolution:.1f} {self.unit} at {sharp.threshold}"
        return FscPanel(title, np.array(sharp.curves[:4]), sharp.threshold)

    def _write_movies(self, molecule: np.ndarray, parts: dict[int, np.ndarray], level: float) -> None:
        frame, background = choose_frame(self.particles, len(molecule)), self.window.background
        whole = Window.whole(
            frame, background._replace(radius_px=background.radius_px * self.frame.pixel / frame.pixel)
        )
        for body, part in parts.items():
            joint = self.numbers.joints_of(body)[0]
            moves = movie_moves(self.fit, joint, self.numbers.voxel / frame.pixel)
            closed = self.fit.skeleton.joints[joint].closed
            write_model_movie(
                self.out.staging, body + 1, (molecule, part), moves, closed, whole, level, self.known
            )

    def _write_map(self, name: str, volume: np.ndarray) -> None:
        write_map(
            self.out.staging / name, volume, self.frame.pixel if self.known else None, self.frame.origin
        )
