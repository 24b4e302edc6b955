"""From a result of --motion to a folder of rigid bodies."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import TooFewParticles
from ..heterogeneity.bodies.assembly import Layout
from ..heterogeneity.bodies.fitting import BodyFit, BodyInput, fit_bodies
from ..heterogeneity.bodies.views import moved_poses
from ..heterogeneity.result import MotionResult
from ..images.frame import Frame
from ..io.inputs.symmetry import point_group
from ..io.outputs.body_scripts import (
    COMBINED_NAME,
    MULTIBODY_NAME,
    SCRIPT_NAMES,
    write_chimerax,
    write_multibody_star,
)
from ..io.outputs.body_table import (
    BODY_DETAILS_NAME,
    BODY_TABLE_NAME,
    MadeBodies,
    read_body_table,
    write_body_table,
)
from ..io.outputs.map_table import about_reading
from ..io.outputs.move_table import MOVES_NAME, MadeMove
from ..io.outputs.relinking import relink_step
from ..io.outputs.tables import write_table
from ..maps.halves import about_too_few, require_room
from ..maps.sharpening import SharpMap
from ..report.render import signed_contour_level
from ..runtime.checkpoints import Checkpoints
from ..runtime.threads import serial_blas
from ..runtime.workers import cluster
from ..volumes.posed import Posed
from ..volumes.slabs import add_to, by_slabs
from ..volumes.window import Window
from .body_input import ask_for_bodies, read_landscape
from .body_movie import IS_A_MODEL, MOVIE_PX, movie_moves, write_model_movie
from .body_numbers import BodyNumbers, differences_in_moves
from .map_writer import MapWriter, claim_step, map_file_names, writing_maps
from .opening import RunOptions
from .state_moves import about_moves_made, moves_between_states, with_state_move

_PARTICLES_NAME, _LANDSCAPE_NAME, _DIFFERENCES_NAME = "particles.csv", "landscape.csv", "differences.csv"
HELD_BYTES = 16  # for each voxel, beside a reconstruction: the combined map, a region and a mask


def bodies_to_folder(
    source: MotionResult, output: Path, options: RunOptions, masks: Sequence[Any] = ()
) -> MadeBodies:
    """Write the result's rigid bodies. `masks`, files or arrays, give the parts by hand.

    If `output` holds these very bodies already, it is only read.
    """
    rows = np.sort(np.concatenate(source.rows_by_state()))
    window = source.at_size(options.size_px)[0]
    require_room(window.frame.size_px, "A body's map", options.size_flag, HELD_BYTES)
    if reason := about_too_few("Each body", rows, source.half_sets[0], source.owners):
        raise TooFewParticles(source.folder, reason)
    inputs, landscape = ask_for_bodies(source, rows, masks), read_landscape(source)
    names = [BODY_TABLE_NAME, BODY_DETAILS_NAME, _PARTICLES_NAME, MOVES_NAME, COMBINED_NAME, *SCRIPT_NAMES]
    for body in range(1, len(masks) + 2):
        names += [*map_file_names(f"body_{body}"), f"body_{body}_region.mrc"]
    given = [Path(mask) for mask in masks if not isinstance(mask, np.ndarray)]
    names += [_LANDSCAPE_NAME, _DIFFERENCES_NAME] * bool(landscape)
    identity = window.frame, rows, *chain(*inputs.latents), *inputs.masks.values()
    with claim_step(source, output, names, identity, options, given) as out:
        relink_step(out)
        if not out.finished:
            with cluster(options.scheduler), serial_blas(), writing_maps(source, window, out) as writer:
                fit = fit_bodies(inputs, Checkpoints(out.checkpoints))
                maker = _BodyMaker(writer, inputs, fit, rows)
                made = maker.run()
            numbers = maker.numbers
            write_table(out.staging / _PARTICLES_NAME, numbers.particle_columns(rows, source.n), 6)
            if degrees := numbers.landscape_columns(landscape, inputs.latents):
                write_table(out.staging / _LANDSCAPE_NAME, degrees | landscape, 6)
            if source.differences and (moves := differences_in_moves(source.differences, landscape, degrees)):
                write_table(out.staging / _DIFFERENCES_NAME, moves, 6)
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
            facts.append(about_reading(f"{row.resolution_angstrom:.1f} Å", row.fsc_threshold, row.at_limit))
        lines.append(f"{output / f'body_{row.body}.mrc'}: {', '.join(facts)}")
    lines += [
        f"Body {row.body} moves in a second way too: see {BODY_DETAILS_NAME}." for row in made.second_axes
    ]
    if len(made.bodies) > 1 and not (output / MULTIBODY_NAME).exists():
        lines.append(
            f"There is no {MULTIBODY_NAME}, as RELION's multi-body job needs the poses and box of its own "
            "refinement, and bodies that each have its whole symmetry."
        )
    lines += about_moves_made(made.moves, unit)
    moving = [row.body for row in made.bodies if (output / f"model_{row.body}.gif").exists()]
    if not moving and not made.moves:
        return [*lines, "No part was found to move as a rigid body."]
    return [*lines, *(f"{output / f'model_{body}.gif'} {IS_A_MODEL}" for body in moving)]


def suits_multibody(result: MotionResult, frame: Frame, groups: Sequence[np.ndarray]) -> bool:
    """For bodies with these point groups. RELION continues its refinement, in that frame and box, and imposes
    that job's group on every body."""
    order = max(len(result.group), len(point_group(result.particles.symmetry or "C1")))
    own_box = abs(frame.zoom - 1) < 1e-4 and frame.size_px in result.particles.box_px
    symmetric = all(len(group) == order for group in groups)
    return len(groups) > 1 and own_box and symmetric and not result.settings["find_poses"]


class _BodyMaker:
    """Each body's map from the particles in its own poses, and what is made of those maps."""

    def __init__(self, writer: MapWriter, inputs: BodyInput, fit: BodyFit, rows: np.ndarray) -> None:
        self.writer, self.inputs, self.fit, self.rows = writer, inputs, fit, rows
        self.window, self.frame = writer.window, writer.frame
        frame, voxel = self.frame, inputs.window.voxel_px * inputs.window.frame.pixel
        self.layout = Layout(fit.shapes, fit.skeleton.copies, frame.size_px, voxel / frame.pixel)
        self.numbers = BodyNumbers(fit, voxel, frame.size_px // 2 * frame.pixel)

    def run(self) -> MadeBodies:
        writer, frame, numbers, skeleton = self.writer, self.frame, self.numbers, self.fit.skeleton
        closed = sorted({joint.body + 1 for joint in skeleton.joints if joint.closed})
        made = MadeBodies([], [], closed, [], moves_between_states(writer.result))
        if skeleton.joints or not made.moves:  # a far move would pass for density that comes and goes
            made.warnings.extend(numbers.warnings(bool(self.inputs.latents)))
        if not writer.voxel_angstrom:
            made.warnings.append(
                f"{writer.result.particles.name} has no pixel size, so lengths are in pixels."
            )
        combined, parts = np.zeros((frame.size_px,) * 3, np.float32), {}
        shrink = Window.whole(frame, self.window.background, MOVIE_PX).from_frame
        for body in range(len(skeleton.copies)):
            sharp, joints = self._make_map(body), numbers.joints_of(body)
            made.bodies.append(numbers.row(body, joints[0] if joints else None, **writer.quality(sharp)))
            if body and not joints and (move := self._move_within(body, made.moves)):
                made.bodies[-1] = with_state_move(made.bodies[-1], move, writer.result)
                made.warnings.append(
                    f"Body {body + 1} moves too far to follow in each particle, so its map is not aligned."
                )
            made.second_axes.extend(numbers.row(body, joint, **writer.quality(sharp)) for joint in joints[1:])
            part = by_slabs(np.multiply, self.layout.share(body), sharp.volume)
            add_to(combined, self.layout.with_copies(part, body))
            if joints:
                parts[body] = shrink(by_slabs(np.multiply, part, sharp.mask))
            del sharp, part
        writer.write_volume(COMBINED_NAME, combined)
        writer.write_figure()
        made.warnings.extend(writer.warnings)
        sign, folder = self.window.brightness(combined), writer.out.staging
        level = signed_contour_level(combined, self.window.support, sign)
        self._write_movies(shrink(combined), parts, level)
        write_chimerax(
            folder, made, level, frame.size_px * frame.pixel, frame.origin if writer.voxel_angstrom else 0
        )
        if suits_multibody(writer.result, frame, skeleton.groups):
            write_multibody_star(folder, writer.out.path, made, frame.pixel)
        return made

    def _move_within(self, body: int, moves: list[MadeMove]) -> MadeMove | None:
        """The first whose part lies in a copy of this body."""
        for move in moves:
            place = np.rint(
                np.array([move.centre_z, move.centre_y, move.centre_x]) / self.frame.pixel
            ).astype(int)
            if self.layout.with_copies(self.layout.share(body), body)[tuple(place)] > 0.5:
                return move
        return None

    def _make_map(self, body: int) -> SharpMap:
        skeleton, result, (places, posed) = self.fit.skeleton, self.writer.result, self._posed(body)
        mask = self.layout.mask(body) if len(skeleton.copies) > 1 else None
        # The moves are fitted to each half apart, but the positions and the regions to both.
        name, group, moved = f"body_{body + 1}", skeleton.groups[body], bool(skeleton.joints)
        sharp = self.writer.write(
            name, self.rows[places], result.half_sets, posed, group, mask, aligned=moved
        )
        self.writer.write_volume(
            f"body_{body + 1}_region.mrc", sharp.mask if mask is None else self.layout.region(body)
        )
        return sharp

    def _posed(self, body: int) -> tuple[np.ndarray, Posed]:
        """A row for each copy of the body in each particle: its place among the fitted rows, and its pose."""
        posed, skeleton, count = self.inputs.posed, self.fit.skeleton, len(self.fit.skeleton.copies[body])
        moves = np.stack([skeleton.moves(self.fit.amplitudes, body, copy) for copy in range(count)], axis=1)
        places = np.repeat(np.arange(len(moves)), count)
        poses, shifts = moved_poses(posed.poses[places], moves.reshape(-1, 4, 4))
        shifts_px = posed.shifts_px[places] * self.inputs.window.frame.pixel / self.frame.pixel
        return places, Posed(posed.stack.take(places), poses, shifts_px + shifts * self.layout.voxel_px)

    def _write_movies(self, molecule: np.ndarray, parts: dict[int, np.ndarray], level: float) -> None:
        window, folder = self.writer.result.at_size(len(molecule))[0], self.writer.out.staging
        for body, part in parts.items():
            joint, known = self.numbers.joints_of(body)[0], bool(self.writer.voxel_angstrom)
            moves = movie_moves(self.fit, joint, self.numbers.voxel / window.frame.pixel)
            closed = self.fit.skeleton.joints[joint].closed
            write_model_movie(folder, body + 1, (molecule, part), moves, closed, window, level, known)
