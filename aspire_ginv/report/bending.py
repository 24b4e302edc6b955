"""What the report shows and says of displacement fields."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..heterogeneity.thresholds import MIN_FSC_LEAD
from ..io.outputs.flex_files import Fields
from .numbers import spelt
from .surfaces import pack_grid

_STEP = 0.05  # of a packed move, in Å
COLLECTIVE_ONLY = "That is the collective motion only: the jitter of side chains and loops is not in it."


class Bending(NamedTuple):
    """Attributes:
    facts: flex.json's entries; the map's `resolution` and whether it is `validated`; and `fsc`, the mean FSC
        within the rigid bodies of the straightened map and of their own maps, if any of them moves.
    volume: `(s, s, s)` the straightened map, if there is a field.
    """

    facts: dict[str, Any]
    fields: Fields
    volume: np.ndarray | None = None


def pack_fields(fields: Fields, volume: np.ndarray, level: float) -> dict[str, Any]:
    """For `bending.js`: the moves as `(k, 3, n, n, n)` steps, and the RMSF in hundredths of its scale."""
    grid, box = fields.grid[:, ::2, ::2, ::2], fields.box_angstrom
    places = (np.argwhere(volume >= level)[::7, ::-1] - len(volume) // 2) * (box / len(volume))
    top, voxel = max(0.1, round(float(np.quantile(fields.rmsf(places), 0.99)), 1)), box / grid.shape[1]
    shares = np.rint(100 * np.sqrt((grid**2).sum(axis=(0, 4))) / top)
    return {
        "moves": pack_grid(np.rint(np.moveaxis(grid, 4, 1) / _STEP), voxel) | {"step": _STEP},
        "rmsf": pack_grid(shares, voxel) | {"scale": [0, top]},
    }


def about_bending(facts: dict[str, Any]) -> list[str]:
    """For the finding."""
    own, unit = facts.get("flex"), facts["unit"]
    if not own:
        return []
    if not (count := len(own["rms_angstrom"])):
        return ["No smooth bend held on particles that did not shape it."]
    return [
        *_better_model(own["fsc"]),
        f"As a smooth bend, in {spelt(count)} field{'s' * (count > 1)}, the molecule moves by "
        f"{np.linalg.norm(own['rms_angstrom']):.1f} {unit} (root mean square), on which the half sets "
        f"agree to {own['halves_differ_angstrom']:.1f} {unit}. {COLLECTIVE_ONLY}",
    ]


def bending_method(facts: dict[str, Any]) -> list[str]:
    own = facts.get("flex")
    if not own or not own["rms_angstrom"]:
        return []
    return [
        "Smooth displacement fields were fitted to each half set by probabilistic PCA, and those that raised "
        f"the likelihood of the other half were refined on both, out to {own['fitted_to_angstrom']:.1f} "
        f"{facts['unit']}. Each particle's bend and pose were fitted against its own half map, and undone "
        "in a weighted backprojection.",
        *about_bending(facts),
    ]


def _better_model(fsc: list[float] | None) -> list[str]:
    if fsc is None:
        return []
    bend, rigid = fsc
    figures = f"the mean FSC in the bodies is {bend:.2f} as a bend, and {rigid:.2f} as rigid bodies."
    if bend - rigid > MIN_FSC_LEAD:
        return [f"A bend describes the molecule better than rigid bodies do: {figures}"]
    if rigid - bend > MIN_FSC_LEAD:
        return [f"Rigid bodies describe the molecule better than a bend does: {figures}"]
    return [f"Rigid bodies describe the molecule as well as a bend does: {figures}"]
