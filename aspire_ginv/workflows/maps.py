"""From a result of --motion to a folder of sharp maps."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..errors import TooFewParticles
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
from ..io.outputs.move_table import MOVES_NAME
from ..io.outputs.subset import ResultColumns, cryosparc_rows, write_cryosparc
from ..io.outputs.where import evaluate_where, names_a_subunit
from ..labels import first_rows
from ..maps.halves import about_too_few, require_room
from ..runtime.workers import cluster
from ..volumes.posed import Posed, PosedCopies
from .map_writer import MapWriter, claim_step, map_file_names, writing_maps
from .opening import RunOptions
from .state_moves import moves_between_states

_ByName = dict[str, np.ndarray]


def maps_to_folder(
    result: MotionResult, output: Path, options: RunOptions, where: str | None = None
) -> MadeMaps:
    """Write a map of each state, a subunit's too, or one of the rows `where` a condition holds.

    If `output` holds these very maps already, it is only read.
    """
    chosen, turns = _chosen_rows(result, where)
    window, posed = result.at_size(options.size_px)
    require_room(window.frame.size_px, "A map", options.size_flag)
    names = [file for name in chosen for file in map_file_names(name)]
    names += [f"{name}.{kind}" for name in chosen for kind in ("cs", "csg") if result.format == "cs"]
    identity = (
        window.frame,
        {name: len(rows) for name, rows in chosen.items()},
        *chosen.values(),
        *turns.values(),
    )
    with claim_step(result, output, [*names, TABLE_NAME, DETAILS_NAME, MOVES_NAME], identity, options) as out:
        if not out.finished:
            with cluster(options.scheduler), writing_maps(result, window, out) as writer:
                made = _write_maps(writer, posed, chosen, turns, where is not None or len(chosen) > 1)
                made.moves.extend(moves_between_states(result) if where is None else [])
            write_map_table(out.staging, made, where)
            out.publish()
    return read_map_table(output)


def _chosen_rows(result: MotionResult, where: str | None) -> tuple[_ByName, _ByName]:
    """Each map's rows; and for some maps, `(rows, 3, 3)` rotations that follow those rows' stored poses."""
    rows, oriented = result.sound_rows(), result.oriented
    if where is not None:
        rows = rows[evaluate_where(where, result.column, result.n)[rows]]
        if oriented is None or not names_a_subunit(where):
            return {"selection": rows}, {}
        return {"selection": rows}, {"selection": result.group[oriented.mates[rows]].swapaxes(1, 2)}
    states = result.rows_by_state()
    if oriented is None:
        return {f"state_{number}": rows for number, rows in enumerate(states, 1)}, {}
    rows = rows[first_rows(result.owners[rows])[0]]
    states, turns = [np.intersect1d(own, rows) for own in states], {}
    chosen = {f"state_{number}": own for number, own in enumerate(states, 1)}
    for state in range(result.record["subunits"]["states"]):
        chosen[f"subunit_{state + 1}"], turns[f"subunit_{state + 1}"] = oriented.copies(rows, state)
    return chosen | {f"pattern_{name}": own for name, own in oriented.commonest(states).items()}, turns


def _write_maps(writer: MapWriter, posed: Posed, chosen: _ByName, turns: _ByName, by_fit: bool) -> MadeMaps:
    """`by_fit`: the particles may have been chosen by something that was fitted to both halves."""
    result, folder = writer.result, writer.out.staging
    splits = {name: result.split(np.unique(rows)) for name, rows in chosen.items()}
    reasons = {name: about_too_few(name, chosen[name], splits[name].halves, result.owners) for name in chosen}
    skipped = {name: reason for name, reason in reasons.items() if reason}
    if len(skipped) == len(chosen):
        largest = max(chosen, key=lambda name: len(chosen[name]))
        raise TooFewParticles(
            result.folder, "No state is large enough. " * (len(chosen) > 1) + skipped[largest]
        )
    maps = []
    for name, rows in ((name, rows) for name, rows in chosen.items() if name not in skipped):
        group, symmetry = result.group, result.settings["symmetry"]
        if broken := name.startswith("subunit_") or not result.is_symmetric(rows, splits[name].halves):
            writer.warnings += _about_asymmetry(result, name, rows)
            group, symmetry = group[:1], "C1"
        own = PosedCopies.of(posed, rows, turns[name]) if name in turns else posed.take(rows)
        sharp = writer.write(name, rows, splits[name], own, group, chosen=by_fit, aligned=broken)
        maps.append(MadeMap(name, len(rows), symmetry=symmetry, **writer.quality(sharp)))
        if result.format == "cs" and not name.startswith("subunit_"):
            source = ResultColumns(result.folder, result.result) if name in turns else result
            write_cryosparc(folder / f"{name}.cs", source, rows, writer.out.path)
            write_result_group(folder / f"{name}.csg", f"{name}.cs", cryosparc_rows(source, rows))
    writer.write_figure()
    reasons_to_skip = list(skipped.values())
    if result.oriented is not None:  # the ends of a distribution of counts are always rare
        reasons_to_skip = [f"{name} has too few particles for a map." for name in skipped]
    return MadeMaps(maps, list(skipped), [*reasons_to_skip, *writer.warnings], [])


def _about_asymmetry(result: MotionResult, name: str, rows: np.ndarray) -> list[str]:
    if result.oriented is None:
        return [f"{name} breaks the molecule's {result.settings['symmetry']} symmetry, so none was applied."]
    if name.startswith("state_") and not result.oriented.is_one_pattern(rows):
        return [f"The map of {name} is a mean of several patterns, each with its first subunit changed."]
    return []
