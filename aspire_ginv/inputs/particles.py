"""Particles from any supported file: the table is read, its stacks are found, and both are checked."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..labels import factorize
from .cryosparc.job import cryosparc_symmetry, read_cryosparc_job
from .cryosparc.particle_table import read_cryosparc_table
from .file_stack import FileStack
from .locate import locate_stacks
from .optics import pixel_sizes, read_ctf, read_origins
from .relion.job import read_relion_job
from .relion.particle_table import read_relion_table
from .relion.star import unquote
from .stack_file import StackFile, micrograph_error, open_stack_file
from .table import Table
from .text import open_binary, text_lines

_STACK_SUFFIXES = (".mrcs", ".mrc", ".npy", ".st", ".map")
_SAMPLED_IMAGES = 32


class Particles(FileStack):
    """Images on disk with their table. Made by `read_particles`.

    Attributes:
        files: every input file, with links resolved.
        warnings: cautions about the input, in plain words.
    """

    def __init__(
        self,
        table: Table,
        stacks: list[StackFile],
        datadir: Path | None,
        working_folder: Path,
        phase_flipped: bool,
    ) -> None:
        images = _checked_images(table, stacks)
        cautions = [stack.caution for stack in stacks if stack.caution]
        table.warnings += cautions[:3]
        phase_flipped = phase_flipped or table.job.phase_flipped
        pixel, zoom = pixel_sizes(table, stacks)
        ctf, origins = read_ctf(table, pixel is not None, phase_flipped), read_origins(table, pixel, zoom)
        rows = np.arange(len(table))
        super().__init__(str(table.files[0]), stacks, table.stack_of_row, images, rows, pixel, ctf, origins)
        self.table, self.warnings = table, table.warnings
        self.symmetry, self.diameter_angstrom = table.job.symmetry, table.job.diameter_angstrom
        self.table_files = [path.absolute() for path in table.files]
        self.datadir, self.working_folder, self.phase_flipped = datadir, working_folder, phase_flipped
        self.files = list(dict.fromkeys(p.resolve() for p in [*table.files, *(s.path for s in stacks)]))

    def __repr__(self) -> str:
        return f"<{len(self):,} particles of {self.name}>"

    def symmetry_given(self, name: str | None) -> str | None:
        from_cryosparc = self.table.records is not None
        return cryosparc_symmetry(name) if name and from_cryosparc else super().symmetry_given(name)

    def columns(self) -> dict[str, np.ndarray]:
        """`(n,)` values of each column, optics included: numbers, or an object array of `str`."""
        return dict(self.table.columns)

    def fingerprint(self) -> str:
        """A digest that changes when an input does. It reads the tables and a sample of the images."""
        facts = (self.phase_flipped, self.symmetry, self.diameter_angstrom)
        digest = hashlib.sha256(f"{facts} {self.pixels_digest()}".encode())
        stack_files = {stack.path for stack in self.stacks}
        for path in self.table_files:
            if path not in stack_files:
                with open_binary(path) as file:
                    while chunk := file.read(1 << 20):
                        digest.update(chunk)
        for stack in self.stacks:
            status = stack.path.stat()
            digest.update(f"{status.st_size} {status.st_mtime_ns} {stack.pixel_angstrom};".encode())
        return digest.hexdigest()

    def pixels_digest(self) -> str:
        """A digest of bytes from evenly spaced rows' images, which survives copying and moving."""
        digest = hashlib.sha256()
        for row in np.unique(np.linspace(0, len(self) - 1, _SAMPLED_IMAGES).astype(int)):
            stack = self.stacks[self.stack_of_row[row]]
            image_bytes = stack.box_px**2 * stack.dtype.itemsize
            length = min(image_bytes, 1 << 16)
            with open_binary(stack.path) as file:
                start = stack.offset_bytes + int(self.image_of_row[row]) * image_bytes
                file.seek(start + (image_bytes - length) // 2)
                digest.update(file.read(length))
        return digest.hexdigest()


def read_particles(
    path: str | os.PathLike[str],
    *,
    datadir: str | os.PathLike[str] | None = None,
    passthrough: str | os.PathLike[str] | None = None,
    phase_flipped: bool = False,
) -> Particles:
    """Open an MRC or NumPy stack, a STAR file, a cryoSPARC `.cs` file or a `.txt` list of stacks.

    Every header is checked, and no pixel is read until `read` is called.

    Args:
        datadir: a folder in which to look for the stacks first.
        passthrough: a `.cs` file's passthrough file, if it is not the only one beside it that fits.
        phase_flipped: the images' phases have been flipped already.
    """
    return open_particles(
        Path(path),
        None if datadir is None else Path(datadir),
        None if passthrough is None else Path(passthrough),
        phase_flipped,
        Path.cwd(),
    )


def open_particles(
    path: Path, datadir: Path | None, passthrough: Path | None, phase_flipped: bool, working_folder: Path
) -> Particles:
    """`read_particles`, as if it were called from `working_folder`."""
    with open_binary(path):
        pass  # a missing file is a likelier mistake than a wrong suffix, so say that first
    known = (".star", ".cs", ".txt", *_STACK_SUFFIXES)
    suffix = next((p.suffix.lower() for p in (path, path.resolve()) if p.suffix.lower() in known), None)
    if suffix is None:
        raise InputError(
            f"{path} is of no known kind. Give particles as .mrcs, .mrc, .star, .cs, .txt or .npy."
        )
    if passthrough is not None and suffix != ".cs":
        raise InputError(f"--passthrough goes with a .cs file, and {path} is not one. Leave it out.")
    if datadir is not None:
        if not os.path.isdir(datadir):
            raise InputError(f"--datadir {datadir} is not a folder. Give the folder that holds the stacks.")
        datadir = datadir.absolute()

    if suffix in _STACK_SUFFIXES:
        stacks = [stack := open_stack_file(path.absolute())]
        if stack.count == 1 and stack.box_px >= 512:
            raise micrograph_error(path, 1, stack.box_px, stack.box_px)
        table = _whole_stacks(path, [path.name], stacks, np.zeros(1, int))
        if datadir is not None:
            table.warnings.append(f"--datadir had no effect, since {path} holds the images itself.")
    elif suffix == ".txt":
        table, stacks = _read_list(path, datadir, working_folder)
    else:
        table = read_relion_table(path) if suffix == ".star" else read_cryosparc_table(path, passthrough)
        table.job = read_relion_job(path, table.warnings) if suffix == ".star" else read_cryosparc_job(path)

        def where(stack: int) -> str:
            return table.where((table.stack_of_row == stack).argmax())

        paths = locate_stacks(table.stack_names, path, datadir, working_folder, where, table.warnings)
        stacks = [open_stack_file(path) for path in paths]
    return Particles(table, stacks, datadir, working_folder, bool(phase_flipped))


def _read_list(path: Path, datadir: Path | None, working_folder: Path) -> tuple[Table, list[StackFile]]:
    lines = [(number, unquote(line)) for number, line in text_lines(path) if line and line[0] != "#"]
    if not lines:
        raise InputError(f"{path} lists no stacks. Give the path of one stack on each line.")
    names, listed = factorize(name for _, name in lines)
    warnings = [f"{path} lists a stack more than once."] if len(names) < len(lines) else []

    def where(stack: int) -> str:
        return f"{path}, line {lines[(listed == stack).argmax()][0]}"

    paths = locate_stacks(names, path, datadir, working_folder, where, warnings)
    stacks = [open_stack_file(path) for path in paths]
    table = _whole_stacks(path, names, stacks, listed)
    table.warnings += warnings
    return table, stacks


def _whole_stacks(path: Path, names: list[str], stacks: list[StackFile], listed: np.ndarray) -> Table:
    """A table of every image of the `listed` stacks."""
    counts = [stacks[i].count for i in listed]
    return Table([path], names, np.repeat(listed, counts), np.concatenate([np.arange(c) for c in counts]))


def _checked_images(table: Table, stacks: list[StackFile]) -> np.ndarray:
    counts = np.array([stack.count for stack in stacks])[table.stack_of_row]
    images = np.where((table.image_of_row < 0) & (counts == 1), 0, table.image_of_row)
    if (wrong := (images < 0) | (images >= counts)).any():
        row = wrong.argmax()
        stack = stacks[table.stack_of_row[row]]
        if images[row] < 0:
            raise InputError(
                f"{table.where(row)} does not say which of the {stack.count:,} images of {stack.path} it "
                "means. Write rlnImageName as N@stack."
            )
        raise InputError(
            f"{table.where(row)} asks for image {images[row] + 1} (counting from 1), past the end of "
            f"{stack.path}, which holds {stack.count}. Check that the table and the stack belong together; "
            "--datadir chooses another folder of stacks."
        )
    return images
