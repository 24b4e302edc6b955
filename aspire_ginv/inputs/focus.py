"""The mask of --mask: a map from 0 to 1 over the particles' box."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .stack import Stack
from .text import open_binary

_SAME_FIELD = 0.05  # pixel sizes are often calibrated after a mask was made


def read_focus(mask: Any, stack: Stack) -> np.ndarray:
    """A file or an array to `(m, m, m)` float32, [z, y, x], which spans the stack's smallest field."""
    if isinstance(mask, str | os.PathLike):
        name, (values, voxel_angstrom) = str(mask), _read_map(Path(mask))
    else:
        name, values, voxel_angstrom = "The mask", np.asarray(mask), None
    if values.ndim != 3 or len(set(values.shape)) > 1 or values.dtype.kind not in "biuf" or len(values) < 4:
        raise InputError(
            f"{name} has the shape {values.shape[::-1]}, so it cannot be rescaled to the box of "
            f"{stack.name}. Give a cubic mask, made on the map of these particles."
        )
    if name != "The mask":
        _check_field(name, len(values), voxel_angstrom, stack)
    values = values.astype(np.float32)
    if not (values.min() >= -0.1 and values.max() <= 1.1):
        raise InputError(
            f"{name} runs from {values.min():.3g} to {values.max():.3g}, and a mask runs from 0 to 1. "
            "Make one from a map with relion_mask_create."
        )
    if values.max() < 0.1:
        raise InputError(f"{name} is empty. Give a mask that is 1 where you want to look for motion.")
    return values.clip(0, 1)


def _read_map(path: Path) -> tuple[np.ndarray, float | None]:
    import mrcfile

    with open_binary(path):
        pass  # says why, if it cannot be opened
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with mrcfile.open(path, permissive=True) as file:
                values, header, voxel = file.data, file.header, float(file.voxel_size.x)
        if values is None:
            raise ValueError("it is cut short, or its header is not an MRC file's")
    except (ValueError, EOFError, MemoryError, OverflowError) as error:
        raise InputError(f"{path} is no MRC map: {error}. Give --mask an .mrc file.") from None
    axes = [int(header.maps), int(header.mapr), int(header.mapc)]
    if values.ndim == 3 and sorted(axes) == [1, 2, 3]:
        values = values.transpose([axes.index(axis) for axis in (3, 2, 1)])
    return values, voxel if np.isfinite(voxel) and voxel > 0 else None


def _check_field(name: str, size: int, voxel_angstrom: float | None, stack: Stack) -> None:
    box = int(stack.box_px.min())
    if stack.pixel_angstrom is None or voxel_angstrom is None or (voxel_angstrom == 1 and size == box):
        if size != box:
            unknown = name if voxel_angstrom is None else stack.name
            raise InputError(
                f"{name} has a box of {size} voxels and {stack.name} one of {box} px, and it cannot be "
                f"rescaled, because {unknown} records no pixel size. Give a mask of {box} voxels."
            )
        return
    fields = stack.box_px * stack.pixel_angstrom
    if abs(size * voxel_angstrom / fields.min() - 1) > _SAME_FIELD:
        pixel, box = stack.pixel_angstrom[fields.argmin()], stack.box_px[fields.argmin()]
        raise InputError(
            f"{name} spans {size * voxel_angstrom:.0f} Å ({size} voxels of {voxel_angstrom:.3g} Å) and the "
            f"box of {stack.name} spans {fields.min():.0f} Å, so the mask cannot be rescaled to it. If "
            f"their centres agree, use relion_image_handler --rescale_angpix {pixel:.4g} --new_box {box}."
        )
