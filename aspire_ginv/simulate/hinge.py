"""A molecule as two rigid parts, joined by the bond that one residue's ψ torsion turns about."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..io.inputs.structures import read_structure
from .glucagon import idealised_glucagon

DEFAULT_RESIDUE = 19
_PAST_THE_BOND = ("O", "OXT")  # the hinge residue's own atoms that turn with ψ


@dataclass(frozen=True)
class Hinge:
    """`atoms_angstrom` is `(atoms, 3)`, with the origin on the bond. `moving` is an `(atoms,)` mask,
    and `axis` the `(3,)` unit vector from CA to C."""

    atoms_angstrom: np.ndarray
    moving: np.ndarray
    axis: np.ndarray

    def turns(self, torsion_deg: np.ndarray) -> np.ndarray:
        """`(n, 3, 3)` rotations of the moving part that add `torsion_deg` to ψ."""
        return Rotation.from_rotvec(np.outer(np.radians(torsion_deg), self.axis)).as_matrix()

    def conformations(self, torsion_deg: np.ndarray, recentre: bool = True) -> np.ndarray:
        """`(n, atoms, 3)` positions in Å, about each set's own mean or else the unturned set's."""
        atoms = np.tile(self.atoms_angstrom, (len(torsion_deg), 1, 1))
        atoms[:, self.moving] = self.atoms_angstrom[self.moving] @ self.turns(torsion_deg).swapaxes(1, 2)
        return atoms - (atoms if recentre else self.atoms_angstrom).mean(axis=-2, keepdims=True)


def load_hinge(structure: str | Path | None, residue: int) -> Hinge:
    """The heavy atoms of a PDB or mmCIF file's first model, or of the idealised Glucagon.

    The hinge is in the first chain that has an amino acid numbered `residue`. The rest of that
    chain turns; other chains and ligands stay. Waters and alternative locations are dropped.
    """
    ligands: list[np.ndarray]
    if structure is None:
        name, chains, ligands = "The idealised Glucagon", [list(enumerate(idealised_glucagon(), 1))], []
    else:
        name = str(structure)
        chains, ligands = _read_chains(Path(structure))
    # The last residue of a chain has nothing to turn.
    hinges = [
        (chain, place)
        for chain in chains
        for place, (_, atoms) in enumerate(chain[:-1])
        if {"CA", "C"} <= atoms.keys()
    ]
    if not hinges:
        raise InputError(f"{name} has no protein chain with CA and C atoms, so it has no ψ torsion to turn.")
    numbers = [chain[place][0] for chain, place in hinges]
    if residue not in numbers:
        raise InputError(
            f"{name} has no amino acid numbered {residue} with CA and C atoms and more chain after it. "
            f"Choose a residue that has, between {min(numbers)} and {max(numbers)}."
        )
    hinged, hinge_place = hinges[numbers.index(residue)]
    positions, moving = list(ligands), [False] * len(ligands)
    for chain in chains:
        for place, (_, atoms) in enumerate(chain):
            positions += atoms.values()
            moving += [
                chain is hinged and (place > hinge_place or (place == hinge_place and atom in _PAST_THE_BOND))
                for atom in atoms
            ]
    pivot = hinged[hinge_place][1]
    bond = pivot["C"] - pivot["CA"]
    if not bond.any():
        raise InputError(f"{name}: CA and C of residue {residue} are at one place. Choose another residue.")
    return Hinge(np.array(positions) - pivot["C"], np.array(moving), bond / np.linalg.norm(bond))


def _read_chains(path: Path) -> tuple[list[list[tuple[int, dict[str, np.ndarray]]]], list[np.ndarray]]:
    """Each polymer as (residue number, atoms by name), and the atoms outside any polymer."""
    import gemmi

    structure = read_structure(path)
    structure.remove_hydrogens()
    chains, ligands = [], []
    for chain in structure[0]:
        polymer = []
        for residue in chain:
            atoms = {atom.name: np.array(atom.pos.tolist()) for atom in residue}
            if residue.entity_type == gemmi.EntityType.Polymer:
                polymer.append((residue.seqid.num or 0, atoms))
            else:
                ligands += list(atoms.values())
        chains.append(polymer)
    return chains, ligands
