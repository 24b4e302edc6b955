"""cisTEM's STAR files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...labels import factorize
from .relion.columns import star_columns
from .relion.star import Block
from .table import Table, as_numbers
from .text import excerpt

POSITION = "cisTEMPositionInStack"

_STACK = "cisTEMStackFilename"
_OWN_NAMES = {
    "rlnImagePixelSize": "cisTEMPixelSize",
    "rlnDefocusU": "cisTEMDefocus1",
    "rlnDefocusV": "cisTEMDefocus2",
    "rlnDefocusAngle": "cisTEMDefocusAngle",
    "rlnPhaseShift": "cisTEMPhaseShift",
    "rlnVoltage": "cisTEMMicroscopeVoltagekV",
    "rlnSphericalAberration": "cisTEMMicroscopeCsMM",
    "rlnAmplitudeContrast": "cisTEMAmplitudeContrast",
    "rlnAngleRot": "cisTEMAnglePhi",
    "rlnAngleTilt": "cisTEMAngleTheta",
    "rlnAnglePsi": "cisTEMAnglePsi",
    "rlnOriginXAngst": "cisTEMXShift",
    "rlnOriginYAngst": "cisTEMYShift",
    "rlnClassNumber": "cisTEMBest2DClass",
    "rlnRandomSubset": "cisTEMAssignedSubset",
}


def cistem_table(path: Path, block: Block, datadir: Path | None) -> Table:
    if not block.rows:
        raise InputError(f"{path} lists no particles: its table has no rows. Give one that does.")
    columns, n = star_columns(block), len(block.rows)
    names = [str(name) for name in columns.get(_STACK, [""] * n)]
    warnings: list[str] = []
    if not all(names):
        unnamed = _unnamed_stack(path, datadir, warnings)
        names = [name or unnamed for name in names]
    table = Table([path], *factorize(names), _images(path, columns[POSITION]), columns, warnings=warnings)
    table.own_names = _OWN_NAMES
    table.relion = {label: columns[name] for label, name in _OWN_NAMES.items() if name in columns}
    _convert(table)
    return table


def _images(path: Path, positions: np.ndarray) -> np.ndarray:
    numbers = as_numbers(positions)
    valid = (numbers >= 1) & (numbers < 1e15) & (numbers == np.floor(numbers))
    if not valid.all():
        raise InputError(
            f"{path}, row {valid.argmin() + 1}: {POSITION} is {excerpt(positions[valid.argmin()])}. "
            "Write the image's place in its stack, counting from 1."
        )
    return numbers.astype(np.int64) - 1


def _convert(table: Table) -> None:
    """Shifts have the sign opposite to RELION's. Classes and half sets that are unset are left out."""
    relion = table.relion
    for label in relion.keys() & {"rlnOriginXAngst", "rlnOriginYAngst"}:
        relion[label] = 0 - table.numbers(label)
    if "rlnClassNumber" in relion and not as_numbers(relion["rlnClassNumber"]).any():
        del relion["rlnClassNumber"]
    if "rlnRandomSubset" in relion and set(relion["rlnRandomSubset"].tolist()) != {1, 2}:
        del relion["rlnRandomSubset"]


def _unnamed_stack(path: Path, datadir: Path | None, warnings: list[str]) -> str:
    """cisTEM is given the stack apart from the table. Take the one of the same name, or the only one."""
    folders = [*([datadir] if datadir else []), path.absolute().parent, path.resolve().parent]
    for folder in folders:
        stacks = sorted(folder.glob("*.[mM][rR][cC]")) + sorted(folder.glob("*.[mM][rR][cC][sS]"))
        namesakes = [stack for stack in stacks if stack.stem in (path.stem, path.resolve().stem)]
        if len(namesakes) == 1:
            return str(namesakes[0])
        if len(stacks) == 1:
            warnings.append(f"{path} names no stack, so {stacks[0]} was read, the only one in its folder.")
            return str(stacks[0])
    raise InputError(
        f"{path} is a cisTEM table without {_STACK}. Put its stack, or a link to it, beside it as "
        f"{path.stem}.mrc."
    )
