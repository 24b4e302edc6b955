"""Each particle's pixel size, CTF and origin, from its table and its stack's header."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from .stack import Ctf
from .stack_file import StackFile
from .table import Table

_USUAL = {"rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}


def pixel_sizes(table: Table, stacks: list[StackFile]) -> tuple[np.ndarray | None, np.ndarray]:
    """`(n,)` Å per stored pixel, or None, and `(n,)` stored pixels per pixel of the table."""
    in_header = np.array([stack.pixel_angstrom for stack in stacks])[table.stack_of_row]
    box_px = np.array([stack.box_px for stack in stacks])[table.stack_of_row]
    with np.errstate(all="ignore"):
        stated = table.numbers("rlnImagePixelSize")
        if not (stated > 0).all():
            old = 1e4 * table.numbers("rlnDetectorPixelSize") / table.numbers("rlnMagnification")
            stated = np.where(stated > 0, stated, old)
        stated[~((stated > 1e-3) & (stated < 1e4))] = np.nan
    known = np.isfinite(stated)

    # Stacks are often shrunk after their table was written. Only the header can tell how.
    stated_box = table.numbers("rlnImageSize", 0)
    resized = (stated_box > 0) & (stated_box != box_px)
    with np.errstate(all="ignore"):
        binned = resized & np.isclose(in_header * box_px, stated * stated_box, rtol=0.01)
    cropped = resized & ~binned & np.isclose(in_header, stated, rtol=0.01)
    if resized.any():
        unexplained = resized & known & ~binned & ~cropped
        row = unexplained.argmax() if unexplained.any() else resized.argmax()
        conflict = (
            f"{table.where(row)}: the table gives a box of {stated_box[row]:g} px, and "
            f"{stacks[table.stack_of_row[row]].path} holds images of {box_px[row]} px."
        )
        if unexplained.any():
            raise InputError(
                f"{conflict} Its header does not tell whether they were binned or cropped. Correct the "
                "table's box and pixel size, or point --datadir to the stacks that it describes."
            )
        table.warnings.append(f"{conflict} The pixel size in the stack's header was used.")
    zoom = np.where(binned, box_px / np.where(binned, stated_box, 1), 1.0)
    pixel = np.where(known, stated / zoom, in_header)

    # Many programs write 1 where they know no pixel size.
    differs = known & np.isfinite(in_header) & (in_header != 1) & ~np.isclose(in_header, pixel, rtol=0.05)
    if differs.any():
        row = differs.argmax()
        table.warnings.append(
            f"{table.where(row)}: the table gives {pixel[row]:.4g} Å per pixel, which was used, and the "
            f"header of {stacks[table.stack_of_row[row]].path} gives {in_header[row]:.4g}."
        )
    unknown = ~known & (np.isnan(in_header) | ((in_header == 1) & (pixel != 1).any()))
    if unknown.any():
        if not np.isnan(pixel).all():
            table.warnings.append(
                f"{stacks[table.stack_of_row[unknown.argmax()]].path} has no pixel size, unlike other "
                "stacks. All were taken to be at one scale."
            )
        return None, zoom
    if not known.all() and "rlnDefocusU" in table.relion:
        table.warnings.append(
            f"{table.where(known.argmin())} gives no pixel size, so the CTF uses the "
            f"{pixel[known.argmin()]:.4g} Å in the stack's header. Add rlnImagePixelSize if that is wrong."
        )
    return pixel, zoom


def read_ctf(table: Table, pixel_known: bool, phase_flipped: bool) -> Ctf | None:
    if "rlnDefocusU" not in table.relion:
        return None
    defocus_u = table.numbers("rlnDefocusU")
    defocus_v = table.numbers("rlnDefocusV") if "rlnDefocusV" in table.relion else defocus_u
    recorded = (defocus_u != 0) | (defocus_v != 0)
    if not recorded.any():
        return None
    if not pixel_known or "rlnVoltage" not in table.relion:
        absent = "rlnVoltage" if pixel_known else "rlnImagePixelSize"
        table.warnings.append(
            f"{table.files[0]} gives defocus but no {'voltage' if pixel_known else 'pixel size'}, so the "
            f"CTF was not corrected. Add {absent} to correct it."
        )
        return None
    for label, value in _USUAL.items():
        if label not in table.relion:
            table.warnings.append(f"{table.files[0]} has no {label}, so the usual {value} was assumed.")

    def within(label: str, low: float, high: float, unit: str) -> np.ndarray:
        values = table.numbers(label, _USUAL.get(label, 0.0))
        valid = (values >= low) & (values <= high)
        table.require(valid | ~recorded, label, f"from {low:,.0f} to {high:,.0f}{unit}")
        return np.where(valid, values, high)

    for label in ("rlnDefocusU", "rlnDefocusV"):
        within(label, -1e7, 1e7, " Å")
    power = np.where(table.numbers("rlnCtfDataAreCtfPremultiplied", 0) != 0, 2, 1)
    power[(table.numbers("rlnCtfDataAreCtfCorrected", 0) != 0) | ~recorded] = 0
    return Ctf(
        defocus_u,
        defocus_v,
        np.deg2rad(table.numbers("rlnDefocusAngle", 0) % 360),
        within("rlnVoltage", 1, 3000, " kV"),
        within("rlnSphericalAberration", -100, 100, " mm"),
        within("rlnAmplitudeContrast", -1, 1, ""),
        np.deg2rad(table.numbers("rlnPhaseShift", 0) % 360),
        within("rlnCtfBfactor", -1e4, 1e6, " Å²") * recorded,
        power,
        (power == 1) & (phase_flipped | (table.numbers("rlnCtfDataArePhaseFlipped", 0) != 0)),
    )


def read_origins(table: Table, pixel_angstrom: np.ndarray | None, zoom: np.ndarray) -> np.ndarray | None:
    """`(n, 2)` (x, y) origins in stored pixels, or None."""

    def pair(suffix: str) -> np.ndarray | None:
        labels = [f"rlnOrigin{axis}{suffix}" for axis in "XY"]
        if not any(label in table.relion for label in labels):
            return None
        values = [table.numbers(label, 0) for label in labels]
        for label, value in zip(labels, values):
            table.require(np.abs(value) < 1e6, label, "an offset within the image")
        return np.column_stack(values)

    in_angstrom = pair("Angst")
    if in_angstrom is not None and pixel_angstrom is not None:
        return in_angstrom / pixel_angstrom[:, None]
    if (in_pixels := pair("")) is not None:
        return in_pixels * zoom[:, None]
    if in_angstrom is not None and in_angstrom.any():
        table.warnings.append(
            f"{table.files[0]} gives origins in Å but no pixel size, so they were not applied. "
            "Add rlnImagePixelSize to apply them."
        )
    return None
