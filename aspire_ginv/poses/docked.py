"""The atomic model in the consensus map, whose hand it settles if the poses were found."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..atoms.density import mask_round
from ..atoms.docking import Fit
from ..atoms.placing import Docking, docking_maps, place_model, placed_model
from ..errors import InputError
from ..io.inputs.atomic_model import AtomicModel, read_model
from ..io.inputs.selection import select_residues
from ..io.inputs.stack import Stack
from ..runtime.checkpoints import Checkpoints
from ..settings import Settings
from ..volumes.posed import Posed
from ..volumes.window import Window

_MARGIN_ANGSTROM, _EDGE_ANGSTROM = 3.0, 4.0  # of a focus: the atoms' blur at 6 Å, and room for a small move
_VOXEL_ANGSTROM, _MOST_VOXELS = 1.5, 256


class GivenModel(NamedTuple):
    """`models` are those of `read_model`, and `focus` is the text of --focus."""

    name: str
    models: list[AtomicModel]
    focus: str | None

    @classmethod
    def checked(cls, settings: Settings, stack: Stack, symmetry: str) -> GivenModel:
        if stack.pixel_angstrom is None:
            raise InputError(
                f"{stack.name} has no pixel size, so the model cannot be laid in its map. Give --pixel-size."
            )
        given = cls(str(settings.model), read_model(Path(settings.model)), settings.focus)
        if given.focus is not None and symmetry == "C1":  # a symmetry may add the chain that is named
            select_residues(max(given.models, key=lambda model: len(model.names)), given.focus, given.name)
        return given


class Docked(NamedTuple):
    """Attributes:
    model: with its copies, in Å from the centre of the box.
    inverted: the poses were given the other hand.
    expanded: what added chains to those of the file: "assembly", "symmetry" or nothing.
    """

    given: GivenModel
    model: AtomicModel
    docking: Docking
    inverted: bool
    expanded: str

    def focus(self, window: Window) -> np.ndarray | None:
        """A cubic mask over the window's frame."""
        if self.given.focus is None:
            return None
        model, field = self.model, window.frame.size_px * window.frame.pixel
        chosen = select_residues(model, self.given.focus, self.given.name)[model.residue_of]
        places = model.positions[chosen & (model.weights > 0)]
        if np.linalg.norm(places, axis=1).min() > window.background.radius_px * window.frame.pixel:
            raise InputError(
                f"--focus {self.given.focus} lies outside the particles' mask. Give a larger --diameter."
            )
        size = min(2 * round(field / _VOXEL_ANGSTROM / 2), _MOST_VOXELS)
        return mask_round(places, size, field, _MARGIN_ANGSTROM, _EDGE_ANGSTROM)

    def record(self) -> dict[str, Any]:
        """For run.json."""
        docking = self.docking
        return {
            "name": Path(self.given.name).name,
            "chains": len(self.model.parts),
            "expanded": self.expanded,
            "correlation": round(docking.correlation, 3),
            "resolution": round(docking.resolution, 2),
            "in_place": docking.in_place,
            "hand_known": docking.hand_known,
            "ambiguous": docking.ambiguous,
            "mirrored": docking.fit.mirrored,
            "poses_inverted": self.inverted,
            "focus": self.given.focus,
        }


def dock_in_consensus(
    given: GivenModel,
    window: Window,
    posed: Posed,
    sample: tuple[np.ndarray, np.ndarray],
    group: np.ndarray,
    found: bool,
    centre_px: np.ndarray | None,
    checkpoints: Checkpoints,
) -> tuple[Docked, Posed]:
    """`sample` is the rows and blocks of `docking_maps`, and `centre_px` what was moved to the box's centre.

    Given poses are never changed, so in a map of the wrong hand it is the model that is mirrored.
    """
    frame = window.frame
    # The map that the model was built in had 0 at its corner, or at its centre.
    centres = np.outer([frame.origin + frame.size_px // 2 * frame.pixel, 0], np.ones(3))
    centres += 0 if centre_px is None else centre_px * frame.pixel

    def place() -> Docking:
        return place_model(
            given.models, docking_maps(window, posed, *sample, group), group, centres, given.name
        )

    docking = checkpoints.remember_record("docking", Docking, place)
    if inverted := found and docking.fit.mirrored:
        # Inversion through the centre keeps any point group, and turns each projection by 180°.
        fit = docking.fit
        docking = docking._replace(fit=Fit(-fit.rotation, -fit.shift, fit.score))
        posed = replace(posed, poses=posed.poses * np.array([[-1], [-1], [1]], np.float32))
    chosen = given.models[docking.choice]
    model, own = placed_model(chosen, docking.fit, group), len(given.models[-1].weights)
    by_symmetry, by_assembly = len(model.parts) > len(chosen.parts), len(chosen.weights) > own
    expanded = "symmetry" if by_symmetry else "assembly" if by_assembly else ""
    return Docked(given, model, docking, inverted, expanded), posed
