"""The report's view of displacement fields, read from the folder that `flex` wrote."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...io.outputs.flex_files import STRAIGHT_NAME, read_fields, read_summary
from ...io.outputs.map_table import read_map_table
from ...io.outputs.maps import mapped_volume
from ...maps import fsc
from ..bending import Bending
from ..sharp import SharpResults
from .sharp import read_quality


def add_flex(sharp: SharpResults, folder: Path, bodies: Path) -> None:
    """After `add_bodies`, which read the folder `bodies`, if there is one."""
    facts, fields, made = read_summary(folder)._asdict(), read_fields(folder), read_map_table(folder)
    sharp.bending = Bending(facts, fields)
    if not len(fields.grid):
        return
    sharp.warnings += [text for text in made.warnings if text not in sharp.warnings]
    sharp.qualities.append(quality := read_quality(folder, STRAIGHT_NAME, made.maps[0]))
    facts["fsc"] = None
    if any(body["axis"] for body in sharp.bodies):
        each = [_mean_fscs(folder / STRAIGHT_NAME, bodies / f"body_{body['body']}") for body in sharp.bodies]
        facts["fsc"] = np.average(each, 0, [body["mass_share"] for body in sharp.bodies]).tolist()
    sharp.bending = Bending(facts, fields, quality.volume)


def _mean_fscs(straightened: Path, body: Path) -> list[float]:
    """Of the two maps with these stems, over all shells, in the body's mask."""
    mask, means = mapped_volume(f"{body}_mask.mrc"), []
    for stem in (straightened, body):
        halves = (fsc.spectrum_of(mapped_volume(f"{stem}_half{half}.mrc"), mask) for half in (1, 2))
        means.append(float(fsc.correlation(fsc.shell_products(*halves))[1:].mean()))
    return means
