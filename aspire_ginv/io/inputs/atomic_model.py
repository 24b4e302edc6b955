"""The atomic model of --model, as arrays by atom and by residue."""

from __future__ import annotations

import string
from collections.abc import Iterable, Iterator
from itertools import count, product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from .structures import parse_structure

if TYPE_CHECKING:
    import gemmi

_WATERS = {"HOH", "DOD", "WAT", "H2O", "SOL", "TIP", "TIP3", "SPC"}
_BACKBONES = ("CA", "N"), ("C4'", "O3'")  # the atom that stands for a residue, and one that no ligand has too
_CONTACT_ANGSTROM = 2.5  # nearer than any two atoms that are not bonded
_OVERLAPPING = 0.2  # of the atoms in such contact. Neighbours have next to none, and a rough copy most
_FARTHEST_ANGSTROM = 1e5


class AtomicModel:
    """Every atom of some chains, in their order.

    Attributes:
        positions: `(n, 3)` x, y, z in Å.
        weights: `(n,)` electrons scattered, in carbons. Hydrogens and waters have none, and alternative
            locations share one atom's.
        atom_names, residue_of: `(n,)`.
        chains, numbers, codes, names: `(r,)` of each residue, with its insertion code.
        anchors: `(r,)` the Cα or C4′ of each residue of a polymer, and -1 for any other.
    """

    def __init__(self, chains: Iterable[gemmi.Chain]) -> None:
        self.parts = list(chains)
        residues = [(chain.name, residue) for chain in self.parts for residue in chain]
        atoms = [(row, atom) for row, (_, residue) in enumerate(residues) for atom in residue]
        self.chains = np.array([name for name, _ in residues], str)
        self.numbers = np.array([residue.seqid.num or 0 for _, residue in residues], int)
        self.codes = np.array([residue.seqid.icode.strip() for _, residue in residues], str)
        self.names = np.array([residue.name for _, residue in residues], str)
        self.residue_of = np.array([row for row, _ in atoms], int)
        self.atom_names = np.array([atom.name for _, atom in atoms], str)
        self.positions = np.array([atom.pos.tolist() for _, atom in atoms]).reshape(-1, 3)
        self.weights = np.array([_scattering(atom) for _, atom in atoms])
        self.weights[np.isin(self.names, list(_WATERS))[self.residue_of]] = 0
        self.anchors = self._find_anchors()

    @property
    def masses(self) -> np.ndarray:
        """`(r,)` the weight of each residue."""
        return np.bincount(self.residue_of, self.weights, len(self.names))

    @property
    def labels(self) -> np.ndarray:
        """`(r,)` each number with its insertion code."""
        return np.char.add(self.numbers.astype(str), self.codes)

    @property
    def chain_of(self) -> np.ndarray:
        """`(n,)` each atom's place in `parts`."""
        return np.repeat(np.arange(len(self.parts)), [len(part) for part in self.parts])[self.residue_of]

    def by_residue(self, values: np.ndarray) -> np.ndarray:
        """`(r, …)` weighted means of `(n, …)` values. A water has 0."""
        shares = self.weights / self.masses.clip(1e-9)[self.residue_of]
        columns = [np.bincount(self.residue_of, shares * own, len(self.names)) for own in _columns(values)]
        return np.transpose(columns).reshape(len(self.names), *values.shape[1:])

    def with_copies(self, chains: Iterable[int], positions: np.ndarray) -> AtomicModel:
        """With these chains once more, under new names, and all atoms at new `positions`."""
        model = AtomicModel(_renamed([*self.parts, *(self.parts[chain] for chain in chains)]))
        model.positions = positions
        return model

    def _find_anchors(self) -> np.ndarray:
        def first(name: str) -> np.ndarray:
            places, atoms = np.full(len(self.names), -1), np.flatnonzero(self.atom_names == name)[::-1]
            places[self.residue_of[atoms]] = atoms
            return places

        anchors, alone = np.full(len(self.names), -1), np.bincount(self.residue_of) == 1
        for name, other in _BACKBONES:
            anchors = np.where(first(other) >= 0, np.maximum(anchors, first(name)), anchors)
        for name in ("CA", "P"):  # a trace has no other atoms, and calcium is named for its atom
            anchors = np.where(alone & (self.names != name), np.maximum(anchors, first(name)), anchors)
        # A nucleotide or an amino acid with no neighbour in the sequence is a ligand.
        linked = (anchors[1:] >= 0) & (anchors[:-1] >= 0) & (self.chains[1:] == self.chains[:-1])
        steps = np.linalg.norm(np.diff(self.positions[anchors], axis=0), axis=1)
        linked &= (steps < 10) & (np.diff(self.numbers) <= 1) | (steps < 4.5)
        return np.where(np.r_[linked, False] | np.r_[False, linked], anchors, -1)


def read_model(path: Path) -> list[AtomicModel]:
    """The file's first assembly, where that is not just its atoms; and then its atoms as they stand.

    Of an ensemble, the first model is taken. Models that lie side by side are the pieces of one assembly.
    """
    import gemmi

    structure = parse_structure(path)
    own = AtomicModel(_by_segment(structure[0]) if len(structure) else [])
    if not own.weights.any():
        raise InputError(f"{path} holds no atoms other than water. Give a PDB or mmCIF file of a molecule.")
    if not (np.abs(own.positions) < _FARTHEST_ANGSTROM).all():
        raise InputError(f"{path} has coordinates that are NaN or out of all range. Export it again.")
    if len(structure) > 1 and _lie_apart(own, AtomicModel(structure[1])):
        return [AtomicModel(_renamed(chain for model in structure for chain in _by_segment(model))), own]
    if structure.assemblies:
        naming = gemmi.HowToNameCopiedChain.Short
        assembly = AtomicModel(
            _by_segment(gemmi.make_assembly(structure.assemblies[0], structure[0], naming))
        )
        if assembly.weights.any() and len(assembly.weights) != len(own.weights):
            return [assembly, own]
    return [own]


def overlaps(positions: np.ndarray, others: np.ndarray) -> bool:
    """Whether `(n, 3)` atoms take the same place as some of the `(m, 3)` others."""
    from scipy.spatial import KDTree

    some = positions[:: 1 + len(positions) // 500]
    near = ((others > some.min(axis=0) - 3) & (others < some.max(axis=0) + 3)).all(axis=1)
    distances = KDTree(others[near]).query(some, distance_upper_bound=_CONTACT_ANGSTROM)[0]
    return bool(np.isfinite(distances).mean() > _OVERLAPPING)


def _lie_apart(first: AtomicModel, second: AtomicModel) -> bool:
    """Members of an ensemble share their centre, however much they differ."""
    a, b = (model.positions[model.weights > 0] for model in (first, second))
    if not len(b) or overlaps(b, a):
        return False
    return bool(np.linalg.norm(a.mean(axis=0) - b.mean(axis=0)) > 0.5 * np.linalg.norm(a.std(axis=0)))


def _columns(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1).T


def _scattering(atom: gemmi.Atom) -> float:
    """Heavier atoms scatter electrons little more, and a Cα with no element may have been read as calcium."""
    number = atom.element.atomic_number
    weight = 0.0 if number == 1 else 1.8 if number > 10 and atom.name != "CA" else 1.0
    return weight * (min(max(atom.occ, 0.01), 1) if atom.has_altloc() else 1)


def _by_segment(model: gemmi.Model) -> list[gemmi.Chain]:
    """A chain that has no name, or whose segments repeat its numbers, becomes a chain for each segment."""
    import gemmi

    chains = []
    for chain in model:
        places = {(residue.segment, str(residue.seqid)) for residue in chain if residue.name not in _WATERS}
        if chain.name.strip() and len(places) == len({number for _, number in places}):
            chains.append(chain.clone())
            continue
        segments: dict[str, gemmi.Chain] = {}
        for residue in chain:
            name = residue.segment.strip() or chain.name.strip()
            segments.setdefault(name, gemmi.Chain(name)).add_residue(residue)
        chains += segments.values()
    return _renamed(chain for chain in chains if len(chain))


def _renamed(chains: Iterable[gemmi.Chain]) -> list[gemmi.Chain]:
    """Copies, in which a name that is blank or was met before gives way to the first that is free."""
    copies = [chain.clone() for chain in chains]
    taken, seen = {chain.name for chain in copies}, {""}
    free = (name for name in _chain_names() if name not in taken)
    for chain in copies:
        if chain.name in seen:
            chain.name = next(free)
        seen.add(chain.name)
    return copies


def _chain_names() -> Iterator[str]:
    letters = string.ascii_uppercase + string.ascii_lowercase
    return ("".join(name) for length in count(1) for name in product(letters, repeat=length))
