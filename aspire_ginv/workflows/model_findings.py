"""A result's maps, bodies and fields, read from their folders, at the residues of its docked model."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from scipy.spatial import KDTree

from ..atoms.density import centred_spectrum, resized_spectrum, values_at
from ..heterogeneity.residues.densities import BLUR_ANGSTROM, Change, StateDensities, model_fsc
from ..heterogeneity.residues.motions import AtomMotion, ScrewMove, moved_with, rigid_displacement
from ..heterogeneity.residues.stretches import best_stretches
from ..heterogeneity.result import MotionResult
from ..io.inputs.atomic_model import read_model
from ..io.outputs.flex_files import AMPLITUDES_NAME, Fields
from ..io.outputs.models import DOCKED_NAME
from ..report.sharp import SharpResults

_SDS = 2.0  # either way, over which a morph runs
_MOST_VOXELS = 256  # across the box in which map and model are compared
_MOST_STATES = 6  # the commonest, each of which is compared with the first
_BORDER_COST = 3.0  # residues that a stretch must gain at each end, to count for another body


class ModelFindings:
    """`sharp` says which steps were made. All arrays are by residue, unless they are said to be by atom.

    Attributes:
        model: in Å from the maps' centre.
        bodies: from 1, or None.
        occupancies: by the number of a state.
        moved: the residues that move, by the name of the map that they move into.
        jumps: between states. `fields` are those of `flex`, and `swings` those of the bodies.
        fsc: of the model and the first map, by cycles across the box.
    """

    def __init__(self, result: MotionResult, sharp: SharpResults) -> None:
        self.result, self.model = result, read_model(result.folder / DOCKED_NAME)[-1]
        self.model.positions -= result.centre
        self.field = result.window.frame.size_px * result.window.frame.pixel
        self.occupancies: dict[int, np.ndarray] = {}
        self.moved: dict[str, np.ndarray] = {}
        self.changes: list[Change] = []
        self.jumps: list[AtomMotion] = []
        self.fsc: np.ndarray | None = None
        if names := [each.name for each in sharp.qualities if each.name.startswith(("state_", "subunit_"))]:
            self._read_maps(names, sharp.state_moves)
        self.bodies = self._bodies(len(sharp.bodies)) if len(sharp.bodies) > 1 else None
        self.swings = self._swings(sharp.bodies) if self.bodies is not None else []
        self.fields = [] if sharp.bending is None else self._fields(sharp.bending.fields)

    def variances(self) -> np.ndarray | None:
        """By atom, of its place. The fields hold the bodies' moves too."""
        if self.fields:
            return np.sum([motion.displacement(1.0) ** 2 for motion in self.fields], axis=(0, 2))
        rigid = [*self.swings]
        for jump in self.jumps:  # which subunit comes first in a particle is only a convention
            alike = [other.amplitudes for other in self.jumps if other.name == jump.name]
            rigid.append(jump._replace(amplitudes=np.concatenate(alike)))
        return np.sum([motion.variance() for motion in rigid], axis=0) if rigid else None

    def positions_in(self, rows: np.ndarray) -> np.ndarray:
        """By atom, for these particles."""
        return moved_with(self.model.positions, self.jumps or self.fields or self.swings, rows)

    def _read_maps(self, names: list[str], moves: list[dict[str, Any]]) -> None:
        size = 2 * round(1.5 * self.field / BLUR_ANGSTROM)
        whole = self._halves(names[0], _MOST_VOXELS)
        self.fsc = model_fsc(self.model, whole.mean(axis=0), self.field)
        del whole
        densities = StateDensities(self.model, {name: self._halves(name, size) for name in names}, self.field)
        for name in (name for name in names if name.startswith("state_")):
            self.occupancies[int(name.removeprefix("state_"))] = densities.occupancy(name)
        for row in (row for row in moves if {row["first"], row["second"]} <= {*names}):
            move = self._screw(row, row["turn_deg"], row["shift_angstrom"])
            part, at_second = densities.moved(row["first"], row["second"], move)
            if part.any():
                self.moved[row["second"]] = part
                self.jumps += self._jumps(row["second"], part, move, at_second)
        population = self.result.fit.population
        if population.closed and len(population.mixtures[0].points) == 1:
            return  # states along a motion differ by that motion
        kind = "state_" if self.result.oriented is None else "subunit_"
        own = [name for name in names if name.startswith(kind) and name not in self.moved]
        for name in own[1:_MOST_STATES]:
            self.changes += densities.changes(own[0], name)

    def _halves(self, name: str, most: int) -> np.ndarray:
        halves = (mrcfile.read(self.result.folder / "maps" / f"{name}_half{k}.mrc") for k in (1, 2))
        return np.array([resized_spectrum(centred_spectrum(half), min(len(half), most)) for half in halves])

    def _screw(self, row: dict[str, Any], turn_deg: float, shift: float) -> ScrewMove:
        """From a row of a table, whose point counts from voxel 0 of its maps."""
        axis, point = (np.array([row[f"{name}_{x}"] for x in "xyz"]) for name in ("axis", "point"))
        frame = self.result.window.frame
        return ScrewMove(
            axis / np.linalg.norm(axis), point - frame.size_px // 2 * frame.pixel, turn_deg, shift
        )

    def _jumps(self, name: str, part: np.ndarray, move: ScrewMove, at_second: bool) -> list[AtomMotion]:
        result, model, number = self.result, self.model, int(name.split("_")[1])
        if result.oriented is None:
            states, rotations = result.own["state"][:, None], np.eye(3)[None]
        else:
            states, rotations = result.oriented.patterns + 1, result.oriented.arrangement.rotations
        amplitudes = np.where(
            np.isfinite(result.own["state"])[:, None], (states == number) - 1.0 * at_second, np.nan
        )
        centres, found = model.by_residue(model.positions), []
        for rotation, own in zip(rotations, amplitudes.T):
            atoms = self._with_waters(part[KDTree(centres).query(centres @ rotation)[1]])
            displacement = rigid_displacement(model.positions, [(atoms, move.copy(rotation))])
            found.append(AtomMotion(f"to_{name}", displacement, own, (-1.0 * at_second, 1.0 - at_second)))
        return found

    def _with_waters(self, residues: np.ndarray) -> np.ndarray:
        """By atom. A water goes with the atom nearest to it."""
        model, solid = self.model, self.model.masses[self.model.residue_of] > 0
        atoms = residues[model.residue_of]
        atoms[~solid] = atoms[solid][KDTree(model.positions[solid]).query(model.positions[~solid])[1]]
        return atoms

    def _sampled(self, name: str, rotations: np.ndarray) -> np.ndarray:
        """`(g, r)` a map of the bodies' folder, and its copies."""
        volume, model = mrcfile.read(self.result.folder / "bodies" / name), self.model
        return np.array(
            [model.by_residue(values_at(volume, model.positions @ g, self.field)) for g in rotations]
        )

    def _bodies(self, count: int) -> np.ndarray:
        shares = np.array(
            [self._sampled(f"body_{k + 1}_region.mrc", np.eye(3)[None])[0] for k in range(count)]
        )
        bodies = np.ones(shares.shape[1], int)
        for k in range(1, count):
            lead = shares[k] - np.delete(shares, k, axis=0).max(axis=0)
            bodies[best_stretches(self.model, lead, _BORDER_COST)] = k + 1
        return bodies

    def _swings(self, rows: list[dict[str, Any]]) -> list[AtomMotion]:
        """Each body's first way of moving. Its copies follow the first, unless they break the symmetry."""
        table, found = _read_columns(self.result.folder / "bodies" / "particles.csv"), []
        for row in (row for row in rows if row["axis"]):
            body = row["body"]
            turns, shifts = table[f"turn_{body}_deg"], table[f"shift_{body}_angstrom"]
            amplitudes = turns if np.nanstd(turns) else shifts
            amplitudes = amplitudes / (unit := 180 if row["fullCircle"] else np.nanstd(amplitudes) or 1)
            slopes = (
                np.nansum(own * amplitudes) / (np.nansum(amplitudes**2) or unit) for own in (turns, shifts)
            )
            move, group = self._screw(row, *slopes), self.result.group[: None if row["copies"] > 1 else 1]
            nearest = self._sampled(f"body_{body}_mask.mrc", group).argmax(axis=0)
            parts = [
                (self._with_waters((self.bodies == body) & (nearest == copy)), move.copy(group[copy]))
                for copy in np.unique(nearest)
            ]
            reach = 1.0 if row["fullCircle"] else _SDS
            displacement = rigid_displacement(self.model.positions, parts)
            found.append(
                AtomMotion(f"body_{body}", displacement, amplitudes, (-reach, reach), row["fullCircle"])
            )
        return found

    def _fields(self, fields: Fields) -> list[AtomMotion]:
        table = _read_columns(self.result.folder / "flex" / AMPLITUDES_NAME)
        return [
            AtomMotion(f"flex_{k}", partial(np.multiply, moves), table[f"flex_{k}"], (-_SDS, _SDS))
            for k, moves in enumerate(fields.at(self.model.positions), 1)
        ]


def _read_columns(path: Path) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", names=True)
