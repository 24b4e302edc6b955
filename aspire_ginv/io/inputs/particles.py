"""Particles from any supported file: the table is read, its stacks are found, and both are checked."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from .cryosparc.global_ctf import aberration_columns
from .cryosparc.job import cryosparc_symmetry
from .file_stack import FileStack
from .formats import open_table_and_stacks
from .optics import read_ctf, read_origins, read_signs
from .pixel_size import check_pixel_size, pixel_sizes
from .stack_file import StackFile
from .table import Table
from .text import open_binary
from .tilt_series import about_tilt_series

_SAMPLED_IMAGES = 32  # enough to tell a rewritten stack, without reading it all


class Particles(FileStack):
    """Images on disk with their table. Made by `read_particles`.

    Attributes:
        files: every input file, with links resolved.
        pixel_size: the Å per pixel that the user gave, or None.
        warnings: cautions about the input, in plain words.
        odd_phase_sign: 1 or -1 as cryoSPARC's odd aberrations are taken, or None if there are none.
    """

    def __init__(
        self,
        table: Table,
        stacks: list[StackFile],
        datadir: Path | None,
        working_folder: Path,
        phase_flipped: bool,
        pixel_size: float | None,
    ) -> None:
        images = _checked_images(table, stacks)
        cautions = [stack.caution for stack in stacks if stack.caution]
        table.warnings += cautions[:3] + about_tilt_series(table)
        phase_flipped = phase_flipped or table.job.phase_flipped
        pixel, zoom = pixel_sizes(table, stacks, pixel_size)
        ctf, origins = read_ctf(table, pixel is not None, phase_flipped), read_origins(table, pixel, zoom)
        rows = np.arange(len(table))
        super().__init__(str(table.files[0]), stacks, table.stack_of_row, images, rows, pixel, ctf, origins)
        self.table, self.warnings = table, table.warnings
        self.signs, self.pixel_size = read_signs(table), pixel_size
        undocumented = table.records is not None and ctf is not None and ctf.odd_zernike is not None
        self.odd_phase_sign = 1 if undocumented else None
        self.symmetry, self.diameter_angstrom = table.job.symmetry, table.job.diameter_angstrom
        self.table_files = [path.absolute() for path in table.files]
        self.datadir, self.working_folder, self.phase_flipped = datadir, working_folder, phase_flipped
        self.files = list(dict.fromkeys(p.resolve() for p in [*table.files, *(s.path for s in stacks)]))

    def __repr__(self) -> str:
        return f"<{len(self):,} particles of {self.name}>"

    def symmetry_given(self, name: str | None) -> str | None:
        from_cryosparc = self.table.records is not None
        return cryosparc_symmetry(name) if name and from_cryosparc else super().symmetry_given(name)

    def set_odd_phase_sign(self, sign: int) -> None:
        """In the CTF, and in the columns that are written for RELION."""
        if self.ctf is None or self.ctf.odd_zernike is None or self.odd_phase_sign != -sign:
            return
        self.odd_phase_sign, self.ctf = sign, replace(self.ctf, odd_zernike=-self.ctf.odd_zernike)
        with np.errstate(all="ignore"):  # rows without a CTF may hold anything
            self.table.relion |= aberration_columns(self.table.columns, sign)

    def columns(self) -> dict[str, np.ndarray]:
        """`(n,)` values of each column, optics included: numbers, or an object array of `str`."""
        return dict(self.table.columns)

    def fingerprint(self) -> str:
        """A digest that changes when an input does. It reads the tables and a sample of the images."""
        facts = (self.phase_flipped, self.pixel_size, self.symmetry, self.diameter_angstrom)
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
    pixel_size: float | None = None,
) -> Particles:
    """Open an MRC or NumPy stack, a STAR file, a cryoSPARC `.cs` or `.csg` file, or a `.txt` list.

    Every header is checked, and no pixel is read until `read` is called.

    Args:
        datadir: a folder in which to look for the stacks first.
        passthrough: a `.cs` file's passthrough file, if it is not the only one beside it that fits.
        phase_flipped: the images' phases have been flipped already.
        pixel_size: Å per pixel of the stored images, in place of what the files say.
    """
    return open_particles(
        Path(path),
        None if datadir is None else Path(datadir),
        None if passthrough is None else Path(passthrough),
        phase_flipped,
        Path.cwd(),
        pixel_size,
    )


def open_particles(
    path: Path,
    datadir: Path | None,
    passthrough: Path | None,
    phase_flipped: bool,
    working_folder: Path,
    pixel_size: float | None,
) -> Particles:
    """`read_particles`, as if it were called from `working_folder`."""
    pixel_size = check_pixel_size(pixel_size)
    if datadir is not None:
        if not os.path.isdir(datadir):
            raise InputError(f"--datadir {datadir} is not a folder. Give the folder that holds the stacks.")
        datadir = datadir.absolute()
    table, stacks = open_table_and_stacks(path, datadir, passthrough, working_folder)
    return Particles(table, stacks, datadir, working_folder, bool(phase_flipped), pixel_size)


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
