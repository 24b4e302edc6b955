"""The rigid moves between a result's states, or between its subunits' states."""

from __future__ import annotations

import numpy as np

from ..heterogeneity.bodies.between import RigidMove, rigid_move
from ..heterogeneity.bodies.moves import twists_of
from ..heterogeneity.bodies.screws import Screw, centre_of_mass
from ..heterogeneity.result import MotionResult
from ..heterogeneity.thresholds import MIN_RIGID_EXPLAINED
from ..io.outputs.body_table import MadeBody
from ..io.outputs.move_table import MadeMove
from ..maps.halves import about_too_few, half_maps
from ..report.wording import about_state_move
from ..runtime.threads import serial_blas
from ..volumes.posed import PosedCopies
from ..volumes.window import Window

_CYCLES = 24  # across the particle, as for bodies
_COPIES = 6000  # in a map, which then has little noise at that resolution
_MOST_STATES = 8  # each is compared with the first


def moves_between_states(result: MotionResult) -> list[MadeMove]:
    """From the first state to each other that one part's rigid move accounts for. A motion has its bodies."""
    if result.run["format_version"] < 4 or result.record["positions"] or result.record["states"] < 2:
        return []
    own = result.window
    window = Window.tight(own.frame, own.background, _CYCLES)
    subunits, voxel = result.oriented and result.fit.subunits, window.voxel_px * own.frame.pixel
    kind, count, site = "state", min(result.record["states"], _MOST_STATES), None
    group = result.group[: 1 if result.record["breaks_symmetry"] and not subunits else None]
    if subunits:
        kind, count, finer = "subunit", subunits.space.k, subunits.model.window
        site = subunits.arrangement.site * finer.voxel_px * finer.frame.pixel / voxel
    with serial_blas():
        if (first := _state_halves(result, window, 0)) is None:
            return []
        sign, found = window.brightness(first.mean(axis=0)) * window.support, []
        for state in range(1, count):
            if (other := _state_halves(result, window, state)) is None:
                continue
            move = rigid_move(sign * first, sign * other, group, site)
            if move is not None and move.explained >= MIN_RIGID_EXPLAINED:
                centre = own.frame.size_px // 2 * own.frame.pixel
                found.append(_as_row(f"{kind}_1", f"{kind}_{state + 1}", move, voxel, centre))
    return found


def about_moves_made(moves: list[MadeMove], unit: str) -> list[str]:
    return [about_state_move(row._asdict(), unit) for row in moves]


def with_state_move(row: MadeBody, move: MadeMove, result: MotionResult) -> MadeBody:
    """The row of a body that has two places. Its SDs are those of the particles, or copies, in the two."""
    table = result.fit.subunits.tables["subunits"] if result.fit.subunits else result.fit.population.states
    first, second = table["share"][[0, int(move.second.rpartition("_")[2]) - 1]]
    spread = float(np.sqrt(first * second) / (first + second))
    line = {name: value for name, value in move._asdict().items() if name.startswith(("axis", "point"))}
    return row._replace(
        turn_sd_deg=round(move.turn_deg * spread, 2),
        shift_sd_angstrom=round(abs(move.shift_angstrom) * spread, 2),
        travel_sd_angstrom=round(move.travel_angstrom * spread, 2),
        explained=round(move.explained, 2),
        **line,
    )


def _state_halves(result: MotionResult, window: Window, state: int) -> np.ndarray | None:
    """`(2, size, size, size)` of a state, from 0, of the subunits if they have any. None with too few."""
    rng, group = np.random.default_rng(0), result.group[:1]
    if result.oriented is None:
        rows = np.sort(rng.permutation(result.rows_by_state()[state])[:_COPIES])
        rotations = group.repeat(len(rows), axis=0)
    else:
        rows, rotations = result.oriented.copies(result.sound_rows(), state, _COPIES)
    halves = result.split(np.unique(rows)).halves
    if about_too_few("", rows, halves, result.owners):
        return None
    if result.oriented is None and not result.record.get("breaks_symmetry"):
        group = result.group
    posed = PosedCopies.of(result.at_size(window.frame.size_px)[1], rows, rotations)
    return np.array(half_maps(window, posed, np.arange(len(rows)), halves[rows], group, name="a state"))


def _as_row(first: str, second: str, found: RigidMove, voxel: float, centre: float) -> MadeMove:
    """`voxel`, and the `centre` of a map's box, are in the result's unit of length."""
    middle = centre_of_mass(found.masses)
    screw = Screw.of(twists_of(found.move[None])[0], middle, voxel)
    travel = np.linalg.norm(found.move[:3] @ np.r_[middle, 1] - middle) * voxel
    numbers = [screw.turn_deg, screw.shift, travel, *screw.axis, *screw.point + centre]
    numbers += [*middle * voxel + centre, found.mass_share]
    return MadeMove._make([first, second, *np.round([*numbers, found.explained], 3).tolist(), found.unique])
