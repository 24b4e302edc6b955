"""One MRC or NumPy file of images: where its pixels are, and reading them."""

from __future__ import annotations

import math
import os
import struct
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError, RunFault
from ...runtime.retry import may_pass, with_retries
from .npy import check_size, read_npy_header
from .stack import check_images
from .text import open_binary

MICROGRAPH_PX = 2048  # no side of a particle's box reaches this

_MRC_HEADER_BYTES = 1024
_MRC_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_MRC_OTHER_MODES = {3: "complex numbers", 4: "complex numbers", 16: "colours", 101: "4-bit movie frames"}
_IMOD_STAMP = 1146047817
_SHORTER = "it became shorter while in use"


@dataclass(frozen=True)
class StackFile:
    """`pixel_angstrom` is NaN where the header has none. `caution` is a warning about the file."""

    path: Path
    count: int
    box_px: int
    dtype: np.dtype
    offset_bytes: int
    pixel_angstrom: float = math.nan
    numpy: bool = False
    fortran_order: bool = False
    caution: str | None = None

    def read_into(self, out: np.ndarray, places: np.ndarray, images: np.ndarray) -> None:
        """Set `out[places]` to these images, counted from 0. Consecutive ones are read together.

        The file was sound when it was opened, so any failure now is the file system's, and may pass.
        """
        try:
            with_retries(lambda: self._read_once(out, places, images), lambda _: True)
        except OSError as error:
            raise RunFault(
                f"{self.path} can no longer be read: {error.strerror or error}. "
                "Repeat the command to go on, once it can."
            ) from None

    def expect(self, images: np.ndarray) -> None:
        """Ask the system to fetch these in the background, where it can. Each is asked for by itself, as
        Linux cuts a long request short."""
        if self.fortran_order or not hasattr(os, "posix_fadvise"):
            return
        length = self.box_px**2 * self.dtype.itemsize
        with suppress(OSError), open(self.path, "rb", buffering=0) as file:
            for image in images.tolist():
                os.posix_fadvise(
                    file.fileno(), self.offset_bytes + image * length, length, os.POSIX_FADV_WILLNEED
                )

    def _read_once(self, out: np.ndarray, places: np.ndarray, images: np.ndarray) -> None:
        with open(self.path, "rb") as file, np.errstate(over="ignore", invalid="ignore"):
            if self.fortran_order:  # every image is spread over the whole file
                shape = (self.count, self.box_px, self.box_px)
                if (
                    os.fstat(file.fileno()).st_size
                    < self.offset_bytes + math.prod(shape) * self.dtype.itemsize
                ):
                    raise OSError(_SHORTER)
                out[places] = np.memmap(file, self.dtype, "r", self.offset_bytes, shape, "F")[images]
                return
            breaks = np.flatnonzero((np.diff(images) != 1) | (np.diff(places) != 1)) + 1
            for start, stop in zip([0, *breaks], [*breaks, len(images)]):
                target = out[places[start] : places[start] + stop - start]
                raw = target if self.dtype == out.dtype else np.empty(target.shape, self.dtype)
                file.seek(self.offset_bytes + int(images[start]) * raw[0].nbytes)
                if file.readinto(raw.view(np.uint8)) != raw.nbytes:  # type: ignore[arg-type]
                    raise OSError(_SHORTER)
                if raw is not target:
                    _copy_pixels(raw, target)


def _copy_pixels(raw: np.ndarray, target: np.ndarray) -> None:
    """Both are contiguous."""
    if (raw.dtype, target.dtype) == (np.float16, np.float32):
        from .half_precision import widen  # so that only such files load the compiler

        widen(raw.view(np.uint16).ravel(), target.view(np.uint32).ravel())
    else:
        target[:] = raw


def open_stack_file(path: Path) -> StackFile:
    """Read and check the header. The format is told from the content, as links may have any name."""
    try:
        return with_retries(lambda: _open_by_content(path))
    except InputError as error:
        if may_pass(error):
            raise RunFault(*error.args) from None
        raise


def _open_by_content(path: Path) -> StackFile:
    with open_binary(path) as file:
        header, size = file.read(_MRC_HEADER_BYTES), os.fstat(file.fileno()).st_size
    if header.startswith((b"\x1f\x8b\x08", b"BZh")):
        raise InputError(f"{path} is compressed. Unpack it first.")
    if not (header.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy"):
        return _open_mrc(path, header, size)
    shape, fortran_order, dtype, offset = read_npy_header(path)
    check_images(str(path), shape, dtype)
    _refuse_micrographs(path, *shape)
    return StackFile(path, shape[0], shape[1], dtype, offset, numpy=True, fortran_order=fortran_order)


def _open_mrc(path: Path, header: bytes, size: int) -> StackFile:
    if len(header) < _MRC_HEADER_BYTES:
        raise InputError(
            f"{path} is cut short: it has {size} bytes, and an MRC header alone has 1024. Copy it again."
        )
    # Machine stamps are often missing or wrong. Read in the wrong order, the sizes come out huge.
    order = min("<>", key=lambda order: sum(struct.unpack_from(f"{order}2I", header)))
    words = struct.unpack(f"{order}256i", header)
    nx, ny, count, mode = words[:4]
    space_group, extended_bytes = words[22:24]
    if mode in _MRC_OTHER_MODES:
        raise InputError(
            f"{path} holds {_MRC_OTHER_MODES[mode]} (MRC mode {mode}). Give a stack of extracted particles."
        )
    if mode not in _MRC_TYPES or min(nx, ny) < 1 or min(count, extended_bytes) < 0:
        raise InputError(
            f"{path} is not an MRC file, or its header is damaged: it gives mode {mode}, {count} images of "
            f"{nx} x {ny} px and {extended_bytes} more bytes of header. Check the format, or copy it again."
        )
    unsigned_bytes = mode == 0 and words[38] == _IMOD_STAMP and not words[39] & 1
    dtype = np.dtype("u1" if unsigned_bytes else order + _MRC_TYPES[mode])
    offset, image_bytes = _MRC_HEADER_BYTES + extended_bytes, nx * ny * dtype.itemsize
    check_size(path, offset + count * image_bytes, size, f"{count:,} images of {nx} x {ny} px")
    _refuse_micrographs(path, count, ny, nx)
    check_images(str(path), (count, ny, nx), dtype)
    if 401 <= space_group <= 630 and 1 < words[9] == nx < count:
        raise InputError(f"{path} is a stack of volumes, as in tomography. Give 2D particle images.")

    caution = None
    if spare := size - offset - count * image_bytes:
        caution = (
            f"{path} has {spare:,} bytes more than the {count:,} images that its header declares. "
            "They were not read; check that the header is right."
        )
    elif count == nx and space_group == 1 and path.suffix.lower() != ".mrcs":
        caution = f"{path} may be a 3D map: it is a cube of {nx} px. Its sections were read as particles."
    (cell_angstrom,) = struct.unpack_from(f"{order}f", header, 40)
    pixel = cell_angstrom / (words[7] if words[7] > 0 else nx)
    pixel = pixel if 1e-3 < pixel < 1e4 else math.nan
    return StackFile(path, count, nx, dtype, offset, pixel, caution=caution)


def _refuse_micrographs(path: Path, count: int, ny: int, nx: int) -> None:
    if max(nx, ny) >= MICROGRAPH_PX or (nx != ny and min(nx, ny) >= 512):
        raise micrograph_error(path, count, ny, nx)


def micrograph_error(path: Path, count: int, ny: int, nx: int) -> InputError:
    kind = "a micrograph" if count == 1 else f"a movie or {count} micrographs"
    return InputError(
        f"{path} looks like {kind} of {nx} x {ny} px, not a stack of particles, whose boxes are square "
        f"and under {MICROGRAPH_PX} px. Pick and extract the particles first."
    )
