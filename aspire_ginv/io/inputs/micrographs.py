"""The micrograph that each particle came from, and the filament that a helical segment lies on."""

from __future__ import annotations

import numpy as np

from ...labels import factorize
from .particles import Particles
from .source import PosedSource
from .stack import Stack
from .table import as_numbers

_MICROGRAPH_COLUMNS = ("rlnMicrographName", "location/micrograph_uid", "cisTEMOriginalImageFilename")
_FILAMENT_COLUMNS = ("rlnHelicalTubeID", "filament/filament_uid")
_MANY = 10  # so many files or CTFs are the micrographs' own, and fewer may be classes or sessions
_FEWEST_SHARING = 3  # images to a CTF, on average, or it was fitted to each particle


def recorded_columns(stack: Stack) -> dict[str, np.ndarray]:
    """`(n,)` under the input's own names, and under RELION's."""
    if isinstance(stack, Particles):
        return stack.table.columns | stack.table.relion
    return stack.columns if isinstance(stack, PosedSource) else {}


def micrograph_codes(stack: Stack) -> np.ndarray | None:
    """`(n,)` integers from 0, or None if nothing tells the micrographs apart."""
    found = named_micrographs(stack)
    return None if found is None else found[1]


def named_micrographs(stack: Stack) -> tuple[list[str], np.ndarray] | None:
    """Their names, and `(n,)` each row's place among them: by a column, stack file or shared CTF."""
    columns = recorded_columns(stack)
    for label in filter(columns.__contains__, _MICROGRAPH_COLUMNS):
        if len((found := factorize(columns[label]))[0]) > 1:  # converters write one name for none
            return found
    if isinstance(stack, Particles) and _MANY <= len(stack.stacks) <= len(stack) / _FEWEST_SHARING:
        return list(stack.table.stack_names), stack.stack_of_row
    if stack.ctf is None:
        return None
    defoci = stack.ctf.defocus_u_angstrom + 1j * stack.ctf.defocus_v_angstrom
    distinct, codes = np.unique(defoci, return_inverse=True)
    if _MANY <= len(distinct) <= len(np.unique(stack.image_ids())) / _FEWEST_SHARING:
        return [f"the one of defocus {each.real:.1f} Å" for each in distinct], codes
    return None


def filament_codes(stack: Stack) -> np.ndarray | None:
    """`(n,)` integers from 0, or None unless the rows are helical segments. A row on none gets its own."""
    columns = recorded_columns(stack)
    if (tubes := next((columns[label] for label in _FILAMENT_COLUMNS if label in columns), None)) is None:
        return None
    on_one, codes = as_numbers(tubes) > 0, factorize(tubes)[1]  # 0 and -1 stand for none
    if (micrographs := micrograph_codes(stack)) is not None:  # RELION counts within each
        codes = codes + len(stack) * micrographs
    codes = np.unique(np.where(on_one, codes, -1 - np.arange(len(stack))), return_inverse=True)[1]
    return codes if codes.max() + 1 < len(stack) else None
