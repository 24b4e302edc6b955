"""Atomic models as mmCIF, and fields of motion as NMD."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..inputs.atomic_model import AtomicModel
from ..inputs.text import create_text
from .maps import CHIMERAX_NOTE

MODEL_FOLDER = "model"
DOCKED_NAME = f"{MODEL_FOLDER}/docked.cif"
NOT_REFINED = "The atoms are moved, and not refined"
_CHIMERAX_MODEL = 3900  # the script's first, far from those of a session that is already open


def write_mmcif(
    path: Path,
    model: AtomicModel,
    frames: Sequence[np.ndarray],
    title: str,
    b_factors: np.ndarray | None = None,
    occupancies: np.ndarray | None = None,
    kept: np.ndarray | None = None,
) -> None:
    """A model for each of the `(n, 3)` frames, of the `(n,)` atoms that are `kept`.

    `(n,)` `b_factors` replace the atoms' own, and `occupancies` scale them. The crystal's cell and the
    assemblies are left out, as they do not hold for moved atoms.
    """
    import gemmi

    structure, first = gemmi.Structure(), gemmi.Model(1)
    for chain in model.parts:
        first.add_chain(chain)
    isotropic, atoms = gemmi.SMat33f(0, 0, 0, 0, 0, 0), 0
    for chain in first:
        for residue in chain:
            residue.subchain = residue.entity_id = ""
            for number, atom in enumerate(residue, atoms):
                atom.aniso = isotropic
                atom.b_iso = atom.b_iso if b_factors is None else round(float(b_factors[number]), 2)
                atom.occ = (
                    atom.occ if occupancies is None else round(atom.occ * float(occupancies[number]), 2)
                )
            atoms += (count := len(residue))
            for place in [] if kept is None else np.flatnonzero(~kept[atoms - count : atoms])[::-1]:
                del residue[int(place)]
        for place in reversed([place for place, residue in enumerate(chain) if not len(residue)]):
            del chain[place]
    for frame in frames:
        for site, position in zip(
            first.all(), frame[slice(None) if kept is None else kept].round(3).tolist()
        ):
            site.atom.pos = gemmi.Position(*position)
        structure.add_model(first)
    structure.name, structure.info["_struct.title"] = path.stem, title
    structure.renumber_models()
    structure.remove_empty_chains()
    structure.setup_entities()
    structure.assign_label_seq_id(True)
    groups = gemmi.MmcifOutputGroups(True, cell=False, symmetry=False, group_pdb=True, auth_all=True)
    path.parent.mkdir(exist_ok=True)
    with create_text(path) as file:
        file.write(structure.make_mmcif_document(groups).as_string() + "#\n")  # or ProDy drops the last atom


def write_nmd(path: Path, model: AtomicModel, positions: np.ndarray, fields: Sequence[np.ndarray]) -> None:
    """For the polymers' residues. Each `(n, 3)` field is the move in Å for one standard deviation.

    ProDy takes a mode as a unit vector, after a scale whose square is its variance.
    """
    residues = np.flatnonzero(model.anchors >= 0)
    atoms = model.anchors[residues]
    lines = {
        "name": [path.stem],
        "atomnames": model.atom_names[atoms],
        "resnames": model.names[residues],
        "resids": model.numbers[residues],
        "chainids": model.chains[residues],
        "coordinates": [f"{x:.3f}" for x in positions[atoms].ravel()],
    }
    for number, field in enumerate(fields, 1):
        scale = float(np.linalg.norm(field[atoms]))
        lines[f"mode {number} {scale:.3f}"] = [f"{x:.6f}" for x in field[atoms].ravel() / (scale or 1)]
    with create_text(path) as file:
        file.writelines(f"{label} {' '.join(map(str, values))}\n" for label, values in lines.items())


def write_model_script(
    path: Path, volume: str, mobile: tuple[str, float] | None, states: list[str], morphs: list[str]
) -> None:
    """For ChimeraX. `mobile` is the model that holds the RMSF, with the greatest. All but one are hidden."""
    names = [mobile[0] if mobile else Path(DOCKED_NAME).name, *states, *morphs]
    first, last = _CHIMERAX_MODEL + 1, _CHIMERAX_MODEL + len(names)
    lines = [f"# The model in its map, by aspire-ginv. {NOT_REFINED}.", CHIMERAX_NOTE]
    lines += [f"close #{_CHIMERAX_MODEL}-{last}", f"open {volume} id #{_CHIMERAX_MODEL}"]
    lines += [f"volume #{_CHIMERAX_MODEL} step 1 color #c9ced6 transparency 0.7"]
    for number, name in enumerate(names, first):
        lines.append(f"open {name} id #{number}" + " coordsets true" * (name in morphs))
    if mobile:
        lines.append(f"color bfactor #{first} palette lightgray:gold:red range 0,{mobile[1]:.1f}")
    shown = last - len(morphs) + 1 if morphs else first
    lines += [f"hide #{first}-{last} models", f"show #{shown} models", "lighting soft", "view"]
    lines += [f"coordset #{shown} loop 20 bounce true pauseFrames 3"] * bool(morphs)
    path.write_text("\n".join(lines) + "\n")
