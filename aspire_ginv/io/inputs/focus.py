"""The mask of --mask: a map from 0 to 1, laid in the particles' box where its header puts it."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from .stack import Stack
from .text import open_binary

_SAME_FIELD = 0.05  # pixel sizes are often calibrated after a mask was made
_SAME_PLACE = 0.75  # voxels: programs differ by half of one on where the centre of a box is
_FINEST = 128  # voxels across, if the box has fewer pixels: several times what the modes resolve


class _MaskFile(NamedTuple):
    """Vectors are (z, y, x)."""

    values: np.ndarray
    voxel_angstrom: np.ndarray | None  # (3,)
    start: np.ndarray  # (3,) where the first voxel lies, in voxels


def read_focus(mask: Any, stack: Stack) -> np.ndarray:
    """A file or an array to `(m, m, m)` float32, [z, y, x], which spans the stack's smallest field."""
    is_file = isinstance(mask, str | os.PathLike)
    name = focus_name(mask)
    values, voxel_angstrom, start = (
        _read_map(Path(mask)) if is_file else (np.asarray(mask), None, np.zeros(3))
    )
    shaped = values.ndim == 3 and values.dtype.kind in "biuf" and values.size > 0
    if not shaped or (not start.any() and (len(set(values.shape)) > 1 or len(values) < 4)):
        raise InputError(
            f"{name} has the shape {values.shape[::-1]} and no origin, so it cannot be rescaled to the box "
            f"of {stack.name}. Give a cubic mask, made on the map of these particles."
        )
    file = _MaskFile(values.astype(np.float32), voxel_angstrom, start)
    across = _voxels_across(name, file, stack) if is_file else np.array(values.shape, float)
    values = file.values
    if not (values.min() >= -0.1 and values.max() <= 1.1):
        raise InputError(
            f"{name} runs from {values.min():.3g} to {values.max():.3g}, and a mask runs from 0 to 1. "
            "Make one from a map with relion_mask_create."
        )
    if values.max() < 0.1:
        raise InputError(f"{name} is empty. Give a mask that is 1 where you want to look for motion.")
    return _laid_in_box(values.clip(0, 1), start, across, max(int(stack.box_px.min()), _FINEST))


def focus_name(mask: Any) -> str:
    return str(mask) if isinstance(mask, str | os.PathLike) else "The mask"


def _read_map(path: Path) -> _MaskFile:
    import mrcfile

    with open_binary(path):
        pass  # says why, if it cannot be opened
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with mrcfile.open(path, permissive=True) as file:
                values, header, voxel = file.data, file.header, np.array(file.voxel_size.item()[::-1])
        if values is None:
            raise ValueError("it is cut short, or its header is not an MRC file's")
    except (ValueError, EOFError, MemoryError, OverflowError) as error:
        raise InputError(f"{path} is no MRC map: {error}. Give --mask an .mrc file.") from None
    axes = [int(header.maps), int(header.mapr), int(header.mapc)]
    start = np.array([header.nzstart, header.nystart, header.nxstart], float)
    if values.ndim == 3 and sorted(axes) == [1, 2, 3]:
        order = [axes.index(axis) for axis in (3, 2, 1)]
        values, start = values.transpose(order), start[order]
    if not (np.isfinite(voxel) & (voxel > 0)).all():
        return _MaskFile(values, None, start)
    # As in ChimeraX, an origin comes before nstart. Unlike nstart it is always (x, y, z).
    origin = np.array(header.origin.item()[::-1])
    return _MaskFile(values, voxel, origin / voxel if np.isfinite(origin).all() and origin.any() else start)


def _voxels_across(name: str, file: _MaskFile, stack: Stack) -> np.ndarray:
    """`(3,)` how many of the mask's voxels span the particles' box."""
    shape, voxel, box = np.array(file.values.shape, float), file.voxel_angstrom, int(stack.box_px.min())
    if stack.pixel_angstrom is None or voxel is None or ((voxel == 1) & (shape == box)).all():
        if (shape != box).any():
            unknown = name if voxel is None else stack.name
            raise InputError(
                f"{name} has a box of {shape.min():.0f} voxels and {stack.name} one of {box} px, and it "
                f"cannot be rescaled, because {unknown} records no pixel size. Give a mask of {box} voxels."
            )
        return shape
    fields = stack.box_px * stack.pixel_angstrom
    # A cropped mask may come near to spanning the box, but then it is seldom a cube.
    tolerance = _SAME_FIELD if _is_unmoved(file.start, shape) and not np.ptp(shape) else 1e-3
    if (np.abs(shape * voxel / fields.min() - 1) <= tolerance).all():
        return shape
    if not file.start.any():
        pixel, box = stack.pixel_angstrom[fields.argmin()], stack.box_px[fields.argmin()]
        raise InputError(
            f"{name} spans {shape[0] * voxel[0]:.0f} Å ({shape[0]:.0f} voxels of {voxel[0]:.3g} Å) and the "
            f"box of {stack.name} spans {fields.min():.0f} Å, and it has no origin, so it cannot be "
            "rescaled. If their centres agree, use relion_image_handler "
            f"--rescale_angpix {pixel:.4g} --new_box {box}."
        )
    return fields.min() / voxel


def _is_unmoved(start: np.ndarray, shape: np.ndarray) -> bool:
    """Whether a box has its corner at 0, or its centre."""
    return not start.any() or bool((np.abs(start + shape / 2) < _SAME_PLACE).all())


def _laid_in_box(values: np.ndarray, start: np.ndarray, across: np.ndarray, most: int) -> np.ndarray:
    """On a cube of at most `most` voxels that spans the box, which is `(3,)` `across` the mask's voxels."""
    shape = np.array(values.shape)
    if (across == shape).all() and not np.ptp(shape) and _is_unmoved(start, shape):
        return values
    centre = np.rint(across) // 2
    profiles = [values.sum(axis=others, dtype=float) for others in ((1, 2), (0, 2), (0, 1))]
    middle = start + [profile @ np.arange(len(profile)) / profile.sum() for profile in profiles]
    # The map that the mask was made on had 0 at its corner or at its centre, where the molecule is.
    if (start < 0).any() and np.linalg.norm(middle) < np.linalg.norm(middle - centre):
        centre = np.zeros(3)
    size = int(np.clip(np.rint(across.max()), 4, most))
    for axis in range(3):
        step = across[axis] / size
        places = (np.arange(size) - size // 2) * step + centre[axis] - start[axis]
        width = max(step, 1)
        weights = (1 - np.abs(places[:, None] - np.arange(shape[axis])) / width).clip(0) / width
        values = np.moveaxis(np.tensordot(weights.astype(np.float32), values, (1, axis)), 0, axis)
    return np.ascontiguousarray(values.clip(0, 1))
