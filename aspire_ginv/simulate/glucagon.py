"""An idealised Glucagon: one straight α-helix, built from the sequence with textbook geometry.

It has the 246 heavy atoms of the hormone, but it is not an experimental structure.
"""

from __future__ import annotations

import numpy as np

SEQUENCE = "HSQGTFTSDYSKYLDSRRAQDFVQWLMNT"
_PHI_DEG, _PSI_DEG = -60.0, -45.0

# Each entry continues a path of three atoms by one: (path and new atom, bond in Å, angle°, dihedral°).
_Step = tuple[str, float, float, float]
_GAMMA: _Step = ("N CA CB CG", 1.52, 114, -70)
_RING_GAMMA: _Step = ("N CA CB CG", 1.50, 114, 180)
_DELTA: _Step = ("CA CB CG CD", 1.52, 112, 180)
_BENZENE: list[_Step] = [
    _RING_GAMMA,
    ("CA CB CG CD1", 1.39, 120, 80),
    ("CA CB CG CD2", 1.39, 120, -100),
    ("CB CG CD1 CE1", 1.39, 120, 180),
    ("CB CG CD2 CE2", 1.39, 120, 180),
    ("CG CD1 CE1 CZ", 1.39, 120, 0),
]
_BEYOND_BETA: dict[str, list[_Step]] = {
    "A": [],
    "D": [_GAMMA, ("CA CB CG OD1", 1.25, 119, -15), ("CA CB CG OD2", 1.25, 119, 165)],
    "F": _BENZENE,
    "H": [
        _RING_GAMMA,
        ("CA CB CG ND1", 1.38, 123, 80),
        ("CA CB CG CD2", 1.36, 131, -100),
        ("CB CG ND1 CE1", 1.32, 109, 180),
        ("CB CG CD2 NE2", 1.37, 107, 180),
    ],
    "K": [_GAMMA, _DELTA, ("CB CG CD CE", 1.52, 112, 180), ("CG CD CE NZ", 1.49, 112, 180)],
    "L": [_GAMMA, ("CA CB CG CD1", 1.52, 111, 170), ("CA CB CG CD2", 1.52, 111, -68)],
    "M": [_GAMMA, ("CA CB CG SD", 1.81, 113, 180), ("CB CG SD CE", 1.79, 101, 75)],
    "N": [_GAMMA, ("CA CB CG OD1", 1.23, 121, -20), ("CA CB CG ND2", 1.33, 116, 160)],
    "Q": [_GAMMA, _DELTA, ("CB CG CD OE1", 1.23, 121, -25), ("CB CG CD NE2", 1.33, 116, 155)],
    "R": [
        ("N CA CB CG", 1.52, 114, 180),
        _DELTA,
        ("CB CG CD NE", 1.46, 112, 180),
        ("CG CD NE CZ", 1.33, 124, 180),
        ("CD NE CZ NH1", 1.33, 120, 0),
        ("CD NE CZ NH2", 1.33, 120, 180),
    ],
    "S": [("N CA CB OG", 1.42, 111, -65)],
    "T": [("N CA CB OG1", 1.43, 110, -60), ("N CA CB CG2", 1.52, 111, 180)],
    "V": [("N CA CB CG1", 1.52, 111, 172), ("N CA CB CG2", 1.52, 111, -65)],
    "W": [
        _RING_GAMMA,
        ("CA CB CG CD1", 1.37, 127, 85),
        ("CA CB CG CD2", 1.43, 127, -95),
        ("CB CG CD1 NE1", 1.37, 110, 180),
        ("CB CG CD2 CE2", 1.41, 107, 180),
        ("CB CG CD2 CE3", 1.40, 134, 0),
        ("CG CD2 CE2 CZ2", 1.39, 122, 180),
        ("CG CD2 CE3 CZ3", 1.39, 119, 180),
        ("CD2 CE2 CZ2 CH2", 1.37, 118, 0),
    ],
    "Y": [*_BENZENE, ("CD1 CE1 CZ OH", 1.38, 120, 180)],
}


def idealised_glucagon() -> list[dict[str, np.ndarray]]:
    """For each residue in order, the `(3,)` position in Å of each heavy atom, by its PDB name."""
    nitrogen, alpha = np.zeros(3), np.array([1.458, 0, 0])
    carbon = _place(np.array([0.0, 1, 0]), nitrogen, alpha, 1.525, 111, _PHI_DEG)
    residues = []
    for letter in SEQUENCE:
        atoms = {"N": nitrogen, "CA": alpha, "C": carbon}
        steps: list[_Step] = [("N CA C O", 1.231, 120.5, _PSI_DEG + 180)]
        if letter != "G":
            steps += [("C N CA CB", 1.53, 110.5, -122.5), *_BEYOND_BETA[letter]]
        for names, bond_angstrom, angle_deg, dihedral_deg in steps:
            a, b, c, new = names.split()
            atoms[new] = _place(atoms[a], atoms[b], atoms[c], bond_angstrom, angle_deg, dihedral_deg)
        residues.append(atoms)
        nitrogen = _place(atoms["N"], atoms["CA"], atoms["C"], 1.329, 116.2, _PSI_DEG)
        alpha = _place(atoms["CA"], atoms["C"], nitrogen, 1.458, 121.7, 180)
        carbon = _place(atoms["C"], nitrogen, alpha, 1.525, 111, _PHI_DEG)
    last = residues[-1]
    last["OXT"] = _place(last["N"], last["CA"], last["C"], 1.25, 117, _PSI_DEG)
    return _lay_flat(residues)


def _place(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, bond_angstrom: float, angle_deg: float, dihedral_deg: float
) -> np.ndarray:
    """The atom d with the given bond c-d, angle b-c-d and dihedral a-b-c-d."""
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    angle, dihedral = np.radians([angle_deg, dihedral_deg])
    across = np.cos(dihedral) * np.cross(normal, along) + np.sin(dihedral) * normal
    return c + bond_angstrom * (np.sin(angle) * across - np.cos(angle) * along)


def _lay_flat(residues: list[dict[str, np.ndarray]]) -> list[dict[str, np.ndarray]]:
    """Put the helix along x, rolled so that a view along z looks down residue 19's hinge most nearly."""
    trace = np.array([atoms["CA"] for atoms in residues])
    x = trace[-4:].mean(axis=0) - trace[:4].mean(axis=0)
    x /= np.linalg.norm(x)
    y = np.cross(residues[18]["C"] - residues[18]["CA"], x)
    y /= np.linalg.norm(y)
    frame = np.array([x, y, np.cross(x, y)])
    return [{name: frame @ position for name, position in atoms.items()} for atoms in residues]
