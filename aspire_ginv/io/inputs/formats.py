"""From a file of any supported kind to its table and its stacks."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...labels import factorize
from .cistem import POSITION, cistem_table
from .cryosparc.particle_table import read_cryosparc_table
from .foreign import refuse_foreign
from .locate import locate_companion, locate_stacks
from .relion.job import DATA_FILE, job_facts, read_relion_job, single_values
from .relion.particle_table import read_relion_table
from .relion.star import read_star, unquote
from .stack_file import StackFile, micrograph_error, open_stack_file
from .table import Table
from .text import open_binary, text_lines

_STACK_SUFFIXES = (".mrcs", ".mrc", ".npy", ".st", ".map")
_CRYOSPARC_SUFFIXES = (".cs", ".csg")


def open_table_and_stacks(
    path: Path, datadir: Path | None, passthrough: Path | None, working_folder: Path
) -> tuple[Table, list[StackFile]]:
    suffix = _known_suffix(path)
    if passthrough is not None and suffix not in _CRYOSPARC_SUFFIXES:
        raise InputError(f"--passthrough goes with a .cs file, and {path} is not one. Leave it out.")
    if suffix in _STACK_SUFFIXES:
        return _read_bare_stack(path, datadir)
    if suffix == ".txt":
        return _read_list(path, datadir, working_folder)
    table = _read_any_star(path, datadir) if suffix == ".star" else read_cryosparc_table(path, passthrough)

    def where(stack: int) -> str:
        return table.where((table.stack_of_row == stack).argmax())

    paths = locate_stacks(table.stack_names, table.files[0], datadir, working_folder, where, table.warnings)
    return table, [_open_stack(stack, path) for stack in paths]


def _known_suffix(path: Path) -> str:
    with open_binary(path):
        pass  # a missing file is a likelier mistake than a wrong suffix, so say that first
    for suffix in (path.suffix.lower(), path.resolve().suffix.lower()):
        if suffix in (".star", ".txt", *_CRYOSPARC_SUFFIXES, *_STACK_SUFFIXES):
            return suffix
    refuse_foreign(path)
    raise InputError(
        f"{path} is of no known kind. Give particles as .mrcs, .mrc, .star, .cs, .csg, .txt or .npy."
    )


def _open_stack(path: Path, table: Path | None) -> StackFile:
    try:
        return open_stack_file(path)
    except InputError:
        refuse_foreign(path, table)  # whose header, taken for an MRC file's, gives a false cause
        raise


def _read_any_star(path: Path, datadir: Path | None) -> Table:
    """RELION's table of particles, or the optimiser file that names one, or cisTEM's table."""
    blocks = read_star(path)
    if not any("rlnImageName" in block.labels for block in blocks):
        if block := next((block for block in blocks if POSITION in block.labels), None):
            return cistem_table(path, block, datadir)
        if DATA_FILE in (optimiser := single_values(blocks)):
            table = read_relion_table(locate_companion(optimiser[DATA_FILE], path))
            table.job = job_facts(optimiser, table.files[0], table.warnings)
            table.files.append(path)
            return table
    table = read_relion_table(path, blocks)
    table.job = read_relion_job(path, table.warnings)
    return table


def _read_bare_stack(path: Path, datadir: Path | None) -> tuple[Table, list[StackFile]]:
    stack = _open_stack(path.absolute(), None)
    if stack.count == 1 and stack.box_px >= 512:
        raise micrograph_error(path, 1, stack.box_px, stack.box_px)
    table = _whole_stacks(path, [path.name], [stack], np.zeros(1, int))
    if datadir is not None:
        table.warnings.append(f"--datadir had no effect, since {path} holds the images itself.")
    return table, [stack]


def _read_list(path: Path, datadir: Path | None, working_folder: Path) -> tuple[Table, list[StackFile]]:
    lines = [(number, unquote(line)) for number, line in text_lines(path) if line and line[0] != "#"]
    if not lines:
        raise InputError(f"{path} lists no stacks. Give the path of one stack on each line.")
    names, listed = factorize(name.removeprefix(">") for _, name in lines)
    warnings = [f"{path} lists a stack more than once."] if len(names) < len(lines) else []

    def where(stack: int) -> str:
        return f"{path}, line {lines[(listed == stack).argmax()][0]}"

    paths = locate_stacks(names, path, datadir, working_folder, where, warnings)
    stacks = [_open_stack(stack, path) for stack in paths]
    table = _whole_stacks(path, names, stacks, listed)
    table.warnings += warnings
    return table, stacks


def _whole_stacks(path: Path, names: list[str], stacks: list[StackFile], listed: np.ndarray) -> Table:
    """A table of every image of the `listed` stacks."""
    counts = [stacks[i].count for i in listed]
    return Table([path], names, np.repeat(listed, counts), np.concatenate([np.arange(c) for c in counts]))
