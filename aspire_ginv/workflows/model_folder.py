"""From a result with a docked model to model/: its residues' table, and models to take away."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..heterogeneity.residues.motions import AtomMotion
from ..heterogeneity.residues.stretches import along_chains, best_stretches, name_residues
from ..heterogeneity.result import MotionResult
from ..io.outputs.maps import MEAN_NAME
from ..io.outputs.models import NOT_REFINED, write_mmcif, write_model_script, write_nmd
from ..io.outputs.tables import write_table
from ..maps.frames import cut_into_frames
from ..report.residues import ModelView
from ..report.sharp import SharpResults
from .map_writer import claim_step
from .model_findings import ModelFindings
from .opening import RunOptions

_TABLE_NAME, _FSC_NAME, _RMSF_NAME, _NMD_NAME = "residues.csv", "fsc.csv", "rmsf.cif", "motions.nmd"
_SCRIPT_NAME = "model.cxc"
_MORPH_FRAMES, _PAGE_FRAMES = 9, 8  # the second as in the report's movies
_MAIN_CHAIN = "N", "CA", "C", "O", "P", "OP1", "OP2", "O5'", "C5'", "C4'", "O4'", "C1'", "C3'", "O3'"
_MODEL_FSC = 0.5  # the threshold for a curve of which only one side has noise
_MOST_MOBILE = 0.85  # the quantile of RMSF from which residues are named


def model_to_folder(result: MotionResult, output: Path, options: RunOptions, sharp: SharpResults) -> None:
    """From the steps that `sharp` holds. If `output` holds these very files, only `sharp` is added to."""
    found = ModelFindings(result, sharp)
    variances = found.variances()
    rmsf = None if variances is None else np.sqrt(found.model.by_residue(variances))
    states = {k: rows for k, rows in enumerate(result.rows_by_state(), 1) if len(rows)}
    places = {k: found.positions_in(rows) for k, rows in states.items()}
    morphs = {f"morph_{each.name}.cif": each for each in [*found.jumps[::-1], *found.swings, *found.fields]}
    changed = {f"state_{k}.cif": k for k in states if len(states) > 1 and (morphs or found.changes)}
    names = [_TABLE_NAME, _FSC_NAME, _RMSF_NAME, _NMD_NAME, _SCRIPT_NAME, *morphs, *changed]
    with claim_step(
        result, output, names, ("model", result.run["fingerprint"], options.size_px), options
    ) as out:
        if not out.finished:
            folder, model, centre = out.staging, found.model, result.centre
            _write_tables(folder, found, rmsf)
            if variances is not None:
                title = "B-factors are root mean square fluctuations, in angstroms"
                write_mmcif(folder / _RMSF_NAME, model, [model.positions + centre], title, np.sqrt(variances))
            for name, k in changed.items():
                occupancies = _kept_share(found, k)[model.residue_of]
                write_mmcif(folder / name, model, [places[k] + centre], NOT_REFINED, occupancies=occupancies)
            _write_motions(folder, found, morphs)
            mobile = None if rmsf is None else (_RMSF_NAME, float(rmsf.max()))
            write_model_script(folder / _SCRIPT_NAME, f"../{MEAN_NAME}", mobile, [*changed], [*morphs])
            out.publish()
    sharp.model = ModelView(
        _model_facts(found, rmsf),
        found.model,
        rmsf,
        found.bodies,
        found.occupancies,
        places,
        _along_positions(found),
    )


def _write_tables(folder: Path, found: ModelFindings, rmsf: np.ndarray | None) -> None:
    model, blank = found.model, np.full(len(found.model.names), np.nan)
    columns = {"chain": model.chains, "residue": model.labels, "name": model.names}
    columns |= {"rmsf_angstrom": blank if rmsf is None else rmsf.round(2)}
    columns |= {"body": blank if found.bodies is None else found.bodies}
    for k in range(1, found.result.record["states"] + 1):
        columns[f"occupancy_{k}"] = found.occupancies.get(k, blank).round(2)
    write_table(folder / _TABLE_NAME, {name: own[model.masses > 0] for name, own in columns.items()})
    if found.fsc is not None:
        curve = {"frequency_per_angstrom": np.arange(len(found.fsc)) / found.field, "fsc": found.fsc}
        write_table(folder / _FSC_NAME, curve, 4)


def _kept_share(found: ModelFindings, state: int) -> np.ndarray:
    """`(r,)` 1, but for a part that this state lacks. All of one part has one occupancy."""
    shares = np.ones(len(found.model.names))
    for change in found.changes:
        if change.modelled and change.lacking == f"state_{state}":
            shares[change.residues] = min(found.occupancies[state][change.residues].mean(), 1)
    return shares


def _write_motions(folder: Path, found: ModelFindings, morphs: dict[str, AtomMotion]) -> None:
    model, places = found.model, found.model.positions + found.result.centre
    kept = (model.anchors < 0)[model.residue_of] & (model.weights > 0) | np.isin(
        model.atom_names, _MAIN_CHAIN
    )
    kept &= model.weights > 0
    for name, motion in morphs.items():
        amounts = np.linspace(*motion.span, _MORPH_FRAMES, endpoint=not motion.closed)
        write_mmcif(
            folder / name, model, [places + motion.displacement(a) for a in amounts], NOT_REFINED, kept=kept
        )
    linear = [motion for motion in found.fields or found.swings if not motion.closed]
    if linear and (model.anchors >= 0).any():
        fields = [(motion.displacement(1.0) - motion.displacement(-1.0)) / 2 for motion in linear]
        write_nmd(folder / _NMD_NAME, model, places, fields)


def _along_positions(found: ModelFindings) -> list[list[np.ndarray]]:
    """For each position, the atoms' places in steps of equal counts."""
    rows, movies = found.result.sound_rows(), []
    for k in range(1, found.result.record["positions"] + 1):
        steps = cut_into_frames(found.result.own[f"position_{k}"][rows], _PAGE_FRAMES, len(rows))
        movies.append([found.positions_in(rows[step]) for step in steps])
    return movies


def _model_facts(found: ModelFindings, rmsf: np.ndarray | None) -> dict[str, Any]:
    """As `report.residues` words them."""
    model, bodies = found.model, () if found.bodies is None else np.unique(found.bodies)
    facts: dict[str, Any] = {
        "bodies": {str(body): name_residues(model, found.bodies == body) for body in bodies},
        "moved": {name: name_residues(model, part) for name, part in found.moved.items()},
        "changes": [
            change._asdict() | {"residues": name_residues(model, change.residues)} for change in found.changes
        ],
        "mobile": None,
        "fsc": None,
    }
    if found.fields and rmsf is not None:
        level = np.quantile(rmsf[model.masses > 0], _MOST_MOBILE)
        if (mobile := best_stretches(model, along_chains(model, rmsf) - level, level)).any():
            facts["mobile"] = {"residues": name_residues(model, mobile), "rmsf": float(rmsf[mobile].max())}
    if found.fsc is not None:
        # Not the first dip: near 20 Å, the solvent that the molecule displaces may cancel its own signal.
        shell = max(int(np.cumsum(found.fsc - _MODEL_FSC).argmax()), 1)
        facts["fsc"] = {"resolution": found.field / shell, "atLimit": shell >= len(found.fsc) - 2}
    return facts
