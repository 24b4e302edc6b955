"""The header of a NumPy file, checked against the file's size. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .text import open_binary

_HEADER_LIMIT_BYTES = 1 << 20  # cryoSPARC's headers can be longer than NumPy's default limit


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    offset_bytes: int


def read_npy_header(path: Path) -> NpyHeader:
    with open_binary(path) as file:
        size = os.fstat(file.fileno()).st_size
        start = io.BytesIO(file.read(_HEADER_LIMIT_BYTES))
    if start.getvalue()[1:6] == b"CSDAT":
        raise InputError(
            f"{path} is in cryoSPARC's compressed format. Export the particles from cryoSPARC, or convert "
            "the file with cryosparc-tools: Dataset.load(old).save(new, format=NUMPY_FORMAT)."
        )
    formats = np.lib.format
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            old = formats.read_magic(start) == (1, 0)
            read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
            shape, fortran_order, dtype = read(start, max_header_size=_HEADER_LIMIT_BYTES)  # type: ignore
    except Exception:  # NumPy passes on whatever Python's own parser raises
        raise InputError(
            f"{path} does not start with a whole NumPy header. Check its format, or copy it again."
        ) from None
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded. Save a plain array.")
    if min(shape, default=0) < 0:
        raise InputError(f"{path} has a damaged header, which gives the shape {shape}. Copy it again.")
    check_size(path, start.tell() + math.prod(shape) * dtype.itemsize, size, f"an array of shape {shape}")
    return NpyHeader(tuple(map(int, shape)), fortran_order, dtype, start.tell())


def check_size(path: Path, needed_bytes: int, size_bytes: int, claim: str) -> None:
    """Refuse a file whose header claims more than it holds."""
    if needed_bytes > size_bytes:
        raise InputError(
            f"{path} is cut short, or its header is damaged: the header claims {claim}, which takes "
            f"{needed_bytes:,} bytes, and the file has {size_bytes:,}. Copy or write it again."
        )
