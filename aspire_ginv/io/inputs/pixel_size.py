"""Each particle's pixel size, from the user, its table or its stack's header."""

from __future__ import annotations

from numbers import Real
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .stack_file import StackFile
from .table import Table

_LEAST_ANGSTROM, _MOST_ANGSTROM = 1e-3, 1e4  # beyond any microscope: a wrong unit, or a placeholder
_UNSET_HEADER = 1  # what many programs write where they know no pixel size


class _Scales(NamedTuple):
    """`(n,)` Å per pixel in the table and in the header, NaN where there is none, and the stored box."""

    stated: np.ndarray
    in_header: np.ndarray
    box_px: np.ndarray


def check_pixel_size(pixel_size: object) -> float | None:
    if pixel_size is None:
        return None
    number = float(pixel_size) if isinstance(pixel_size, Real) and not isinstance(pixel_size, bool) else 0
    if _LEAST_ANGSTROM < number < _MOST_ANGSTROM:
        return number
    raise InputError(
        f"pixel_size (--pixel-size) must be the stored images' Å per pixel, between {_LEAST_ANGSTROM:g} "
        f"and {_MOST_ANGSTROM:g}, not {pixel_size!r:.80}."
    )


def pixel_sizes(
    table: Table, stacks: list[StackFile], given: float | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """`(n,)` Å per stored pixel, or None, and `(n,)` stored pixels per pixel of the table."""
    if given is not None:
        return _overridden(table, given)
    scales = _Scales(
        _stated_sizes(table),
        np.array([stack.pixel_angstrom for stack in stacks])[table.stack_of_row],
        np.array([stack.box_px for stack in stacks])[table.stack_of_row],
    )
    zoom = _zoom_since_table(table, stacks, scales)
    pixel = np.where(np.isfinite(scales.stated), scales.stated / zoom, scales.in_header)
    _compare_with_headers(table, stacks, scales, pixel)
    return (pixel if _all_known(table, stacks, scales, pixel) else None), zoom


def _stated_sizes(table: Table) -> np.ndarray:
    with np.errstate(all="ignore"):
        stated = table.numbers("rlnImagePixelSize")
        if not (stated > 0).all():
            old = 1e4 * table.numbers("rlnDetectorPixelSize") / table.numbers("rlnMagnification")
            stated = np.where(stated > 0, stated, old)
        return np.where((stated > _LEAST_ANGSTROM) & (stated < _MOST_ANGSTROM), stated, np.nan)


def _overridden(table: Table, given: float) -> tuple[np.ndarray, np.ndarray]:
    stated = _stated_sizes(table)
    known = stated[np.isfinite(stated)]
    if len(known) and known.max() > 1.01 * known.min():
        table.warnings.append(
            f"{table.files[0]} gives pixel sizes from {known.min():.4g} to {known.max():.4g} Å, and "
            f"--pixel-size replaced them all by {given:g}."
        )
    return np.full(len(table), given), np.nan_to_num(stated / given, nan=1.0)


def _zoom_since_table(table: Table, stacks: list[StackFile], scales: _Scales) -> np.ndarray:
    """Stacks are often shrunk after their table was written. Only the header can tell how."""
    stated, in_header, box_px = scales
    stated_box = table.numbers("rlnImageSize", 0)
    resized = (stated_box > 0) & (stated_box != box_px)
    with np.errstate(all="ignore"):
        binned = resized & np.isclose(in_header * box_px, stated * stated_box, rtol=0.01)
    unexplained = resized & np.isfinite(stated) & ~binned & ~np.isclose(in_header, stated, rtol=0.01)
    if resized.any():
        row = unexplained.argmax() if unexplained.any() else resized.argmax()
        conflict = (
            f"{table.where(row)}: the table gives a box of {stated_box[row]:g} px, and "
            f"{stacks[table.stack_of_row[row]].path} holds images of {box_px[row]} px."
        )
        if unexplained.any():
            raise InputError(
                f"{conflict} Its header does not tell whether they were binned or cropped. Give "
                f"--pixel-size, which is {float(stated[row]) * float(stated_box[row]) / box_px[row]:.4g} if "
                "they were binned, or point --datadir to the stacks that the table describes."
            )
        table.warnings.append(
            f"{conflict} The {in_header[row]:.4g} Å per pixel in the stack's header was used. "
            "Give --pixel-size if that is wrong."
            if np.isfinite(in_header[row])
            else f"{conflict} Give --pixel-size, since neither has one."
        )
    return np.where(binned, box_px / np.where(binned, stated_box, 1), 1.0)


def _compare_with_headers(table: Table, stacks: list[StackFile], scales: _Scales, pixel: np.ndarray) -> None:
    in_header = scales.in_header
    differs = np.isfinite(in_header) & (in_header != _UNSET_HEADER) & ~np.isclose(in_header, pixel, rtol=0.05)
    if differs.any():
        row = differs.argmax()
        table.warnings.append(
            f"{table.where(row)}: the table gives {pixel[row]:.4g} Å per pixel, which was used, and the "
            f"header of {stacks[table.stack_of_row[row]].path} gives {in_header[row]:.4g}. "
            f"If the header is right, give --pixel-size {in_header[row]:.5g}."
        )


def _all_known(table: Table, stacks: list[StackFile], scales: _Scales, pixel: np.ndarray) -> bool:
    """Whether the headers make up for every pixel size that the table lacks."""
    unstated, in_header = np.isnan(scales.stated), scales.in_header
    unknown = unstated & (np.isnan(in_header) | ((in_header == _UNSET_HEADER) & (pixel != 1).any()))
    if unknown.any() and not np.isnan(pixel).all():
        table.warnings.append(
            f"{stacks[table.stack_of_row[unknown.argmax()]].path} has no pixel size, unlike other "
            "stacks. All were taken to be at one scale, which --pixel-size can name."
        )
    elif not unknown.any() and unstated.any() and "rlnDefocusU" in table.relion:
        table.warnings.append(
            f"{table.where(unstated.argmax())} gives no pixel size, so the CTF uses the "
            f"{pixel[unstated.argmax()]:.4g} Å in the stack's header. Give --pixel-size if that is wrong."
        )
    return not unknown.any()
