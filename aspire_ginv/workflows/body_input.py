"""What a result of --motion gives `bodies` to work on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..heterogeneity.bodies.fitting import BodyInput
from ..heterogeneity.bodies.latents import list_latents
from ..heterogeneity.result import MotionResult
from ..io.inputs.focus import read_focus
from ..io.outputs.maps import LANDSCAPE_NAME
from ..io.outputs.results import damaged
from ..io.outputs.subset import ResultColumns
from ..volumes.symmetry import spread_over_group
from ..volumes.window import Window

_MOST_CYCLES = 24  # across the particle. The work grows with their cube, and a body is a large thing.


def ask_for_bodies(source: MotionResult, rows: np.ndarray, masks: Sequence[Any]) -> BodyInput:
    """For these rows of the result."""
    motion, group, own = source.record, source.group, source.window
    posed = source.at_size(own.frame.size_px)[1].take(rows)
    window = Window.tight(own.frame, own.background, min(own.lattice.radius, _MOST_CYCLES))
    positions = [source.own[f"position_{k + 1}"][rows] for k in range(motion["positions"])]
    latents = list_latents(positions, motion["closed"], source.own["state"][rows])
    if source.oriented is not None:  # a pattern moves each copy in another way
        latents = []
    if latents and len(group) > 1 and source.poses.symmetric.all():
        # A refinement may keep its poses in one asymmetric unit, from which one copy is not seen all round.
        posed.poses = spread_over_group(posed.poses, group, 1, np.random.default_rng(0))[1]
    parts = {}
    for number, mask in enumerate(masks, 1):
        name = f"Mask {number}" if isinstance(mask, np.ndarray) else str(mask)
        if name in parts:
            raise InputError(f"{name} is given twice. Give one mask for each part.")
        parts[name] = window.from_frame(read_focus(mask, source.particles)).clip(0, 1)
    return BodyInput(window, posed, source.half_sets[0][rows], group, latents, parts)


def read_landscape(source: ResultColumns) -> dict[str, np.ndarray]:
    """The columns of the result's landscape.csv, if it has one."""
    if LANDSCAPE_NAME not in source.run["files"]:
        return {}
    path = source.folder / LANDSCAPE_NAME
    try:
        table = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
        # The reader makes NaN of any cell that is no number.
        for name in ["share", "position_1"] + ["position_2"] * ("position_2" in (table.dtype.names or ())):
            if not np.isfinite(table[name]).all():
                raise ValueError(f"a cell of {name} is no number")
        if not table["share"].sum() > 0:
            raise ValueError("it has no shares")
    except (OSError, ValueError, IndexError) as error:
        raise damaged(path, error) from None
    return {name: table[name] for name in table.dtype.names or ()}
