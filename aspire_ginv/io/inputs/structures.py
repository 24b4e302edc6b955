"""Point sets from `.npy` arrays and from the models of PDB and mmCIF files."""

from __future__ import annotations

import gzip
import re
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from .text import open_binary, text_lines

if TYPE_CHECKING:
    import gemmi

_PDB_SUFFIXES = (".pdb", ".ent")
_MMCIF_SUFFIXES = (".cif", ".mmcif")
_SMALLEST_IMAGE_PX = 8  # no smaller image is embedded, so a shorter last axis holds coordinates


def holds_points(path: str | Path) -> bool:
    """Whether this is a structure file, or a 3-D `.npy` array whose last axis is too short for images."""
    path = Path(path)
    if _suffix(path) != ".npy":
        return _suffix(path) in _PDB_SUFFIXES + _MMCIF_SUFFIXES
    try:
        shape = _map_array(path).shape
    except InputError:
        return False
    return len(shape) == 3 and shape[2] < _SMALLEST_IMAGE_PX


def read_points(path: str | Path) -> np.ndarray:
    """`(n, atoms, d)` finite float64 coordinates: an `.npy` array, or one set for each model of a structure.

    A structure's waters and alternative locations are left out.
    """
    path = Path(path)
    points = _read_array(path) if _suffix(path) == ".npy" else _read_models(path)
    bad = np.flatnonzero(~np.isfinite(points).all(axis=(1, 2)))
    if len(bad):
        raise InputError(
            f"{path}: point set {bad[0]} (counted from 0) has a NaN or infinite coordinate. "
            "Remove that set, or that atom from every set."
        )
    return points


def read_structure(path: Path) -> gemmi.Structure:
    """As `parse_structure`, with at least one atom and no water or alternative location."""
    structure = parse_structure(path)
    structure.remove_alternative_conformations()
    structure.remove_waters()
    if not len(structure) or not structure[0].count_atom_sites():
        raise InputError(f"{path} holds no atoms other than water. Give a PDB or mmCIF file of a molecule.")
    return structure


def parse_structure(path: Path) -> gemmi.Structure:
    """All of a PDB or mmCIF file, gzipped or not, whatever its name."""
    import gemmi

    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the path of a PDB or mmCIF file.")
    with open_binary(path) as file:
        zipped = file.read(2) == b"\x1f\x8b"
    lines = [] if zipped else [line for _, line in text_lines(path)]
    try:
        if zipped:
            lines = gzip.decompress(path.read_bytes()).decode("utf-8-sig", "replace").splitlines()
        # Gemmi takes ASCII. One character stands for one, so that PDB's columns stay in place.
        text = re.sub(r"[^\0-\x7f]", "x", "\n".join(lines).replace("\xa0", " ")) + "\n"
        if any(line[:5].lower() == "data_" for line in lines):
            blocks = gemmi.cif.read_string(text)  # a ligand's restraints may come first
            with_atoms = (block for block in blocks if block.find_values("_atom_site.Cartn_x"))
            structure = gemmi.make_structure_from_block(next(with_atoms, blocks[0]))
        else:
            structure = gemmi.read_pdb_string(text)
        structure.merge_chain_parts()
        structure.setup_entities()
    except (RuntimeError, ValueError, OSError, IndexError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read as PDB or mmCIF ({error}). Export it again.") from error
    return structure


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _map_array(path: Path) -> np.ndarray:
    """Mapping never unpickles, and refuses a header that claims more than the file holds."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}). Check the path.") from error
    except Exception as error:  # NumPy's header parser lets many kinds through
        raise InputError(
            f"{path} is not a whole .npy array of numbers ({error}). Save it again with numpy.save."
        ) from error


def _read_array(path: Path) -> np.ndarray:
    array = _map_array(path)
    if array.ndim != 3 or not array.size or array.dtype.kind not in "fiu":
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}. "
            "Point sets are real numbers of shape (sets, atoms, dimensions)."
        )
    return np.array(array, dtype=np.float64)


def _read_models(path: Path) -> np.ndarray:
    structure = read_structure(path)
    if len(structure) < 2:
        raise InputError(
            f"{path} holds one model, and each model is one point set. Give an ensemble or a trajectory."
        )
    models: list[list[list[float]]] = []
    expected: list[tuple[str, str]] = []
    for number, model in enumerate(structure, 1):
        sites = list(model.all())
        names = [(site.residue.name, site.atom.name) for site in sites]
        expected = expected or names
        if names != expected:
            raise InputError(
                f"{path}: the {len(names)} atoms of model {number} are not the {len(expected)} of the first. "
                "Every model must list the same atoms in the same order."
            )
        models.append([site.atom.pos.tolist() for site in sites])
    return np.array(models)
