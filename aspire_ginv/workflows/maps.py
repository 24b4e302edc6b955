"""From a result of --motion to a folder of sharp maps."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..heterogeneity.result import MotionResult
from ..io.inputs.cryosparc.result_group import write_result_group
from ..io.outputs.map_table import (
    DETAILS_NAME,
    TABLE_NAME,
    MadeMap,
    MadeMaps,
    read_map_table,
    write_map_table,
)
from ..io.outputs.subset import WRITERS, cryosparc_rows
from ..io.outputs.where import evaluate_where
from ..maps.halves import about_too_few, require_room
from ..runtime.workers import cluster
from ..volumes.posed import Posed
from .map_writer import MapWriter, claim_step, map_file_names
from .opening import RunOptions


def maps_to_folder(
    result: MotionResult, output: Path, options: RunOptions, where: str | None = None
) -> MadeMaps:
    """Write a map of each state, or one of the rows `where` a condition holds.

    If `output` holds these very maps already, it is only read.
    """
    if where is None:
        chosen = {f"state_{number}": rows for number, rows in enumerate(result.rows_by_state(), 1)}
    else:
        rows = result.sound_rows()
        chosen = {"selection": rows[evaluate_where(where, result.column, result.n)[rows]]}
    window, posed = result.at_size(options.size_px)
    require_room(window.frame.size_px, "A map", options.size_flag)
    names = [file for name in chosen for file in map_file_names(name)]
    names += [f"{name}.{kind}" for name in chosen for kind in ("cs", "csg") if result.format == "cs"]
    identity = window.frame, {name: len(rows) for name, rows in chosen.items()}, *chosen.values()
    with claim_step(result, output, [*names, TABLE_NAME, DETAILS_NAME], identity, options) as out:
        if not out.finished:
            with cluster(options.scheduler):
                made = _write_maps(
                    MapWriter(result, window, out), posed, chosen, where is not None or len(chosen) > 1
                )
            write_map_table(out.staging, made, where)
            out.publish()
    return read_map_table(output)


def _write_maps(writer: MapWriter, posed: Posed, chosen: dict[str, np.ndarray], by_fit: bool) -> MadeMaps:
    """`by_fit`: the particles may have been chosen by something that was fitted to both halves."""
    result, folder = writer.result, writer.out.staging
    splits = {name: result.split(rows) for name, rows in chosen.items()}
    reasons = {name: about_too_few(name, chosen[name], splits[name].halves, result.owners) for name in chosen}
    skipped = {name: reason for name, reason in reasons.items() if reason}
    if len(skipped) == len(chosen):
        raise InputError(f"{result.folder}: {' '.join(skipped.values())} Nothing was written.")
    maps = []
    for name, rows in ((name, rows) for name, rows in chosen.items() if name not in skipped):
        group, symmetry = result.group, result.settings["symmetry"]
        if broken := not result.is_symmetric(rows, splits[name].halves):
            writer.warnings.append(f"{name} breaks the molecule's {symmetry} symmetry, so none was applied.")
            group, symmetry = group[:1], "C1"
        sharp = writer.write(name, rows, splits[name], posed.take(rows), group, chosen=by_fit, aligned=broken)
        maps.append(MadeMap(name, len(rows), symmetry=symmetry, **writer.quality(sharp)))
        if result.format == "cs":
            WRITERS[".cs"](folder / f"{name}.cs", result, rows)
            write_result_group(folder / f"{name}.csg", f"{name}.cs", cryosparc_rows(result, rows))
    writer.write_figure()
    return MadeMaps(maps, list(skipped), [*skipped.values(), *writer.warnings])
